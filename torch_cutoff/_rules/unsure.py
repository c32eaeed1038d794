"""The interval in which a rule's least sure rows lay, so that a monitor can watch without labels.

docs/proofs.md gives the argument.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

UNSURE_SHARE = 0.1
FOR_TIES = 0.1  # of the chance that its bound fails, for the other sizes that ties may give it
SAME_SCORE = 1e-6  # a relative difference that rounding alone can make


class Unsure(NamedTuple):
    """An open interval that lies within two of ``rows`` independent scores, ``ranks`` apart.

    None stands for an infinite end, which JSON lacks.
    """

    rows: int
    ranks: int
    lower: float | None
    upper: float | None

    def greatest_share(self, failure: float) -> float:
        """A bound on its true share of rows, wherever it was placed, and however ties sized it."""
        from scipy.special import betainccinv  # slow to import

        if self.ranks > self.rows:
            return 1.0
        is_usual = self.ranks == _usual_ranks(self.rows)
        failure *= 1 - FOR_TIES if is_usual else FOR_TIES / self.rows
        places = self.rows + 2 - self.ranks
        return float(betainccinv(self.ranks, self.rows + 1 - self.ranks, failure / places))


def are_unsure(scores: np.ndarray, intervals: Sequence[Unsure]) -> np.ndarray:
    """For ``(tasks, n)`` scores. True for NaN too."""
    lower = np.array([each.lower for each in intervals], float)  # None becomes NaN
    upper = np.array([each.upper for each in intervals], float)
    return ~((scores <= lower[:, None]) | (scores >= upper[:, None]))


def _usual_ranks(rows: int) -> int:
    return max(math.ceil(UNSURE_SHARE * rows), 1)


def unsure_around(center: float, scores: np.ndarray) -> Unsure:
    """It holds whole ties, and ends midway between scores, so that no rounding moves a tie out."""
    rows, ordered = len(scores), np.sort(scores).astype(np.float64)
    inside = _usual_ranks(rows) - 1
    start = np.clip(ordered.searchsorted(center) - inside // 2, 0, rows - inside)
    gaps = _gaps(ordered)
    ends = start, start + inside
    first, last = gaps[gaps.searchsorted(ends[0], "right") - 1], gaps[gaps.searchsorted(ends[1])]
    within = gaps[(gaps >= ends[0]) & (gaps <= ends[1])]
    if last - first > rows / 2 and len(within) > 1:  # so large a tie could hardly grow
        first, last = within[0], within[-1]

    def midway(gap: int) -> float:
        return float(ordered[gap - 1] / 2 + ordered[gap] / 2)

    if first == last and rows:
        end = float(ordered[min(first, rows - 1)])
        return Unsure(rows, 1, end, end)
    lower, upper = midway(first) if first else None, midway(last) if last < rows else None
    return Unsure(rows, int(last - first) + 1, lower, upper)


def _gaps(ordered: np.ndarray) -> np.ndarray:
    """How many scores lie below each gap that is wider than rounding, and 0 and all of them."""
    halves = ordered / 2  # whose differences cannot overflow
    size = np.minimum(np.abs(halves[1:]), np.ptp(halves) if len(halves) else 0)
    return np.r_[0, np.flatnonzero(np.diff(halves) > SAME_SCORE * size) + 1, len(ordered)]
