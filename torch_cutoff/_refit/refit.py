"""Fit, find the band, drop the rows in it, and fit again."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.calibrators import (
    ClassCalibrator,
    Options,
    TaskCalibrator,
    calibrate_arrays,
)
from torch_cutoff._evaluation.summary import Summary, summarize
from torch_cutoff._input.arrays import Values, as_tensor, read_count, require_same_order
from torch_cutoff._input.groups import read_groups
from torch_cutoff._input.labels import IGNORE, check_classes
from torch_cutoff._input.naming import name_positive
from torch_cutoff._input.rows import read_sample
from torch_cutoff._input.targets import SampleTargets, read_target, spell_out_targets
from torch_cutoff._refit.adapters import as_fit, as_scorer, count_rows, score_rows, take
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._runtime.notices import each_warning_once, with_progress


class Round(NamedTuple):
    """One rejection: its band, the mask of the rows kept for the next fit, and its summary."""

    band: Band | ClassRule
    kept: Tensor
    summary: Summary


class RefitResult(NamedTuple):
    """The last scorer, the band of its own scores on all rows, and the rounds that led to it.

    A scikit-learn estimator is wrapped as a function, and stands at ``scorer.estimator``.
    """

    scorer: Any
    band: Band | ClassRule
    rounds: tuple[Round, ...]


class RefitError(ValueError):
    """A round could not go on. ``rounds`` holds those completed, and ``scorer`` the last fitted."""

    def __init__(self, message: str, scorer: Any = None, rounds: tuple[Round, ...] = ()) -> None:
        super().__init__(message)
        self.scorer, self.rounds = scorer, rounds


@each_warning_once()
@spell_out_targets
def refit(
    fit: Any,
    inputs: Any,
    labels: Values,
    *,
    rounds: int = 1,
    folds: int | None = None,
    groups: Any = None,
    pos_label: Any = None,
    seed: int = 0,
    batch_size: int = 1024,
    progress: bool = True,
    **target: Unpack[SampleTargets],
) -> RefitResult:
    """Fit on all rows, and then again on those that the band accepts.

    The result's band comes from training rows. To deploy, calibrate on held-out ones.

    Args:
        fit: A scikit-learn estimator, or ``fit(inputs, labels)``, which trains a new model and
            returns it: a module, a fitted estimator or any function from inputs to scores.
        inputs: A tensor, array, data frame, list or map-style ``Dataset``. ``fit`` gets the same
            kind, a ``Subset`` for a dataset. Of a dataset's tuples, the first item is scored.
        labels: One for each row of ``inputs``: of two classes, or class indices.
        rounds: The most refits. Every round judges all rows afresh, and the loop stops when the
            kept rows stay the same.
        folds: Reject on cross-fitted scores, which costs this many more fits in each round. Use it
            for a model that memorises its training rows, and so would reject none.
        groups: With ``folds``, an identifier for each row; rows that share one stay in one fold.
        pos_label: The positive one of two named classes. ``fit`` then gets bool labels.
        seed: It fixes the folds.
        batch_size: How many rows are scored at once, for a dataset or a module.
        progress: Whether a long run shows a progress bar.
        **target: One target, such as ``risk=0.05``. ``calibrate`` lists them. It takes no
            ``confidence``.

    Returns:
        A named tuple of the last ``scorer``, the ``band`` of its scores on all rows, and the
        ``rounds``. Each round has its ``band``, the mask of the rows that it ``kept``, and a
        ``summary``. A scikit-learn estimator is at ``scorer.estimator``.

    Raises:
        RefitError: A band left one class or none, or no band met the target.

    Examples:
        >>> import torch
        >>> def fit(inputs, labels):
        ...     middle = (inputs[labels == 0].mean() + inputs[labels == 1].mean()) / 2
        ...     return lambda new: new - middle
        >>> result = refit(fit, torch.arange(6.0), torch.tensor([0, 0, 1, 0, 1, 1]), coverage=0.6)
        >>> result.rounds[0].kept
        tensor([ True,  True, False, False,  True,  True])
    """
    goal = read_target(target, SampleTargets)
    rounds, batch_size = read_count(rounds, "rounds"), read_count(batch_size, "batch_size")
    require_same_order(inputs=inputs, labels=labels, groups=groups)
    labels = name_positive(labels, pos_label)
    train, truth = as_fit(fit), _read_labels(labels, count_rows(inputs))
    classes = int(truth.max()) + 1
    goal = goal.for_tasks(1) if classes == 2 else goal.for_classes(classes)
    if folds is None and groups is not None:
        raise ValueError("groups only shapes the folds, got folds=None. Pass folds too.")
    fold = None if folds is None else _assign_folds(truth, folds, groups, seed)
    done: list[Round] = []
    scorer: Any = None

    def stop(cause: str) -> RefitError:
        message = f"refit stopped after {len(done)} completed round(s): {cause}"
        return RefitError(f"{message} See this error's .rounds and .scorer.", scorer, tuple(done))

    def fit_on(mask: np.ndarray) -> Callable[[Any], Any]:
        rows = np.flatnonzero(mask)
        if len(np.unique(truth[rows])) < 2:
            left = "one class" if len(rows) else "no class"
            raise stop(
                f"the {len(rows)} rows left to fit on hold {left}, and both are needed. "
                "Choose a target that decides more rows."
            )
        return as_scorer(train(take(inputs, rows), take(labels, rows)), classes)

    def band_of(scores: Tensor) -> Band | ClassRule:
        # A confidence fitted to training rows would mislead, and a band that decides none stops it.
        for_classes = ClassCalibrator(Options(rank_by="softmax"))
        calibrator = for_classes if classes > 2 else TaskCalibrator(Options(warns_of_gaps=False))
        try:
            return calibrate_arrays(calibrator, scores, truth, goal).band
        except ValueError as error:
            raise stop(str(error)) from error

    def cross_fitted(mask: np.ndarray, fold: np.ndarray) -> Tensor:
        held_out = [np.flatnonzero(fold == index) for index in range(fold.max() + 1)]
        parts = [
            score_rows(
                fit_on(mask & (fold != index)), take(inputs, rows), classes, batch_size, progress
            )
            for index, rows in enumerate(with_progress(held_out, "cross-fitting", progress))
        ]
        return torch.cat(parts)[torch.from_numpy(np.concatenate(held_out).argsort())]

    kept = np.ones(len(truth), bool)
    scorer = fit_on(kept)
    own_scores = score_rows(scorer, inputs, classes, batch_size, progress)
    for _ in with_progress(range(rounds), "refitting", progress):
        scores = own_scores if fold is None else cross_fitted(kept, fold)
        decision = (band := band_of(scores)).decide(scores)
        previous, kept = kept, decision.accepted.numpy()
        changed = (kept != previous).any()
        if changed:
            scorer = fit_on(kept)
            own_scores = score_rows(scorer, inputs, classes, batch_size, progress)
        done.append(Round(band, decision.accepted, summarize(decision, truth)))
        if not changed:
            break
    return RefitResult(scorer, band_of(own_scores), tuple(done))


def _read_labels(labels: Values, size: int) -> np.ndarray:
    """Check the labels before the first fit, which may take hours."""
    given = as_tensor(labels, "labels").cpu()
    if given.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"labels must hold one label for each of the {size} rows of inputs, got shape "
            f"{tuple(given.shape)}."
        )
    if (given.long() == IGNORE).any():
        raise ValueError(f"refit cannot tell fit to ignore rows: drop those labelled {IGNORE}.")
    if len(given.unique()) > 2 and given.min() >= 0:
        check_classes(given, size)
        return given.flatten().long().numpy()
    return read_sample(given.new_zeros(size), given).labels.numpy()


def _assign_folds(labels: np.ndarray, folds: int, groups: Any, seed: int) -> np.ndarray:
    """Each row's fold. Groups stay whole, and are dealt in order of their share of positives."""
    folds = read_count(folds, "folds", least=2)
    group = read_groups(groups, len(labels))
    share = np.bincount(group, labels) / np.bincount(group)
    if folds > len(share):
        raise ValueError(f"folds must be at most the {len(share)} rows or groups, got {folds}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(share)), share))
    return (order.argsort() % folds)[group]
