"""P-values against "this error rate is above its target", for each of some bands."""

import bisect
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import bdtr, logsumexp, rel_entr

# Shares of its wealth that a bettor risks on each group, and how much starts on each. Bold bets
# win where groups vary little, and timid ones where they vary much.
STAKES, PURSES = (0.95, 0.6, 0.3, 0.12, 0.04), (0.45, 0.25, 0.15, 0.1, 0.05)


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
    """The weight of each unit that each band decides, and decides wrongly: ``(units, bands)``.

    A unit is a group, or a row with its class's weight. ``repeats`` counts those that are alike.
    """

    errors: np.ndarray
    decided: np.ndarray
    repeats: np.ndarray

    def p_values(self, rate: float) -> np.ndarray:
        """One over the wealth from betting that each unit does better than ``rate``.

        If the true rate is higher, such bets gain nothing on average, so by Markov's inequality
        that is a p-value.
        """
        wealth = [
            growth + math.log(purse)
            for growth, purse in zip(self._log_growths(rate), PURSES, strict=True)
        ]
        return np.exp(-np.maximum(logsumexp(wealth, axis=0), 0))

    def with_one_more_error(self) -> "Bets":
        """With one more unit, which is wholly wrong."""
        return Bets._make(np.r_[part, np.ones_like(part[:1])] for part in self)

    def rates(self) -> np.ndarray:
        errors, decided = ((self.repeats * part).sum(0) for part in (self.errors, self.decided))
        return errors / decided.clip(min=1e-300)

    def multiples_needed(self, rate: float, failure: float) -> np.ndarray:
        """How many times as many units like these would let one of the bets pass."""
        multiples = [
            _times_to_reach(-math.log(failure * purse), growth)
            for growth, purse in zip(self._log_growths(rate), PURSES, strict=True)
        ]
        return np.min(multiples, 0)

    def _log_growths(self, rate: float) -> list[np.ndarray]:
        gain = (rate * self.decided - self.errors) / (1 - rate)  # at least -1
        return [(self.repeats * np.log1p(stake * gain)).sum(0) for stake in STAKES]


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
