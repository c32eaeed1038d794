"""Certify a rule for many classes, and choose which rows its confidence may be fitted on."""

from collections.abc import Iterable

import numpy as np

from torch_cutoff._calibration.certified.advice import explain_trials, refusal
from torch_cutoff._calibration.certified.mix import staked, weighed
from torch_cutoff._calibration.certified.pilot import Draw
from torch_cutoff._calibration.certified.trials import make_trial, needs_pilot
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.ranking import LEAST_ERRORS, MOST_ROWS
from torch_cutoff._calibration.sample import Sample
from torch_cutoff._input.targets import Target

FITTING_SHARE = 0.3  # of the rows, where the rest must certify
ROWS_TO_FIT = 1500  # with fewer, a fit gains less than its rows would have certified
FIRST_LOOK = 1 / 3  # of the rows to fit on
LEAST_PILOT = 60  # rows, where something must be learned from them


def draw_pilot(
    rows: RankedRows, sample: Sample, may_fit: bool, uses_features: bool
) -> tuple[np.ndarray, bool]:
    """The rows to learn from, which must not certify, and whether to fit a confidence on them."""
    size, lays_out = len(sample.scores), needs_pilot(sample, "above")
    may_fit = may_fit and (lays_out or size >= ROWS_TO_FIT)
    if not (lays_out or may_fit or uses_features):
        return np.zeros(size, bool), False

    draw = Draw(sample, rows.in_canonical_order() if sample.groups is None else None)
    if lays_out:
        share, first = FITTING_SHARE, draw.pilot()
    else:
        share = min(FITTING_SHARE, MOST_ROWS / size)
        first = draw.first(FIRST_LOOK * share)
    if uses_features:
        first = first | draw.first(min(LEAST_PILOT / size, share))
    # The pilot grows to fit on, if its own errors promise enough of them.
    error_rate = 1 - sample.labels[first].mean() if first.any() else 0
    if may_fit and share * size * error_rate >= LEAST_ERRORS:
        return first | draw.first(share), True
    return first, False


def certified_edges(
    sample: Sample, pilot: np.ndarray, parts: Iterable[np.ndarray], target: Target
) -> list[float]:
    """An edge for each part, which is the mask of the rows that it decides."""
    name, risk = ("risk", target.risk) if target.ppv is None else ("ppv", 1 - target.ppv)
    if target.prevalence is not None:
        sample = weighed(sample, pilot, target.prevalence)
    trials = [
        make_trial(staked(sample.take(part), own if target.ppv else None), pilot[part], "above")
        for own, part in enumerate(parts)
    ]
    failure = (1 - target.confidence) / len(trials)
    bands = [trial.best(risk, failure) for trial in trials]
    if not any(bands):
        raise refusal(target.confidence, [explain_trials(trials, sample, name, risk, failure)])
    return [band[1] if band else np.inf for band in bands]
