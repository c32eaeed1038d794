"""Calibrate many classes: a row's score is its confidence, and its label whether it is right."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.band_search import ROUNDING, Cuts
from torch_cutoff._calibration.prevalence import class_factors, with_classes
from torch_cutoff._calibration.prototypes import Recall, fit_confidence
from torch_cutoff._calibration.ranked_rows import RankedRows, Ranking
from torch_cutoff._calibration.sample import Sample, as_units
from torch_cutoff._input.columns import Names
from torch_cutoff._input.mistakes import warn_if_below_chance
from torch_cutoff._input.rows import require_rows
from torch_cutoff._input.targets import Target, UnreachableError
from torch_cutoff._rules.confidence import TO_TOP, Confidence, Custom, Fitted, Margin, weighed
from torch_cutoff._runtime.notices import warn
from torch_cutoff._solvers.solver import Limits


def check_rows(rows: RankedRows) -> None:
    require_rows(torch.from_numpy(rows.confidence))
    known = int(np.count_nonzero(rows.labels < rows.classes))
    if not known:
        raise ValueError("Every row has the unknown_label. Add rows of the known classes.")
    accuracy = np.count_nonzero(rows.top == rows.labels) / known
    warn_if_below_chance(accuracy, known, rows.classes, least=0.5 / rows.classes)


def learn_confidence(
    rows: RankedRows, target: Target, groups: np.ndarray | None, rank_by: Ranking | Recall
) -> Confidence:
    """It ranks the rows by the result, and notes in them any pilot that it sets aside.

    Here and below, ``groups`` has an entry for masked rows too. ``for_classes`` gave the target.
    """
    uses_features = isinstance(rank_by, Recall)
    if isinstance(rank_by, Recall) and target.risk is None and target.ppv is None:
        rank_by = rank_by._replace(gate=None)  # a target such as a coverage may need every row
    fits = uses_features or rank_by == "fitted"
    if target.confidence is not None:
        from torch_cutoff._calibration.certified.procedures import draw_pilot

        rows.pilot, fits = draw_pilot(rows, _sample_of(rows, target, groups), fits, uses_features)
    return _choose_confidence(rows, rank_by, rows.pilot, fits)


def find_edges(
    rows: RankedRows,
    target: Target,
    groups: np.ndarray | None,
    per_class: bool,
    limits: Limits | None,
) -> Tensor:
    """Each class's edge, for rows that ``learn_confidence`` has ranked."""
    sample = _sample_of(rows, target, groups)
    parts = _parts(rows, is_separate=target.ppv is not None or (per_class and target.is_linear))
    if rows.pilot is None:
        edges = sample_edges(sample, parts, target, rows.classes)
    else:
        from torch_cutoff._calibration.certified.procedures import certified_edges

        edges = certified_edges(sample, rows.pilot, parts, target, limits)
    edge = torch.tensor(edges, dtype=sample.dtype, device="cpu").expand(rows.classes).clone()
    if not rows.accepted(edge).any():
        warn(f"The rule for {target.keywords} decides none of these rows. Allow more errors.")
    return edge


def check_edges(
    edge: Tensor, rows: RankedRows, target: Target, groups: np.ndarray | None, names: Names
) -> None:
    """Test a rule that was fixed beforehand, on rows that it has ranked."""
    from torch_cutoff._calibration.certified.claims import check_class_rule

    sample, answered = _sample_of(rows, target, groups), (edge < np.inf).nonzero()[:, 0].tolist()
    check_class_rule(sample, target, rows.accepted(edge), rows.top, answered, names)


def _sample_of(rows: RankedRows, target: Target, groups: np.ndarray | None) -> Sample:
    if groups is not None and not rows.counted.all():
        groups = groups[rows.counted]
    dtype, weight = torch.from_numpy(rows.confidence).dtype, rows.weight
    if target.prevalence is not None and target.confidence is None:
        totals = np.bincount(rows.labels, weight, len(target.prevalence))
        weight = rows.weight_or_ones() * class_factors(totals, target.prevalence)[rows.labels]
    sample = Sample(rows.confidence, rows.top == rows.labels, weight, dtype, groups)
    units = as_units(sample, target)
    is_mixed = target.prevalence is not None and target.confidence is not None
    return with_classes(units, rows.labels) if is_mixed else units


