"""One entry for every target."""

from typing import Unpack

import numpy as np
import torch

from torch_cutoff._band import Band
from torch_cutoff._calibration.windows import least_error_band, most_coverage_band
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import Rows, read_sample
from torch_cutoff._input.sample import Sample, like_scores, samples, warn_if_reversed
from torch_cutoff._input.targets import Target, Targets, read_target, spell_out_targets
from torch_cutoff._runtime.tracing import warn
from torch_cutoff._solvers.exact import exact_band


@spell_out_targets
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = None,
    **target: Unpack[Targets],
) -> Band:
    """The band to deploy, from rows that the scorer was not trained on. Pass exactly one target.

    The other targets and the inputs are those of ``cutoff_interval``. No gradient flows.

    Args:
        coverage: Make the fewest errors while deciding at least this share of the rows.
        risk: Decide the most rows while at most this share of them is wrong.
        confidence: With ``risk``, or ``miss_rate`` and ``false_alarm_rate``: the target holds on
            new rows from the same distribution, with at least this probability, for each task.
            Without it, a target holds on these rows only.

    >>> calibrate(torch.arange(1.0, 7.0), [0, 0, 1, 0, 1, 1], coverage=0.6)
    Band(lower=tensor(3.), upper=tensor(4.))
    """
    goal = read_target(target)
    rows = read_sample(scores, labels, weight)
    band = calibrate_rows(rows, goal)
    warn_if_idle(rows, band, goal)
    return band


def warn_if_idle(rows: Rows, band: Band, target: Target) -> None:
    decided = (rows.scores < band.lower[..., None]) | (rows.scores > band.upper[..., None])
    if not (decided if rows.weight is None else decided & (rows.weight > 0)).any(-1).all():
        warn(
            f"The band for {target.keywords} decides none of these rows: it abstains on all of "
            "them. Allow more errors, pass more rows, or use a score with finer steps."
        )


@torch.no_grad()
def calibrate_rows(rows: Rows, target: Target) -> Band:
    warn_if_reversed(rows)
    if target.is_linear:
        band = exact_band(rows, target)
    else:
        edges = np.array([_edges(sample, target) for sample in samples(rows)], np.float64)
        band = Band(*like_scores(edges.T.reshape(2, *rows.scores.shape[:-1]), rows.scores))
    return band


def _edges(sample: Sample, target: Target) -> tuple[float, float]:
    if target.coverage is not None:
        return least_error_band(sample, target.coverage)
    if target.confidence is None:
        assert target.risk is not None
        return most_coverage_band(sample, target.risk)

    # SciPy is slow to import, and only these two need it.
    from torch_cutoff._calibration.certified_rates import certified_rates
    from torch_cutoff._calibration.certified_risk import certified_risk_band

    if sample.weight is not None and (sample.weight != 1).any():
        raise ValueError(
            "confidence needs rows that count once each, got a weight other than 0 or 1. "
            "Leave out weight or confidence."
        )
    if target.risk is not None:
        return certified_risk_band(sample, target.risk, target.confidence)
    positives = int(np.count_nonzero(sample.labels))
    rates = certified_rates(positives, len(sample.labels) - positives, target)
    lower, upper = exact_band(
        Rows(torch.from_numpy(sample.scores), torch.from_numpy(sample.labels)), rates
    )
    return float(lower), float(upper)
