"""The fallback procedure: the one multiple test behind every certified risk."""

import math
from collections.abc import Mapping

import numpy as np

from torch_cutoff._calibration.pilot import Path

# Where runs of tests begin, relative to the coverage at which the pilot expects the strongest
# evidence, and each run's share of the failure probability.
Runs = Mapping[float, float]


def passed_bands(
    path: Path, p_values: np.ndarray, runs: Runs, risk: float, units: int, failure: float
) -> np.ndarray:
    """Test a path from its widest band inwards, with p-values from ``units`` other rows.

    A band that passes hands its level on, and one that fails loses it.
    """
    evidence = (risk - path.risk) * np.sqrt(path.coverage)
    # Fewer decided rows than this could not pass a test with even one error among them.
    least = (3 - math.log(failure)) / max(risk * units, 1e-9)
    best = min(max(path.coverage[evidence.argmax()], least), 1.0)
    starts = path.coverage.searchsorted([min(factor * best, 1) for factor in runs]).tolist()

    passed, level = np.zeros(len(p_values), bool), 0.0
    for start, end, share in zip(starts, [*starts[1:], len(passed)], runs.values(), strict=True):
        level += share * failure
        passed[start:end] = np.logical_and.accumulate(p_values[start:end] <= level)
        if not passed[start:end].all():
            level = 0.0
    return passed
