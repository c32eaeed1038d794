"""Each certified target of a band, from the two procedures."""

import math

import numpy as np
import torch

from torch_cutoff._calibration.certified_rates import UncertifiableError, errors_allowed
from torch_cutoff._calibration.certified_risk import ABOVE, BELOW, EITHER_SIDE, Plan, Trial
from torch_cutoff._calibration.edges import narrowest_band
from torch_cutoff._calibration.pilot import Draw
from torch_cutoff._calibration.windows import Cuts
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.sample import Sample, count_decisions, outside
from torch_cutoff._input.targets import RATES, Target
from torch_cutoff._solvers.exact.band import exact_band


def certified_band(sample: Sample, target: Target) -> tuple[float, float]:
    sample, failure = sample.by_class(), 1 - target.confidence
    if target.risk is not None:
        trial = _trial(sample, EITHER_SIDE)
        if band := trial.best(target.risk, failure):
            return band
        raise refusal(target, trial.refusal("risk", target.risk, failure))

    if len(target.edges) == 2:
        # Given the class sizes, the two rates of single rows are independent.
        is_independent = target.edges == RATES and sample.groups is None
        failure = 1 - math.sqrt(target.confidence) if is_independent else failure / 2
    found, problems = {}, []
    for name in target.edges:
        try:
            found[name] = _certified_edges(sample, name, target.keywords[name], failure)
        except UncertifiableError as error:
            problems.append(str(error))
    if problems:
        raise refusal(target, " ".join(problems))
    return _joined(sample, found)


def refusal(target: Target, reason: str) -> ValueError:
    return ValueError(f"Cannot certify at confidence={target.confidence}: {reason}")


def _trial(sample: Sample, plan: Plan) -> Trial:
    chosen = Draw(sample).pilot()
    return Trial(sample.take(chosen), sample.take(~chosen), plan)


def _certified_edges(sample: Sample, name: str, value: float, failure: float) -> np.ndarray:
    """Ascending. A rate has one, and holds at any edge further out too."""
    positives, negatives = sample.sorted_classes
    if name in RATES:
        allowed = errors_allowed(sample, name, value, failure)
        return positives[[allowed]] if name == "miss_rate" else negatives[[-1 - allowed]]
    trial = _trial(sample, BELOW if name == "npv" else ABOVE)
    edges = trial.passed(1 - value, failure)[int(name == "ppv")]
    if not len(edges):
        raise UncertifiableError(trial.refusal(name, 1 - value, failure))
    return np.unique(edges)


def _joined(sample: Sample, found: dict[str, np.ndarray]) -> tuple[float, float]:
    """The band that decides the most rows with a certified edge on each side that has a target."""
    positives, negatives = sample.sorted_classes
    name, edges = next(iter(found.items()))
    if len(found) == 1 and name in RATES:
        cuts = Cuts(sample)
        if name == "miss_rate":
            return narrowest_band(cuts, np.r_[cuts.values, np.inf] <= edges[0], None)
        return narrowest_band(cuts, None, np.r_[-np.inf, cuts.values] >= edges[0])
    if len(found) == 1:
        cut = edges[[-1 if name == "npv" else 0]].astype(sample.scores.dtype)
        while (sample.scores == cut).any():  # the band is closed, and must hold no row
            cut = np.array([outside(cut, sample.dtype)[name == "ppv"]], cut.dtype)
        return cut.item(), cut.item()

    lower, upper = found.values()
    if tuple(found) == RATES:  # the LP also places a band whose edges would cross
        misses, alarms = (
            positives.searchsorted(lower),
            len(negatives) - negatives.searchsorted(upper, "right"),
        )
        rates = Target(
            miss_rate=misses.item() / len(positives),
            false_alarm_rate=alarms.item() / len(negatives),
        )
        return tuple(
            exact_band(Rows(*map(torch.from_numpy, (sample.scores, sample.labels))), rates).tolist()
        )
    if "miss_rate" in found:
        lower = np.minimum(lower, upper)
    if "false_alarm_rate" in found:
        upper = np.maximum(lower, upper)
    # A side that decides nothing breaks no promise, so some pair is always in order.
    lower, upper = (
        grid.ravel() for grid in np.meshgrid(np.r_[-np.inf, lower], np.r_[upper, np.inf])
    )
    lower, upper = lower[lower <= upper], upper[lower <= upper]
    decided, errors = count_decisions(positives, negatives, lower, upper)
    best = np.lexsort((-lower, upper, errors, -decided))[0]
    return float(lower[best]), float(upper[best])
