"""Say why a target could not be certified, and what would help."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torch_cutoff._calibration.certified.evidence import Counts, Evidence, least_units
from torch_cutoff._calibration.certified.trials import Ladder, Trial
from torch_cutoff._calibration.sample import Sample, count_decisions
from torch_cutoff._input.targets import AT_LEAST, UncertifiableError

# The few surest rows are often right by luck. So a band is believed only if it decides this share
# of the rows, or if it beats the error rate of all rows at this p-value.
SIZEABLE, SIGNIFICANT = 0.1, 0.01
MARGIN, FARTHEST = 1.5, 50  # the least advice, and the greatest estimate, in times the rows at hand

EACH_TRY = (
    "Each try, with more rows or another target, spends the failure probability again: over two "
    "tries the chance of a false certificate may double."
)


class Prospect(NamedTuple):
    """How many times as many rows a band would need to pass, and its error rate."""

    multiple: float = math.inf
    rate: float = 1.0


def refusal(confidence: float, problems: Sequence[UncertifiableError]) -> UncertifiableError:
    """One error for all of a target's edges."""
    needs = [problem.rows_needed or 0 for problem in problems]
    reasons = " ".join(map(str, problems))
    message = f"Cannot certify at confidence={confidence:.10g}. {reasons} {EACH_TRY}"
    return UncertifiableError(message, max(needs) if all(needs) else None)


def explain_trials(
    trials: Sequence[Trial], sample: Sample, name: str, risk: float, failure: float
) -> UncertifiableError:
    """Why no trial passed, in terms of the target ``name``: ``risk`` or its complement."""

    asked, unit = as_named(name, risk), "rows" if sample.groups is None else "groups"
    ladders = [(ladder, trial.tested) for trial in trials for ladder in trial.ladders.values()]
    prospects = [_prospects(ladder, tested, risk, failure) for ladder, tested in ladders]
    likely = min((likely for likely, _ in prospects), default=Prospect())
    hopeful = min((hopeful for _, hopeful in prospects), default=Prospect())
    least = least_units(risk, failure, is_binomial=trials[0].tested.is_plain)
    tested = max(trial.tested.units for trial in trials)
    too_few, needed = f"There are too few {unit} for {asked}: {sample.units:,}", None
    if risk == 0:
        reason = f"No number of {unit} can certify {asked}."
    elif likely.multiple < FARTHEST:
        needed = round_up(sample.units * max(likely.multiple, MARGIN))
        reason = f"{too_few}, where about {needed:,} like these would do."
    elif hopeful.multiple < math.inf or tested < least:
        multiple = min(hopeful.multiple, FARTHEST) if hopeful.multiple < math.inf else 1
        needed = round_up(sample.units * MARGIN * max(multiple, least / max(tested, 1), 1))
        reason = (
            f"{too_few}, which cannot even tell whether the scorer is good enough. Collect about "
            f"{needed:,} or more."
        )
    else:
        reason = (
            f"The scorer is not good enough for {asked}: even its surest rows have an error rate "
            f"of {hopeful.rate:.1%}. Improve it, or ask for less."
        )
        if SIZEABLE * tested < least:
            reason += f" With so few {unit}, bad luck can also look like this."
    if needed and tested < least and trials[0].tested.classes is None:
        reason += f" It takes at least {least} decided {unit} with no error."

    largest = max(trials, key=lambda trial: trial.tested.units)
    if best := least_rate(lambda level: largest.passed(level, failure).size > 0, risk):
        reason += f" These {unit} can certify {as_named(name, best)}."
    return UncertifiableError(reason, needed)


def as_named(name: str, error_rate: float) -> str:
    """The target that allows this error rate."""
    return f"{name}={round(1 - error_rate, 12) if name in AT_LEAST else error_rate}"


def least_rate(passes: Callable[[float], bool], failed: float) -> float | None:
    """A low rate of three digits that passes, found by bisection."""
    low, high = max(failed, 1e-9), 0.999
    if not passes(high):
        return None
    while low < (middle := float(f"{math.sqrt(low * high):.3g}")) < high:
        low, high = (low, middle) if passes(middle) else (middle, high)
    return high


def round_up(count: float) -> int:
    """To two digits, which is all that an estimate is worth."""
    step = 10 ** max(len(str(int(count))) - 2, 0)
    return math.ceil(count / step) * step


def _prospects(
    ladder: Ladder, tested: Sample, risk: float, failure: float
) -> tuple[Prospect, Prospect]:
    """The best band's likely prospect, and the one that takes a sizeable band at its word."""
    decided, errors = count_decisions(*tested.sorted_classes, ladder.lower, ladder.upper)
    is_sizeable = decided >= SIZEABLE * len(tested.scores)
    overall_rate = errors[-1] / max(decided[-1], 1)
    stands_out = Counts(errors, decided).p_values(overall_rate) <= SIGNIFICANT

    def best(evidence: Evidence, allowed: np.ndarray) -> Prospect:
        multiples, rates = evidence.multiples_needed(risk, failure), evidence.rates()
        if not allowed.any():
            return Prospect()
        band = np.flatnonzero(allowed)[np.lexsort((rates[allowed], multiples[allowed]))[0]]
        return Prospect(multiples[band], rates[band])

    # The band that looks best ends just before an error, so count that one too.
    likely = best(ladder.evidence.with_one_more_error(), is_sizeable | stands_out)
    return likely, best(ladder.evidence, is_sizeable)
