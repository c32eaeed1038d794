"""P-values against "this error rate is above its target", for each of some bands."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import bdtr, logsumexp

# Shares of its wealth that a bettor risks on each group, and how much starts on each. Bold bets
# win where groups vary little, and timid ones where they vary much.
STAKES, PURSES = (0.95, 0.6, 0.3, 0.12, 0.04), (0.45, 0.25, 0.15, 0.1, 0.05)


class Counts(NamedTuple):
    """How many independent rows each band decides, and how many of them wrongly."""

    errors: np.ndarray
    decided: np.ndarray

    def p_values(self, rate: float) -> np.ndarray:
        return bdtr(self.errors, self.decided, rate)


class Bets(NamedTuple):
    """The share of each group that each band decides, and decides wrongly: ``(groups, bands)``."""

    errors: np.ndarray
    decided: np.ndarray

    def p_values(self, rate: float) -> np.ndarray:
        """One over the wealth from betting that each group does better than ``rate``.

        If the true rate is higher, such bets gain nothing on average, so by Markov's inequality
        that is a p-value.
        """
        gain = (rate * self.decided - self.errors) / (1 - rate)  # at least -1
        wealth = [
            np.log1p(stake * gain).sum(0) + math.log(purse)
            for stake, purse in zip(STAKES, PURSES, strict=True)
        ]
        return np.exp(-np.maximum(logsumexp(wealth, axis=0), 0))


Evidence: TypeAlias = Counts | Bets


def units_needed(rate: float, failure: float, grouped: bool) -> str:
    """How many rows or groups without an error show that errors are rarer than ``rate``."""
    if rate == 0:
        return "infinitely many"
    if grouped:
        growth = math.log1p(STAKES[0] * rate / (1 - rate))
        return f"about {math.ceil(-math.log(failure * PURSES[0]) / growth)}"
    return f"at least {math.ceil(math.log(failure) / math.log1p(-rate))}"


def least_rate(passes: Callable[[float], bool], failed: float) -> float | None:
    """A low rate of three digits that passes, found by bisection, for an error message."""
    low, high = max(failed, 1e-9), 0.999
    if not passes(high):
        return None
    while low < (middle := float(f"{math.sqrt(low * high):.3g}")) < high:
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high
