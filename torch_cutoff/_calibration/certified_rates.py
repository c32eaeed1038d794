"""A band whose miss and false-alarm rates both hold on new data. See docs/guarantees.md."""

import bisect
import math

from scipy.special import bdtr

from torch_cutoff._input.targets import Target


def certified_rates(positives: int, negatives: int, target: Target) -> Target:
    """The rates to allow on this sample, so that the target's hold on new data."""
    assert target.confidence and target.miss_rate is not None
    assert target.false_alarm_rate is not None
    # Given the class sizes the two edges are independent, so their confidences multiply.
    failure = 1 - math.sqrt(target.confidence)
    sides = (
        ("miss_rate", target.miss_rate, positives, "positive"),
        ("false_alarm_rate", target.false_alarm_rate, negatives, "negative"),
    )
    allowed, problems = [], []
    for name, rate, count, kind in sides:
        errors = _errors_allowed(count, rate, failure)
        allowed.append(errors / count)
        if errors < 0:
            problems.append(
                f"{name}={rate} needs {rows_needed(rate, failure)} {kind} rows, got {count}, which "
                f"can certify {name}={round_up(1 - failure ** (1 / count))} at best."
            )
    if problems:
        raise ValueError(f"Cannot certify at confidence={target.confidence}: {' '.join(problems)}")
    return Target(miss_rate=allowed[0], false_alarm_rate=allowed[1])


def _errors_allowed(count: int, rate: float, failure: float) -> int:
    """The largest k with ``P(Binomial(count, rate) <= k) <= failure``, or -1."""
    return bisect.bisect_right(range(count), failure, key=lambda k: bdtr(k, count, rate)) - 1


def rows_needed(rate: float, failure: float) -> str:
    """How many rows without an error it takes to show that errors are rarer than ``rate``."""
    if rate == 0:
        return "infinitely many"
    return f"at least {math.ceil(math.log(failure) / math.log1p(-rate))}"


def round_up(share: float) -> float:
    """Three digits that a user can paste into the next call."""
    digits = 2 - math.floor(math.log10(share))
    return round((math.floor(share * 10**digits) + 1) / 10**digits, digits)
