"""One entry for every target."""

from typing import Any, Literal, Unpack, overload

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.classes import calibrate_classes
from torch_cutoff._calibration.edges import (
    cheapest_band,
    narrowest_band,
    rule_in_ends,
    rule_out_starts,
)
from torch_cutoff._calibration.ranked_rows import RankedRows, Ranking
from torch_cutoff._calibration.windows import Cuts, least_error_band, most_coverage_band
from torch_cutoff._decisions.band import Band
from torch_cutoff._decisions.rule import ClassRule, RankBy
from torch_cutoff._input.arrays import Values, as_floats, require_class_order, require_same_order
from torch_cutoff._input.classes import has_many_classes, read_hard_classes
from torch_cutoff._input.groups import groups_of_rows, warn_if_groups_unused
from torch_cutoff._input.labels import name_positive
from torch_cutoff._input.mistakes import warn_if_one_hot, warn_if_reversed
from torch_cutoff._input.rows import Rows, read_sample
from torch_cutoff._input.sample import Sample, like_scores, samples
from torch_cutoff._input.targets import (
    SharedTargets,
    Target,
    Targets,
    read_target,
    spell_out_targets,
)
from torch_cutoff._runtime.notices import warn, warn_of_unused
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.exact.band import exact_band


@overload
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = ...,
    groups: Any = ...,
    pos_label: Any = ...,
    rank_by: Literal["softmax"] | RankBy,
    per_class: bool = ...,
    class_dim: int | None = ...,
    **target: Unpack[SharedTargets],
) -> ClassRule: ...


@overload
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = ...,
    groups: Any = ...,
    rank_by: Ranking = ...,
    per_class: bool = ...,
    class_dim: int | None = ...,
    **target: Unpack[SharedTargets],
) -> Band | ClassRule: ...


@overload
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = ...,
    groups: Any = ...,
    pos_label: Any = ...,
    **target: Unpack[Targets],
) -> Band: ...


@spell_out_targets
def calibrate(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = None,
    groups: Any = None,
    pos_label: Any = None,
    rank_by: Ranking = "fitted",
    per_class: bool = False,
    class_dim: int | None = None,
    **target: Unpack[Targets],
) -> Band | ClassRule:
    """Choose which rows to abstain on, from the scores and labels of held-out rows.

    Pass one target. Scores shaped like the labels give a ``Band``. ``(n, classes)`` logits with
    ``(n,)`` labels give a ``ClassRule``. Both have ``decide``. The inputs and the LP's targets are
    those of ``cutoff_interval``. No gradient flows.

    Args:
        weight: How many rows each row counts for. 0 masks a row, as does the label -100.
        groups: An identifier for each row. With ``confidence``, groups are the independent units;
            without it they have no effect. Each image or sequence of a dense input is one,
            unless this is False.
        pos_label: The positive one of two named classes.
        rank_by: With many classes, the confidence: ``"fitted"`` to these rows where that clearly
            helps, the top ``"softmax"``, or your own function of ``(n, classes)`` logits.
        per_class: With many classes and ``gamma`` or ``error_rate``, an edge for each class.
            ``ppv`` always has one, and the other targets refuse it.
        class_dim: Where dense logits hold their classes; by default dimension 1.

    Keyword Args:
        coverage: Make the fewest errors while deciding at least this share of the rows.
        risk: Decide the most rows while at most this share of them is wrong.
        miss_rate: Rule out at most this share of positives.
        npv: At least this share of the rows ruled out is negative.
        false_alarm_rate: Rule in at most this share of negatives.
        ppv: At least this share of the rows ruled in is positive; with many classes, of the rows
            decided as each class. A target for one edge alone gives a single cut.
        costs: The least mean cost, for ``dict(miss=, false_alarm=, abstain=)``, or with many
            classes ``dict(error=, abstain=)``.
        prevalence: The share of positives where the band will be used.
        confidence: With ``risk`` or targets for the edges: they hold on new rows from the same
            distribution, with at least this probability, for each task. Without it, a target
            holds on these rows only.

    Raises:
        UncertifiableError: If the rows cannot certify the target at that ``confidence``.

    Examples:
        >>> calibrate(torch.arange(1.0, 7.0), [0, 0, 1, 0, 1, 1], coverage=0.6)
        Band(lower=tensor(3.), upper=tensor(4.))
    """
    goal = read_target(target)
    require_same_order(scores=scores, labels=labels, weight=weight, groups=groups)
    score, labels = as_floats(scores, "scores"), name_positive(labels, pos_label)
    warn_if_groups_unused(groups, goal)
    if has_many_classes(score, labels):
        require_class_order(scores, "scores")
        return _calibrate_logits(score, labels, weight, groups, goal, rank_by, per_class, class_dim)
    if per_class or rank_by != "fitted":
        raise ValueError(
            "rank_by and per_class need (n, classes) logits, got one score for each label."
        )
    if class_dim is not None:
        warn_of_unused("class_dim", "there is one score for each label")
    rows = read_sample(score, labels, weight)
    warn_if_one_hot(rows, score.shape)
    band = calibrate_rows(rows, goal, groups_of_rows(groups, [(len(score), rows.scores.shape[-1])]))
    warn_if_idle(rows, band, goal)
    return band


