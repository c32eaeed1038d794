"""Test nested bands from the widest inwards. docs/guarantees.md gives the argument."""

import bisect
import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from torch_cutoff._calibration.certified.evidence import Evidence

DECAY = 0.7  # of the shares, from each start to the next


class Starts(NamedTuple):
    """Shares of the failure probability, and the bands where each sets out and first counts."""

    shares: np.ndarray
    sets_out: np.ndarray
    counts_from: np.ndarray


def fallback(p_values: np.ndarray, starts: Starts) -> np.ndarray:
    """Which bands pass: those whose p-value is within the sum of the shares that count there.

    A share is lost at the first band that neither passes nor has a p-value within that share.
    """
    shares, sets_out, counts_from = starts
    passed, is_lost = np.zeros(len(p_values), bool), np.zeros(len(shares), bool)
    marks = np.r_[sets_out, counts_from, len(p_values)]
    place = marks.min()
    while place < len(p_values):
        # The level stays the same up to the next mark, or until a share is lost.
        end = marks[marks > place].min()
        is_live = (sets_out <= place) & ~is_lost
        level = shares[is_live & (counts_from <= place)].sum()
        if is_live.any():
            loses = p_values[place:end] > max(level, shares[is_live].min())
            if loses.any():
                end = place + loses.argmax() + 1
                is_lost |= is_live & (shares < p_values[end - 1])
        if level > 0:
            passed[place:end] = p_values[place:end] <= level
        place = end
    return passed


def starts_at_ranks(counts: Evidence, rows: int, risk: float, failure: float) -> Starts:
    """Starts for so many independent rows, which need no pilot.

    A share sets out once its rank of rows is decided. It counts once as many are decided rightly.
    """
    shares, ranks = _ranks(rows, risk, failure)
    right = counts.decided - counts.errors
    return Starts(shares, counts.decided.searchsorted(ranks), right.searchsorted(ranks))


def _ranks(rows: int, risk: float, failure: float) -> tuple[np.ndarray, list[int]]:
    """The shares, and the least ranks at which they could pass with 0, 1, 3, 7, ... errors."""

    def shares_of(count: int) -> np.ndarray:
        weights = DECAY ** np.arange(count)
        return failure * weights / weights.sum()

    def can_count(count: int) -> bool:
        """Whether the last of so many starts leaves room for its rank of right rows."""
        errors = 2 ** (count - 1) - 1
        return 2 * errors < rows and bdtr(errors, rows - errors, risk) <= shares_of(count)[-1]

    def least_rank(errors: int, share: float) -> int:
        return bisect.bisect(
            range(rows), False, lo=errors + 1, key=lambda rank: bdtr(errors, rank, risk) <= share
        )

    count = len(list(itertools.takewhile(can_count, itertools.count(1))))
    shares = shares_of(count)
    return shares, [least_rank(2**place - 1, share) for place, share in enumerate(shares)]
