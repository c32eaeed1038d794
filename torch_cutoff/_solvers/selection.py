"""Weighted order statistics in linear time, on a NumPy view of CPU scores.

As in Floyd and Rivest's selection, a sample brackets the answer, one pass weighs the rows before
the bracket, and only the rows inside it are sorted. The sample decides the speed and never the
answer: if the bracket misses, every row is sorted.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np

SAMPLE_ABOVE = 1 << 16  # rows; fewer are quicker to select from directly
CHUNK = 1 << 17  # rows; a chunk's masks stay in the cache
BRACKET_DEVIATIONS = 4.0


class RunningMass(NamedTuple):
    """Ascending scores near some level, and the mass up to each, after ``before`` for the rest."""

    scores: np.ndarray
    reached: np.ndarray
    before: float

    def first_above(self, level: float) -> Any:
        top = np.nextafter(self.reached[-1], 0)  # sums in another order may round apart
        return self.scores[self.reached[:-1].searchsorted(min(level, top), "right")]

    def mass_to(self, score: Any, side: Literal["left", "right"]) -> float:
        place = self.scores.searchsorted(score, side)
        return self.reached[place - 1] if place else self.before


def select(scores: np.ndarray, mass: np.ndarray, *levels: float, sign: int = 1) -> list[Any]:
    """For each of a few close levels, the first score at which the cumulative mass exceeds it.

    With ``sign=-1``, first means highest. The mass, bool or float, must exceed the levels.
    """
    if mass.dtype == bool and len(scores) <= SAMPLE_ABOVE:
        members = scores.compress(mass)
        ranks = [int(level) if sign > 0 else len(members) - 1 - int(level) for level in levels]
        members.partition(ranks)
        return [members[rank] for rank in ranks]
    running = mass_around(scores, mass, min(levels), max(levels), sign)
    return [sign * running.first_above(level) for level in levels]


def mass_around(
    scores: np.ndarray, mass: np.ndarray, least: float, most: float, sign: int = 1
) -> RunningMass:
    if len(scores) > SAMPLE_ABOVE:
        low, high, tied = _bracket(scores, mass, least, sign)
        before, inside = 0.0, []
        for start in range(0, len(scores), CHUNK):
            score, weight = scores[start : start + CHUNK], mass[start : start + CHUNK]
            if sign > 0:
                earlier, reached = score < low, score <= high
            else:
                earlier, reached = score > -low, score >= -high
            before += weigh(weight, earlier)
            within = reached & ~earlier
            for end in tied:  # rows tied at an end of the bracket count as one
                at_end = score == sign * end
                inside.append((np.array([sign * end]), np.array([weigh(weight, at_end)])))
                within &= ~at_end
            rows = (within & weight.astype(bool, copy=False)).nonzero()[0]
            inside.append((score[rows], weight[rows]))
        values, weights = map(np.concatenate, zip(*inside, strict=True))
        if before <= least and most < before + weigh(weights):
            return _running_mass(sign * values, weights, before)
    return _running_mass(sign * scores, mass, 0.0)


def weigh(mass: np.ndarray, rows: np.ndarray | None = None) -> float:
    """The mass of some rows, or of all."""
    if mass.dtype == bool:
        return int(np.count_nonzero(mass if rows is None else mass & rows))
    return float((mass if rows is None else mass * rows).sum(dtype=np.float64))


def _running_mass(scores: np.ndarray, mass: np.ndarray, before: float) -> RunningMass:
    if mass.dtype == bool:
        members = np.sort(scores.compress(mass))
        return RunningMass(members, before + np.arange(1.0, len(members) + 1), before)
    order = scores.argsort()
    return RunningMass(scores[order], before + mass[order].cumsum(dtype=np.float64), before)


def _bracket(
    scores: np.ndarray, mass: np.ndarray, level: float, sign: int
) -> tuple[Any, Any, set[Any]]:
    """Two scores that very likely enclose the answer, and those of them that many rows share."""
    rows = np.random.default_rng(0).integers(len(scores), size=int(len(scores) ** (2 / 3)))
    rows = rows[(sign * scores[rows]).argsort()]
    weight = mass[rows].astype(np.float64)
    expected, largest = level * len(rows) / len(scores), weight.max()
    margin = BRACKET_DEVIATIONS * (math.sqrt(expected * largest) + 2 * largest)
    first, last = weight.cumsum().searchsorted([expected - margin, expected + margin])
    values = np.r_[-np.inf, sign * scores[rows], np.inf].astype(scores.dtype)
    low, high = values[first], values[last + 1 if largest else -1]
    tied = {end for end in (low, high) if np.count_nonzero(values == end) > 1 + len(rows) // 500}
    return low, high, tied
