"""Certify among the rules that meet a layer's constraints. docs/proofs.md has the argument.

Edges are given here as extents, which grow as a rule abstains more: ``-lower``, and ``upper``.
"""

from collections.abc import Sequence

import numpy as np

from torch_cutoff._calibration.sample import Sample, rounded
from torch_cutoff._input.targets import UncertifiableError
from torch_cutoff._solvers.solver import Limits

ANY_EXTENT = np.array([[-np.inf, np.inf]])
SHUT = np.array([[np.inf, np.inf]])
NONE_ALLOWED = (
    "Some rules pass, but none of them meets the layer's constraints. Loosen those, or the target. "
    "To test one fixed rule, pass it as rule=."
)


def spans_of(passed: np.ndarray, scores: np.ndarray | None) -> np.ndarray:
    """The certified extents of one edge, as ascending closed intervals.

    If every cut of these ``scores`` was tested, so was any extent between neighbours that passed.
    """
    passed = np.unique(passed).astype(np.float64)
    if not len(passed):
        return SHUT
    is_apart = np.ones(len(passed) - 1, bool)
    if scores is not None:
        is_apart = np.diff(np.unique(scores).searchsorted(passed, "right")) > 1
    return np.c_[passed[np.r_[True, is_apart]], passed[np.r_[is_apart, True]]]


def best_allowed(
    best: np.ndarray, spans: Sequence[np.ndarray], limits: Limits, sample: Sample
) -> np.ndarray:
    """The certified extents nearest to the ``best`` that the limits allow.

    Each lies within its own ``spans``. One that may lie anywhere makes way for the others.
    """
    if limits.allow(best):
        return best
    least, most = np.array([(of_edge[0, 0], of_edge[-1, 1]) for of_edge in spans]).T
    weight = np.array([1e-3 if of_edge is ANY_EXTENT else 1.0 for of_edge in spans])
    while (found := limits.nearest(_finite(best, sample), least, most, weight)) is not None:
        found = rounded(found, sample.dtype).astype(np.float64)
        certified = np.array(list(map(_next_within, spans, found)))
        if (certified == found).all() or limits.allow(certified):
            return certified
        least = np.where(certified > found, certified, least)
    raise UncertifiableError(NONE_ALLOWED)


def allowed_ladder(
    lower: np.ndarray, upper: np.ndarray, limits: Limits, pilot: Sample
) -> tuple[np.ndarray, np.ndarray]:
    """Nested bands near these that the limits allow, made before any is tested.

    They are built from the narrowest outwards, so that each can hold the one before.
    """
    inner, far = np.full(2, -np.inf), np.full(2, np.inf)
    extents: list[np.ndarray] = []
    for wanted in np.c_[-lower, upper][::-1].astype(np.float64):
        wanted = np.maximum(wanted, inner)
        if limits.allow(wanted):
            inner = wanted
        elif (found := limits.nearest(_finite(wanted, pilot), inner, far)) is not None:
            inner = rounded(found, pilot.dtype).astype(np.float64)
        elif not extents:
            raise UncertifiableError(NONE_ALLOWED)
        extents.append(inner)
    below, above = np.array(extents[::-1], lower.dtype).T
    return -below, above


def _next_within(spans: np.ndarray, extent: float) -> float:
    later = spans[spans[:, 1] >= extent]
    return max(later[0, 0], extent) if len(later) else np.inf


def _finite(extents: np.ndarray, sample: Sample) -> np.ndarray:
    """An infinite edge acts on these rows as one just beyond them does."""
    beyond = float(np.abs(sample.scores).max()) * 1.01
    return np.nan_to_num(extents, posinf=beyond, neginf=-beyond)
