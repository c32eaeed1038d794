"""Decide with a certificate's rule, on scores of the form that it was made from."""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._certificate.form import Form, checked_logits, checked_scores, lined_up
from torch_cutoff._input.arrays import as_floats
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import find_class_dim
from torch_cutoff._input.scorer import as_scores
from torch_cutoff._rules.band import Band, Decision, decide, read_band
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, decide_classes
from torch_cutoff._runtime.notices import warn_of_unused


def decide_by_rule(rule: ClassRule, form: Form, given: Any, class_dim: int | None) -> ClassDecision:
    classes = len(rule.edge)
    scores = as_floats(lined_up(given, form, classes, has_classes=True), "scores")
    dim = find_class_dim(scores.shape, classes, class_dim)
    if form.scale == "scores":
        warn_if_probabilities(scores, dim)
    return decide_classes(checked_logits(scores, dim, form), rule, dim)


def decide_by_band(band: Band, form: Form, given: Any, class_dim: int | None) -> Decision:
    tasks = band.lower.numel()
    scores = as_floats(lined_up(given, form, tasks, has_classes=False), "scores")
    if form.layout == "model" and scores.ndim > 1:
        scores, dim = as_scores(scores, tasks, class_dim)
        if dim is not None and scores.ndim > 2:
            return _decide_dense_tasks(band, checked_scores(scores, form), dim)
    elif class_dim not in (None, form.class_dim):
        warn_of_unused("class_dim", "there is one score for each row and task")
    elif tasks == 1 and form.layout == "rows" and scores.shape[1:].numel() > 1:
        raise ValueError(
            f"This certificate is for one score in each row, got shape {tuple(scores.shape)}. "
            "Pass the same column, or difference of two logits, as it was made from."
        )
    return band.decide(checked_scores(scores, form))


def _decide_dense_tasks(band: Band, scores: Tensor, dim: int) -> Decision:
    edges = torch.stack(read_band(band, scores)).view(2, -1, *[1] * (scores.ndim - 1 - dim))
    return decide(scores, Band(*edges), is_bounded=False)
