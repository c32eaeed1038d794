"""Each certified target, for two classes and then for many. See docs/proofs.md.

There are two procedures. A miss rate or a false-alarm rate only rises as its edge moves in, so a
search finds that edge. An error rate among decided rows need not, so it takes one of the trials.
"""

import bisect
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch

from torch_cutoff._calibration.band_search import Cuts, narrowest_band
from torch_cutoff._calibration.certified.advice import explain_trials, least_rate, refusal, round_up
from torch_cutoff._calibration.certified.constrained import ANY_EXTENT, best_allowed, spans_of
from torch_cutoff._calibration.certified.evidence import Bets, Counts, Evidence, least_units
from torch_cutoff._calibration.certified.pilot import Draw, Side
from torch_cutoff._calibration.certified.trials import Trial, make_trial, needs_pilot
from torch_cutoff._calibration.prevalence import staked, weighed, with_classes
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.ranking import LEAST_ERRORS, MOST_ROWS
from torch_cutoff._calibration.sample import Sample, count_decisions, outside
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import RATES, RULE_IN, RULE_OUT, Target, UncertifiableError
from torch_cutoff._solvers.exact import exact_band
from torch_cutoff._solvers.solver import Limits

ALWAYS_RIGHT = {"below": 0, "above": 1, "both": None}  # the class that each side cannot get wrong

FITTING_SHARE = 0.3  # of the rows, where the rest must certify
ROWS_TO_FIT = 1500  # with fewer, a fit gains less than its rows would have certified
FIRST_LOOK = 1 / 3  # of the rows to fit on
LEAST_PILOT = 60  # rows, where something must be learned from them


def certified_band(sample: Sample, target: Target, limits: Limits | None) -> tuple[float, float]:
    if target.risk is not None:
        return certified_risk(sample, target, "both", limits)

    sample, failure = sample.by_class(), 1 - target.confidence
    if len(target.edges) == 2:
        # Given the class sizes, the two rates of single rows are independent.
        is_independent = target.edges == RATES and sample.groups is None
        failure = 1 - math.sqrt(target.confidence) if is_independent else failure / 2
    found, problems = {}, []
    for name in target.edges:
        try:
            found[name] = _edges_of_one_side(sample, name, target, failure)
        except UncertifiableError as error:
            problems.append(error)
    if problems:
        raise refusal(target.confidence, problems)
    lower, upper = _joined(sample, found)
    if limits is None:
        return lower, upper
    spans = [_spans_of_side(sample, target, found, side) for side in (RULE_OUT, RULE_IN)]
    below, above = best_allowed(np.array([-lower, upper]), spans, limits, sample).tolist()
    return -below, above


def certified_risk(
    sample: Sample, target: Target, side: Side, limits: Limits | None = None
) -> tuple[float, float]:
    sample, failure = sample.by_class(), 1 - target.confidence
    trial = _trial(sample, side, target.prevalence, limits)
    if band := trial.best(target.risk, failure):
        return band
    raise refusal(
        target.confidence, [explain_trials([trial], sample, "risk", target.risk, failure)]
    )


def _trial(
    sample: Sample, side: Side, prevalence: float | None, limits: Limits | None = None
) -> Trial:
    if prevalence is not None:
        sample = with_classes(sample, sample.labels.astype(np.uint8))
    pilot = Draw(sample).pilot() if needs_pilot(sample, side) else np.zeros_like(sample.labels)
    shares = None if prevalence is None else (1 - prevalence, prevalence)
    views = _views(sample, pilot, shares)
    return _trial_of_part(views, pilot, np.ones_like(pilot), side, ALWAYS_RIGHT[side], limits)


def _views(sample: Sample, pilot: np.ndarray, shares: Sequence[float] | None) -> list[Sample]:
    """The sample as it is weighed for the test without its pilot, and last for that of all rows."""
    if shares is None:
        return [sample]
    return [weighed(sample, pilot, shares), weighed(sample, np.zeros_like(pilot), shares)]


def _trial_of_part(
    views: list[Sample],
    pilot: np.ndarray,
    part: np.ndarray,
    side: Side,
    always_right: int | None,
    limits: Limits | None = None,
) -> Trial:
    parts = [staked(view.take(part), always_right) for view in views]
    tested, whole = parts[0], parts[-1]  # one and the same without a prevalence
    return make_trial(tested, pilot[part], side, whole if pilot.any() else None, limits)


def _edges_of_one_side(sample: Sample, name: str, target: Target, failure: float) -> np.ndarray:
    """Ascending. A rate has one, and holds at any edge further out too."""
    value = target.keywords[name]
    positives, negatives = sample.sorted_classes
    if name in RATES:
        allowed = _errors_allowed(sample, name, value, failure)
        return positives[[allowed]] if name == "miss_rate" else negatives[[-1 - allowed]]
    trial = _trial(sample, "below" if name == "npv" else "above", target.prevalence)
    lower, upper = trial.passed(1 - value, failure)
    edges = lower if name == "npv" else upper
    if not len(edges):
        raise explain_trials([trial], sample, name, 1 - value, failure)
    return np.unique(edges)


