"""Calibrate on scores and labels that are all at hand."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_cutoff._calibration.found import Found
from torch_cutoff._calibration.ranked_rows import RankedRows, Ranking
from torch_cutoff._calibration.tasks import calibrate_tasks, warn_of_gaps
from torch_cutoff._calibration.top_class import calibrate_classes
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.class_rows import read_hard_classes
from torch_cutoff._input.columns import Names
from torch_cutoff._input.groups import groups_of_rows, warn_if_groups_unused
from torch_cutoff._input.labels import NEEDS_CLASSES, Unknown
from torch_cutoff._input.mistakes import warn_if_one_hot
from torch_cutoff._input.rows import read_rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.notices import warn_of_unused


class Options(NamedTuple):
    """Those of ``calibrate``."""

    weight: Values | None = None
    groups: Any = None
    rank_by: Ranking = "fitted"
    per_class: bool = False
    class_dim: int | None = None
    unknown: Unknown | None = None


def find_band(
    scores: Tensor, labels: Values, target: Target, options: Options, names: Names = None
) -> Found:
    """For one score for each label. ``names`` are the tasks'."""
    warn_if_groups_unused(options.groups, target)
    if options.per_class or options.rank_by != "fitted":
        raise ValueError(
            "rank_by and per_class need (n, classes) logits, got one score for each label."
        )
    if options.unknown is not None:
        raise ValueError(NEEDS_CLASSES)
    if options.class_dim is not None:
        warn_of_unused("class_dim", "there is one score for each label")
    rows = read_rows(scores, labels, options.weight)
    warn_if_one_hot(rows, scores.shape)
    groups = groups_of_rows(options.groups, [(len(scores), rows.scores.shape[-1])])
    target = target.for_tasks(rows.count_tasks(), names)
    band, failures = calibrate_tasks(rows, target, groups, names)
    warn_of_gaps(rows, band, target, failures, names)
    return Found(band, target, rows, groups, list(failures))


def find_rule(
    scores: Tensor, labels: Values, target: Target, options: Options, names: Names = None
) -> Found:
    """For logits of classes. ``names`` are the classes'."""
    weight, groups, rank_by, per_class, class_dim, unknown = options
    warn_if_groups_unused(groups, target)
    if per_class and not (target.is_linear or target.ppv is not None):
        raise ValueError(
            f"per_class works with gamma, error_rate or ppv, got {target.keywords}. Leave it out "
            "for one shared edge, or pass ppv= for a promise about each class."
        )
    logits, label, row_weight = read_hard_classes(scores, labels, weight, None, class_dim, unknown)
    codes = groups_of_rows(groups, [(len(scores), len(label))])
    target, rows = target.for_classes(logits.shape[1], names, unknown), RankedRows(logits.shape[1])
    rows.add(logits, label, row_weight, rank_by)
    rule = calibrate_classes(rows, target, codes, rank_by, per_class)
    weights = None if rule.weights is None else rule.weights.to(scores.device)
    rule = rule._replace(edge=rule.edge.to(scores.device), weights=weights)
    return Found(rule, target, rows, codes, unknown=unknown)
