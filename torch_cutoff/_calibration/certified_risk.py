"""A band whose selective risk holds on new data. See docs/guarantees.md.

A few rows, the pilot, lay out a sequence of nested bands. The other rows, for which those bands
are fixed in advance, test them from the widest inwards with exact binomial tests.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import bdtr

from torch_cutoff._calibration.certified_rates import round_up, rows_needed
from torch_cutoff._calibration.fallback import passed_bands
from torch_cutoff._calibration.pilot import draw_pilot, lay_out, pilot_size
from torch_cutoff._input.sample import Sample, count_decisions

BOTH_SIDES = {0.4: 0.04, 1.0: 0.8, 1.5: 0.08}
ONE_SIDE = {0.6: 0.04}
RUNS = BOTH_SIDES, ONE_SIDE, ONE_SIDE


def certified_risk_band(sample: Sample, risk: float, confidence: float) -> tuple[float, float]:
    size, failure = len(sample.scores), 1 - confidence
    positives, negatives = sample.sorted_classes
    ranks = (negatives.searchsorted(positives, side) for side in ("left", "right"))
    chosen = draw_pilot(size, pilot_size(size), *ranks)
    labels = np.arange(size) < len(positives)
    pilot = Sample(np.r_[positives, negatives][chosen], labels[chosen], None, sample.dtype)
    paths = lay_out(pilot)
    lower, upper = np.array([path.lower for path in paths]), np.array([p.upper for p in paths])
    everyone = count_decisions(positives, negatives, lower, upper)
    decided, errors = np.subtract(everyone, count_decisions(*pilot.sorted_classes, lower, upper))

    def certified(level: float) -> int | None:
        tests = zip(paths, bdtr(errors, decided, level), RUNS, strict=True)
        passed = np.array(
            [passed_bands(*t, level, size - pilot_size(size), failure) for t in tests]
        )
        # Among bands that decide as many rows, the narrowest.
        merit = passed * (everyone[0] + paths[0].coverage)
        return int(merit.argmax()) if passed.any() else None

    best = certified(risk)
    if best is None:
        raise ValueError(
            f"Cannot certify risk={risk} at confidence={confidence} from {size} rows. "
            f"{_reachable(certified, risk)} Even with no errors, risk={risk} needs "
            f"{rows_needed(risk, failure)} decided rows outside the pilot, which takes "
            f"{pilot_size(size)} of these. Raise risk, or pass more rows."
        )
    return lower.flat[best], upper.flat[best]


def _reachable(certified: Callable[[float], int | None], risk: float) -> str:
    level = max(risk, 1e-6)
    while (level := round_up(1.05 * level)) < 1:
        if certified(level) is not None:
            return f"These rows can certify risk={level}."
    return "These rows can certify no risk below 1."
