"""Hand a problem to its solver, and state the default problems, which suit ``CutoffLoss``.

cvxpy is slow to import, so that waits until it is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.exact import class_edges, exact_edges
from torch_cutoff._solvers.problem import Rivals, Solved, Temperature, pose_rivals

TWO_CLASS_ERROR_RATE, MANY_CLASS_ERROR_RATE = 0.04, 0.02
TEMPERATURE = Temperature(0.4, relative=True)


class Limits(Protocol):
    """Constraints, for certifying under them. ``Projection`` implements and describes this."""

    def allow(self, extents: np.ndarray) -> bool: ...

    def nearest(
        self, aim: np.ndarray, least: np.ndarray, most: np.ndarray, weight: np.ndarray | float = 1.0
    ) -> np.ndarray | None: ...


@dataclass(frozen=True)
class Solver:
    """The options ``solver`` and ``constraints``."""

    name: str
    constraints: Callable[..., Any] | None

    def __post_init__(self) -> None:
        if self.name not in ("exact", "cvxpylayers"):
            raise ValueError(f'solver must be "exact" or "cvxpylayers", got {self.name!r}.')
        if self.constraints is not None and self.name != "cvxpylayers":
            raise ValueError(f'constraints need solver="cvxpylayers", got solver={self.name!r}.')
        if not (self.constraints is None or callable(self.constraints)):
            raise TypeError(
                f"constraints must be a function of the band, got {self.constraints!r}. "
                "For instance: lambda band: [band.half_width >= 0.5]."
            )

    def check_constraints(self, classes: int | None, per_class: bool) -> None:
        if self.constraints is not None:
            from torch_cutoff._solvers.cvxpylayers.constraints import Constraints

            Constraints(self.constraints, classes, classes if classes and per_class else 1)

    def limits(self, classes: int | None, free: int) -> Limits:
        """The constraints, on a band or on so many ``free`` edges of classes."""
        from torch_cutoff._solvers.cvxpylayers.projection import Projection

        assert self.constraints is not None
        return Projection(self.constraints, classes, free)

    def solve_band(self, rows: Rows, target: Target, temperature: Temperature) -> Solved:
        """A target for one edge alone gives a single cut: a band whose two edges are equal."""
        if self.name == "exact":
            edges, has_band = exact_edges(rows, target, temperature)
        else:
            from torch_cutoff._solvers.cvxpylayers.solve import convex_edges

            edges, has_band = convex_edges(rows, target, temperature, self.constraints)
        side = target.only_side
        return Solved(edges if side is None else edges.select(0, side).expand_as(edges), has_band)

    def solve_classes(self, rivals: Rivals, temperature: Temperature, classes: int) -> Tensor:
        if self.name == "exact":
            return class_edges(rivals, temperature)
        from torch_cutoff._solvers.cvxpylayers.solve import convex_class_edges

        return convex_class_edges(rivals, temperature, self.constraints, classes)


def default_layer(has_classes: bool) -> dict[str, Any]:
    """The options of a ``CutoffLayer`` that solves them."""
    rate = MANY_CLASS_ERROR_RATE if has_classes else TWO_CLASS_ERROR_RATE
    return {"error_rate": rate, "temperature": TEMPERATURE.value, "relative": TEMPERATURE.relative}


def default_band(rows: Rows, solver: Solver) -> Tensor:
    """The stacked edges, for float32 or float64 scores."""
    edges, has_band = solver.solve_band(rows, Target(error_rate=TWO_CLASS_ERROR_RATE), TEMPERATURE)
    return settled(edges, has_band, 0.0, is_finite(rows.scores))


def default_edge(rivals: Rows, classes: int, solver: Solver) -> Tensor:
    """Each class's edge. ``rivals`` holds each row's best wrong class."""
    assert rivals.weight is not None
    total = rivals.weight.sum(dtype=widest_float(rivals.scores.device))
    problem = pose_rivals(rivals, total, Target(error_rate=MANY_CLASS_ERROR_RATE), classes, False)
    edge = solver.solve_classes(problem, TEMPERATURE, classes).expand(classes)
    return settled(edge, total > 0, 0.0, is_finite(rivals.scores))


def is_finite(scores: Tensor) -> Tensor:
    return scores.detach().abs().amax() < torch.inf


def settled(edges: Tensor, has_band: Tensor, otherwise: Tensor | float, finite: Tensor) -> Tensor:
    """An overflow must reach the gradient too, so that a GradScaler skips the step."""
    return torch.where(has_band, edges, otherwise) * torch.where(finite, 1.0, torch.nan)