def _spans_of_side(
    sample: Sample, target: Target, found: dict[str, np.ndarray], names: Sequence[str]
) -> np.ndarray:
    """The certified extents of the edge whose targets have these names."""
    (rate, share), outwards = names, -1 if names == RULE_OUT else 1
    if rate in found:
        return np.array([[outwards * found[rate].item(), np.inf]])
    if share not in found:
        return ANY_EXTENT
    tests_every_cut = sample.groups is None and target.prevalence is None
    return spans_of(outwards * found[share], outwards * sample.scores if tests_every_cut else None)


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


def rate_evidence(of_class: Sample, name: str) -> Callable[[int], Evidence]:
    """For the rows of a rate's class: the evidence, given how many lie past the edge."""
    size = len(of_class.scores)
    if of_class.groups is None:
        return lambda count: Counts(np.array([count]), np.array([size]))
    outside_in = of_class.scores if name == "miss_rate" else -of_class.scores
    order = outside_in.argsort()
    groups, ordered = np.unique(of_class.groups, return_inverse=True)[1][order], outside_in[order]
    sizes = np.bincount(groups)

    def bets(count: int) -> Bets:
        untied = ordered.searchsorted(ordered[count]) if count < size else size
        past = np.bincount(groups[:untied], minlength=len(sizes))
        return Bets.on_one_band(past / sizes, np.ones(len(sizes)))

    return bets


def _errors_allowed(sample: Sample, name: str, rate: float, failure: float) -> int:
    """How many of its class's rows may lie past an edge, so that the rate holds on new rows."""
    of_class = sample.take(sample.labels == (name == "miss_rate"))
    evidence = rate_evidence(of_class, name)

    def fails(count: int, rate: float = rate) -> bool:
        return evidence(count).p_values(rate).item() > failure

    allowed = bisect.bisect_left(range(len(of_class.scores)), True, key=fails) - 1
    if allowed < 0:
        best = least_rate(lambda level: not fails(0, level), rate)
        least = least_units(rate, failure, is_binomial=of_class.groups is None)
        raise _too_few(sample, name, rate, least, of_class.units, best)
    return allowed


def _too_few(
    sample: Sample, name: str, rate: float, least: float, units: int, best: float | None
) -> UncertifiableError:
    """Any scorer can meet a rate, given ``least`` of the class's rows or groups."""
    kind = "positive" if name == "miss_rate" else "negative"
    unit = "rows" if sample.groups is None else "groups"
    kinds = f"{kind} rows" if sample.groups is None else f"groups with a {kind} row"
    reachable = f" These {unit} can certify {name}={best} at best." if best else ""
    if least == math.inf:
        return UncertifiableError(f"No number of {unit} can certify {name}={rate}.{reachable}")
    # Two deviations more, since the class's share of a sample varies.
    needed = round_up((least + 2 * math.sqrt(least)) * sample.units / units)
    return UncertifiableError(
        f"There are too few {unit}: {name}={rate} needs at least {least} {kinds}, got {units}. "
        f"That takes about {needed:,} {unit} like these, and several times as many give a far "
        f"better edge.{reachable}",
        needed,
    )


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
        first = first | draw.first(min(LEAST_PILOT / draw.rows, share))
    # The pilot grows to fit on, if its own errors promise enough of them.
    error_rate = 1 - sample.labels[first].mean() if first.any() else 0
    if may_fit and share * draw.rows * error_rate >= LEAST_ERRORS:
        return first | draw.first(share), True
    return first, False


def certified_edges(
    sample: Sample,
    pilot: np.ndarray,
    parts: Iterable[np.ndarray],
    target: Target,
    limits: Limits | None,
) -> list[float]:
    """An edge for each part, which is the mask of the rows that it decides."""
    name, risk = ("risk", target.risk) if target.ppv is None else ("ppv", 1 - target.ppv)
    views = _views(sample, pilot, target.prevalence)
    trials = [
        _trial_of_part(views, pilot, part, "above", answer if target.ppv else None)
        for answer, part in enumerate(parts)
    ]
    failure = (1 - target.confidence) / len(trials)
    bands = [trial.best(risk, failure) for trial in trials]
    if not any(bands):
        raise refusal(target.confidence, [explain_trials(trials, sample, name, risk, failure)])
    edges = [band[1] if band else np.inf for band in bands]
    if limits is None:
        return edges
    spans = [
        spans_of(trial.passed(risk, failure)[1], trial.tested.scores if sample.is_plain else None)
        for trial in trials
    ]
    return best_allowed(np.array(edges), spans, limits, sample).tolist()
