"""What a refit returns, and what it raises."""

from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from torch_cutoff._evaluation.summary import Summary
from torch_cutoff._input.columns import Names
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule


class Round(NamedTuple):
    """One rejection: its band, the mask of the rows kept for the next fit, and its summary."""

    band: Band | ClassRule
    kept: Tensor
    summary: Summary


class Unpacked(NamedTuple):
    scorer: Any
    band: Band | ClassRule
    rounds: tuple[Round, ...]


class RefitResult(Unpacked):
    """It unpacks as ``scorer, band, rounds``, and has further attributes that ``refit`` lists.

    Those are None in a result that was pickled without them.
    """

    first: Any = None
    refitted: bool | None = None
    reason: str | None = None
    fits: int | None = None
    # Arrays. As Any, they let a user's type checker index them without ruling out None.
    dropped: Any = None
    suspects: Any = None
    suggested: Any = None
    classes: Names = None

    def __str__(self) -> str:
        return repr(self) if self.reason is None else f"{self.reason} It took {self.fits} fit(s)."

    def _replace(self, **fields: Any) -> Self:
        replaced = super()._replace(**fields)
        vars(replaced).update(vars(self))
        return replaced


class Outcome(NamedTuple):
    """What a recipe came to. ``kept`` is the mask of the rows that the scorer was fitted on."""

    scorer: Any
    first: Any  # the fit on all rows
    band: Band | ClassRule
    kept: np.ndarray
    reason: str
    rounds: tuple[Round, ...] = ()
    suspects: np.ndarray | None = None
    suggested: np.ndarray | None = None  # as class indices


class RefitError(ValueError):
    """A round could not go on. ``rounds`` holds those completed, and ``scorer`` the last fitted."""

    def __init__(self, message: str, scorer: Any = None, rounds: tuple[Round, ...] = ()) -> None:
        super().__init__(message)
        self.scorer, self.rounds = scorer, rounds
