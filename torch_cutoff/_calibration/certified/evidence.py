"""P-values against "this error rate is above its target", and which nested bands they let pass.

docs/proofs.md gives the argument.
"""

import bisect
import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import bdtr, logsumexp, rel_entr

# Shares of its wealth that a bettor risks on each group, and how much starts on each. Bold bets
# win where groups vary little, and timid ones where they vary much.
STAKES, PURSES = (0.95, 0.6, 0.3, 0.12, 0.04), (0.45, 0.25, 0.15, 0.1, 0.05)

DECAY = 0.7  # of the shares, from each start to the next


class Counts(NamedTuple):
    """How many independent rows each band decides, and how many of them wrongly."""

    errors: np.ndarray
    decided: np.ndarray

    def p_values(self, rate: float) -> np.ndarray:
        return bdtr(self.errors, self.decided, rate)

    def with_one_more_error(self) -> "Counts":
        return Counts(self.errors + 1, self.decided + 1)

    def rates(self) -> np.ndarray:
        return self.errors / self.decided.clip(min=1)

    def multiples_needed(self, rate: float, failure: float) -> np.ndarray:
        """How many times as many rows like these would pass, by Chernoff's bound."""
        expected, right = rate * self.decided, self.decided - self.errors
        surprise = rel_entr(self.errors, expected) + rel_entr(right, self.decided - expected)
        return _times_to_reach(-math.log(failure), np.where(self.errors < expected, surprise, 0))


class Bets(NamedTuple):
    """What each band makes of the units, which are groups, or rows with their class's weight.

    Units that fare alike are of one kind. A million small groups then take little memory.

    Attributes:
        errors: For each kind, the weight that is decided wrongly.
        decided: For each kind, the weight that is decided.
        arrivals: Sparse ``(kinds, bands)``: how many more units are of a kind than one band before.
    """

    errors: np.ndarray
    decided: np.ndarray
    arrivals: sparse.csr_array

    @classmethod
    def on_one_band(cls, errors: np.ndarray, decided: np.ndarray) -> "Bets":
        """From a value for each unit."""
        return cls(errors, decided, sparse.csr_array(np.ones((len(errors), 1))))

    def p_values(self, rate: float) -> np.ndarray:
        """One over the wealth from betting that each unit does better than ``rate``.

        If the true rate is higher, such bets gain nothing on average, so by Markov's inequality
        that is a p-value.
        """
        bets = zip(self._log_growths(rate), PURSES, strict=True)
        wealth = [growth + math.log(purse) for growth, purse in bets]
        return np.exp(-np.maximum(logsumexp(wealth, axis=0), 0))

    def with_one_more_error(self) -> "Bets":
        """With one more unit, which is wholly wrong."""
        from_the_first = sparse.eye_array(1, self.arrivals.shape[1])
        arrivals = sparse.vstack([self.arrivals, from_the_first], "csr")
        return Bets(np.r_[self.errors, 1], np.r_[self.decided, 1], arrivals)

    def rates(self) -> np.ndarray:
        return self._total(self.errors) / self._total(self.decided).clip(min=1e-300)

    def multiples_needed(self, rate: float, failure: float) -> np.ndarray:
        """How many times as many units like these would let one of the bets pass."""
        bets = zip(self._log_growths(rate), PURSES, strict=True)
        multiples = [_times_to_reach(-math.log(failure * purse), growth) for growth, purse in bets]
        return np.min(multiples, 0)

    def _log_growths(self, rate: float) -> list[np.ndarray]:
        gain = (rate * self.decided - self.errors) / (1 - rate)  # at least -1
        return [self._total(np.log1p(stake * gain)) for stake in STAKES]

    def _total(self, by_kind: np.ndarray) -> np.ndarray:
        """For each band, the sum of a value over all the units."""
        return (by_kind @ self.arrivals).cumsum()


Evidence: TypeAlias = Counts | Bets


def least_units(rate: float, failure: float, is_binomial: bool) -> float:
    """How many rows or groups without an error show that errors are rarer than ``rate``."""
    if rate == 0:
        return math.inf
    if is_binomial:
        return math.ceil(math.log(failure) / math.log1p(-rate))

    def passes(count: int) -> bool:
        wealth = np.log(PURSES) + count * np.log1p(np.array(STAKES) * rate / (1 - rate))
        return logsumexp(wealth) >= -math.log(failure)

    return bisect.bisect(range(1 << 60), False, key=passes)


def _times_to_reach(goal: float, progress: np.ndarray) -> np.ndarray:
    return np.divide(goal, progress, out=np.full(progress.shape, np.inf), where=progress > 0)


class Starts(NamedTuple):
    """Shares of the failure probability, and the bands where each sets out and first counts."""

    shares: np.ndarray
    sets_out: np.ndarray
    counts_from: np.ndarray


def fallback(p_values: np.ndarray, starts: Starts) -> np.ndarray:
    """Which nested bands pass, tested from the widest inwards.

    A band passes if its p-value is within the sum of the shares that count there. A share is lost
    at the first band that neither passes nor has a p-value within that share.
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
