"""Each certified target of a band, from the two procedures."""

import math

import numpy as np
import torch

from torch_cutoff._calibration.certified.advice import explain_trials, refusal
from torch_cutoff._calibration.certified.mix import staked, weighed, with_classes
from torch_cutoff._calibration.certified.pilot import Draw, Side
from torch_cutoff._calibration.certified.rates import errors_allowed
from torch_cutoff._calibration.certified.trials import Trial, make_trial, needs_pilot
from torch_cutoff._calibration.edges import narrowest_band
from torch_cutoff._calibration.sample import Sample, count_decisions, outside
from torch_cutoff._calibration.windows import Cuts
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import RATES, Target, UncertifiableError
from torch_cutoff._solvers.exact import exact_band

ALWAYS_RIGHT = {"below": 0, "above": 1, "both": None}  # the class that each side cannot get wrong


def certified_band(sample: Sample, target: Target) -> tuple[float, float]:
    if target.risk is not None:
        return certified_risk(sample, target, "both")

    sample, failure = sample.by_class(), 1 - target.confidence
    if len(target.edges) == 2:
        # Given the class sizes, the two rates of single rows are independent.
        is_independent = target.edges == RATES and sample.groups is None
        failure = 1 - math.sqrt(target.confidence) if is_independent else failure / 2
    found, problems = {}, []
    for name in target.edges:
        try:
            found[name] = _certified_edges(sample, name, target, failure)
        except UncertifiableError as error:
            problems.append(error)
    if problems:
        raise refusal(target.confidence, problems)
    return _joined(sample, found)


def certified_risk(sample: Sample, target: Target, side: Side) -> tuple[float, float]:
    sample, failure = sample.by_class(), 1 - target.confidence
    trial = _trial(sample, side, target.prevalence)
    if band := trial.best(target.risk, failure):
        return band
    raise refusal(
        target.confidence, [explain_trials([trial], sample, "risk", target.risk, failure)]
    )


def _trial(sample: Sample, side: Side, prevalence: float | None) -> Trial:
    if prevalence is not None:
        sample = with_classes(sample, sample.labels.astype(np.uint8))
    pilot = Draw(sample).pilot() if needs_pilot(sample, side) else np.zeros_like(sample.labels)
    if prevalence is not None:
        sample = staked(weighed(sample, pilot, (1 - prevalence, prevalence)), ALWAYS_RIGHT[side])
    return make_trial(sample, pilot, side)


def _certified_edges(sample: Sample, name: str, target: Target, failure: float) -> np.ndarray:
    """Ascending. A rate has one, and holds at any edge further out too."""
    value = target.keywords[name]
    positives, negatives = sample.sorted_classes
    if name in RATES:
        allowed = errors_allowed(sample, name, value, failure)
        return positives[[allowed]] if name == "miss_rate" else negatives[[-1 - allowed]]
    trial = _trial(sample, "below" if name == "npv" else "above", target.prevalence)
    lower, upper = trial.passed(1 - value, failure)
    edges = lower if name == "npv" else upper
    if not len(edges):
        raise explain_trials([trial], sample, name, 1 - value, failure)
    return np.unique(edges)


def _joined(sample: Sample, found: dict[str, np.ndarray]) -> tuple[float, float]:
    """The band that decides the most rows with a certified edge on each side that has a target."""
    if len(found) == 1:
        ((name, edges),) = found.items()
        return _single_cut(sample, name, edges)
    lower, upper = found.values()
    if tuple(found) == RATES:
        return _band_of_rates(sample, lower, upper)
    # A rate also holds at any edge further out, so it can make way for the other side's.
    if "miss_rate" in found:
        lower = np.minimum(lower, upper)
    if "false_alarm_rate" in found:
        upper = np.maximum(lower, upper)
    # A side that decides nothing breaks no promise, so some pair is always in order.
    lower, upper = np.r_[-np.inf, lower], np.r_[upper, np.inf]
    upper = upper[upper.searchsorted(lower)]  # the nearest decides the most
    decided, errors = count_decisions(*sample.sorted_classes, lower, upper)
    best = np.lexsort((-lower, upper, errors, -decided))[0]
    return float(lower[best]), float(upper[best])


def _single_cut(sample: Sample, name: str, edges: np.ndarray) -> tuple[float, float]:
    if name in RATES:
        cuts = Cuts(sample)
        if name == "miss_rate":
            return narrowest_band(cuts, np.r_[cuts.values, np.inf] <= edges[0], None)
        return narrowest_band(cuts, None, np.r_[-np.inf, cuts.values] >= edges[0])
    dtype, rules_in = sample.scores.dtype, name == "ppv"
    cut = np.array([edges.min() if rules_in else edges.max()], dtype)
    if (sample.scores == cut).any():  # the band is closed, and should hold no row
        just_below, just_above = outside(cut, sample.dtype)
        beside = np.array([just_above if rules_in else just_below], dtype)
        # Past another row, it would be a cut that has not passed.
        cut = cut if (sample.scores == beside).any() else beside
    return cut.item(), cut.item()


def _band_of_rates(sample: Sample, lower: np.ndarray, upper: np.ndarray) -> tuple[float, float]:
    """The LP's band for the errors that these edges allow. It also places edges that cross."""
    positives, negatives = sample.sorted_classes
    misses = positives.searchsorted(lower).item()
    alarms = len(negatives) - negatives.searchsorted(upper, "right").item()
    rates = Target(miss_rate=misses / len(positives), false_alarm_rate=alarms / len(negatives))
    rows = Rows(torch.from_numpy(sample.scores), torch.from_numpy(sample.labels))
    return tuple(exact_band(rows, rates).tolist())
