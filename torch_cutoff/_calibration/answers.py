"""Calibrate which generated answers to give: those whose sureness is above an edge."""

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.arrays import Options
from torch_cutoff._calibration.found import Found
from torch_cutoff._calibration.sample import like_scores, samples
from torch_cutoff._calibration.tasks import warn_of_gaps
from torch_cutoff._calibration.top_class import sample_edges
from torch_cutoff._input.arrays import Values, as_tensor
from torch_cutoff._input.groups import groups_of_rows, warn_if_groups_unused
from torch_cutoff._input.labels import IGNORE
from torch_cutoff._input.mistakes import warn_if_reversed
from torch_cutoff._input.rows import Rows, read_rows, require_finite, require_rows
from torch_cutoff._input.targets import MANY_CLASS_COSTS, Target
from torch_cutoff._rules.band import Band

TARGETS = {"risk", "coverage", "error_rate", "costs", "confidence"}


@torch.no_grad()
def find_sure_answers(sureness: Tensor, correct: Values, target: Target, options: Options) -> Found:
    """A band with no lower side, since an answer that is surely wrong is no answer."""
    _check_options(target, options)
    rows = _read_answers(sureness, correct, options.weight)
    warn_if_reversed(rows, deviations=2, remedy="check that correct is True for right answers")
    warn_if_groups_unused(options.groups, target)
    groups = groups_of_rows(options.groups, [(len(rows.scores), len(rows.scores))])
    (sample,) = samples(rows, groups, target)
    require_rows(torch.from_numpy(sample.scores))
    if target.confidence is None:
        (edge,) = sample_edges(sample, [np.ones_like(sample.labels)], target, classes=1)
    else:
        from torch_cutoff._calibration.certified.procedures import certified_risk

        _, edge = certified_risk(sample, target, "above")
    band = Band(*like_scores(np.array([-np.inf, edge]), rows.scores))
    warn_of_gaps(rows, band, target, {})
    return Found(band, target, rows, groups)


def _check_options(target: Target, options: Options) -> None:
    has_other_costs = target.costs is not None and target.costs.keys() != MANY_CLASS_COSTS
    if target.keywords.keys() - TARGETS or target.several or has_other_costs:
        raise ValueError(
            f"correct= takes one risk, got {target.keywords}. With confidence=None it also takes "
            "coverage, error_rate or costs=dict(error=, abstain=)."
        )
    if options.rank_by != "fitted" or options.per_class or options.class_dim is not None:
        raise ValueError(
            "rank_by, per_class and class_dim are for logits of classes, not correct=."
        )


def _read_answers(sureness: Tensor, correct: Values, weight: Values | None) -> Rows:
    marks = as_tensor(correct, "correct")
    if sureness.shape[1:].numel() > 1 or sureness.ndim == 0 or marks.numel() != sureness.numel():
        raise ValueError(
            "Pass one sureness, and one value of correct, for each answer, got shapes "
            f"{tuple(sureness.shape)} and {tuple(marks.shape)}."
        )
    if strays := set(marks.unique().tolist()) - {0, 1, IGNORE}:
        raise ValueError(
            f"correct must be True or False, or {IGNORE} for an answer that was not graded, got "
            f"values such as {list(strays)[:6]}. Turn a partial credit into a pass or a fail."
        )
    rows = read_rows(sureness.flatten(), marks.flatten(), weight).widened()
    require_finite(rows.scores, "scores")
    return rows
