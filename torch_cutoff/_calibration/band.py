"""Calibrate one task with two classes."""

import numpy as np
import torch

from torch_cutoff._calibration.edges import (
    cheapest_band,
    narrowest_band,
    rule_in_ends,
    rule_out_starts,
)
from torch_cutoff._calibration.prevalence import at_prevalence
from torch_cutoff._calibration.sample import Sample, like_scores, samples
from torch_cutoff._calibration.windows import Cuts, least_error_band, most_coverage_band
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import Band
from torch_cutoff._solvers.exact import exact_band


@torch.no_grad()
def calibrate_task(rows: Rows, target: Target, groups: np.ndarray | None = None) -> Band:
    """For rows that ``check_sample`` has passed."""
    if target.prevalence is not None and target.confidence is None:
        rows = at_prevalence(rows, target.prevalence)
    if target.is_linear:
        return exact_band(rows, target)
    if len(target.edges) == 1:  # half precision has no numbers between its scores
        rows = rows.widened()
    (sample,) = samples(rows, groups, target)
    return Band(*like_scores(np.array(_edges(sample, target), np.float64), rows.scores))


def _edges(sample: Sample, target: Target) -> tuple[float, float]:
    if target.confidence is not None:
        from torch_cutoff._calibration.certified.band import certified_band

        return certified_band(sample, target)
    if target.coverage is not None:
        return least_error_band(sample, target.coverage)
    if target.risk is not None:
        return most_coverage_band(sample, target.risk)
    cuts = Cuts(sample)
    if target.costs is not None:
        return cheapest_band(cuts, **target.costs)
    return narrowest_band(cuts, rule_out_starts(cuts, target), rule_in_ends(cuts, target))