def _calibrate_logits(
    scores: Tensor,
    labels: Values,
    weight: Values | None,
    groups: Any,
    target: Target,
    rank_by: Ranking,
    per_class: bool,
    class_dim: int | None,
) -> ClassRule:
    if per_class and not (target.is_linear or target.ppv is not None):
        raise ValueError(
            f"per_class works with gamma, error_rate or ppv, got {target.keywords}. Leave it out "
            "for one shared edge, or pass ppv= for a promise about each class."
        )
    logits, label, row_weight = read_hard_classes(scores, labels, weight, None, class_dim)
    codes = groups_of_rows(groups, [(len(scores), len(label))])
    rows = RankedRows(logits.shape[1])
    rows.add(logits, label, row_weight, rank_by)
    rule = calibrate_classes(rows, target, codes, rank_by, per_class)
    weights = None if rule.weights is None else rule.weights.to(scores.device)
    return rule._replace(edge=rule.edge.to(scores.device), weights=weights)


@torch.no_grad()
def calibrate_rows(rows: Rows, target: Target, groups: np.ndarray | None = None) -> Band:
    target.require_two_classes()
    warn_if_reversed(rows)
    if target.prevalence is not None and target.confidence is None:
        rows = at_prevalence(rows, target.prevalence)
    if target.is_linear:
        return exact_band(rows, target)
    if len(target.edges) == 1:  # half precision has no numbers between its scores
        rows = rows.widened()
    by_task = [_edges(sample, target) for sample in samples(rows, groups, target)]
    edges = np.array(by_task, np.float64).T.reshape(2, *rows.scores.shape[:-1])
    return Band(*like_scores(edges, rows.scores))


def at_prevalence(rows: Rows, prevalence: float) -> Rows:
    """The rows, weighted so that positives are this share of the same total."""
    weight = torch.ones_like(rows.scores) if rows.weight is None else rows.weight
    weight = weight.to(widest_float(weight.device))
    share = (weight * rows.labels).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    factor = torch.where(rows.labels, prevalence / share, (1 - prevalence) / (1 - share))
    return rows._replace(weight=weight * factor)


def warn_if_idle(rows: Rows, band: Band, target: Target) -> None:
    lowest = highest = rows.scores.detach()
    if rows.weight is not None:
        lowest = lowest.masked_fill(rows.weight == 0, np.inf)
        highest = highest.masked_fill(rows.weight == 0, -np.inf)
    if not ((lowest.amin(-1) < band.lower) | (highest.amax(-1) > band.upper)).all():
        warn(
            f"The band for {target.keywords} decides none of these rows: it abstains on all of "
            "them. Allow more errors, pass more rows, or use a score with finer steps."
        )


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