def _parts(rows: RankedRows, is_separate: bool) -> Iterator[np.ndarray]:
    """For each edge, the mask of the rows that it decides."""
    passes = np.ones(len(rows.top), bool) if rows.gated is None else ~rows.gated
    if is_separate:
        return (passes & (rows.top == answer) for answer in range(rows.classes))
    return iter([passes])


def _choose_confidence(
    rows: RankedRows, rank_by: Ranking | Recall, pilot: np.ndarray | None, fits: bool
) -> Confidence:
    """Learned from the pilot, or from all rows. It also ranks the rows by it."""
    if not (fits or isinstance(rank_by, Recall)):
        rows.refit_confidence(None)
        return Custom(rank_by) if callable(rank_by) else Margin()

    from torch_cutoff._calibration.ranking import fit_ranking, thinned

    chosen, rows.fitted_on = thinned(rows.in_canonical_order(pilot)), pilot
    values, top, labels = rows.features_of(chosen), rows.top[chosen], rows.labels[chosen]
    if isinstance(rank_by, Recall):
        confidence = fit_confidence(values, top, labels, rank_by, fits)
        to_top = torch.from_numpy(rows.extras[:, TO_TOP - 1])  # the extras lack the margin
        rows.gated = confidence.gates(to_top).numpy()
        rows.refit_confidence(confidence.of)
        return confidence
    fit = fit_ranking(values, top, top == labels, rows.classes)
    weights = None if fit is None else torch.from_numpy(fit)
    rows.refit_confidence(None if weights is None else partial(weighed, weights=weights))
    return Margin() if weights is None else Fitted(weights)


def sample_edges(
    sample: Sample, parts: Iterable[np.ndarray], target: Target, classes: int
) -> list[float]:
    """An edge for each part. One that has no rows, or cannot meet its target, is never decided."""
    counts = True if sample.weight is None else sample.weight > 0  # a class may have no share
    all_cuts = [Cuts(sample.take(p & counts)) if (p & counts).any() else None for p in parts]
    is_separate = len(all_cuts) > 1
    weight = len(sample.scores) if sample.weight is None else sample.weight.sum()
    total = torch.tensor(weight, dtype=torch.float64, device="cpu")
    budget = target.class_budget(total, classes, is_separate) if target.is_linear else 0
    edges = [np.inf if cuts is None else _edge(cuts, target, float(budget)) for cuts in all_cuts]
    if min(edges) == np.inf and (target.risk is not None or target.ppv is not None):
        least = min((c.alarms[:-1] / (c.total - c.rows[:-1])).min() for c in all_cuts if c)
        best = f"risk={least:.4g}" if target.ppv is None else f"ppv={1 - least:.4g}"
        raise UnreachableError(
            f"{target.keywords} cannot be reached: the best of any edge is {best}. Ask for less."
        )
    return edges


def _edge(cuts: Cuts, target: Target, budget: float) -> float:
    """The lowest edge that meets the target. Cut c decides from the c-th distinct confidence on."""
    decided, errors, slack = cuts.total - cuts.rows, cuts.alarms, ROUNDING * cuts.total
    if target.is_linear:
        cut = np.argmax(errors <= budget + slack)
        return cuts.values[cut - 1] if cut else -np.inf
    if target.coverage is not None:
        fewest_errors = errors[decided >= target.coverage * cuts.total - slack].min()
        allowed = errors <= fewest_errors
    elif target.costs is not None:
        scale = max(target.costs.values()) or 1
        cost = (target.costs["error"] * errors + target.costs["abstain"] * cuts.rows) / scale
        allowed = cost <= cost.min() + slack
    else:
        risk = target.risk if target.ppv is None else 1 - target.ppv
        allowed = errors <= risk * decided + slack
    cut = allowed.argmax(0, keepdims=True)
    if cut == 0:
        return -np.inf
    if cut == len(cuts.values):
        return np.inf
    point, fits = cuts.points(cut)  # midway, so that rounding moves no row across it
    return (point if fits else cuts.values[cut - 1]).item()
