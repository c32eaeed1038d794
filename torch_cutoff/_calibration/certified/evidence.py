"""P-values against "this error rate is above its target", for rows and for groups of rows."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, logsumexp

# Shares of its wealth that a bettor risks on each group, and how much starts on each. Bold bets
# win where groups vary little, and timid ones where they vary much.
STAKES, PURSES = (0.95, 0.6, 0.3, 0.12, 0.04), (0.45, 0.25, 0.15, 0.1, 0.05)


def p_value(errors: np.ndarray, decided: np.ndarray, rate: float, grouped: bool) -> np.ndarray:
    """From counts of rows, or from each group's shares along the first dimension.

    If the rate is above its target, a bet that a group does better gains nothing on average, so by
    Markov's inequality one over the wealth is a p-value.
    """
    if not grouped:
        return bdtr(errors, decided, rate)
    gain = (rate * decided - errors) / (1 - rate)  # at least -1
    wealth = [
        np.log1p(stake * gain).sum(0) + math.log(purse)
        for stake, purse in zip(STAKES, PURSES, strict=True)
    ]
    return np.exp(-np.maximum(logsumexp(wealth, axis=0), 0))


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
