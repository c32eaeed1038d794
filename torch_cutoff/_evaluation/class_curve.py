"""The risk-coverage curve of many classes: one point for each distinct confidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.sample import (
    Sample,
    as_measure,
    count_decisions,
    like_scores,
    samples,
)
from torch_cutoff._calibration.windows import Cuts
from torch_cutoff._evaluation.areas import area_under
from torch_cutoff._evaluation.counts import PerTask
from torch_cutoff._evaluation.curve import CurvePoint, RiskCoverageCurve, band_curve
from torch_cutoff._input.arrays import Values, as_tensor, require_same_order
from torch_cutoff._input.class_rows import has_many_classes, read_hard_classes
from torch_cutoff._input.labels import NEEDS_CLASSES, Unknown, number_labels
from torch_cutoff._input.mistakes import warn_if_one_hot, warn_if_probabilities
from torch_cutoff._input.rows import Rows, read_sample, require_finite, require_rows
from torch_cutoff._rules.band import Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, read_rule
from torch_cutoff._rules.decisions import flat_class_rows
from torch_cutoff._runtime.notices import warn_of_unused


@dataclass(frozen=True, eq=False, repr=False)
class ClassCurve(RiskCoverageCurve):
    """``lower`` and ``upper`` are both the shared edge, and a point's band is a ``ClassRule``."""

    rule: ClassRule | None = None

    def evaluate(
        self, scores: Values, labels: Values, *, pos_label: Any = None, unknown_label: Any = None
    ) -> "ClassCurve":
        if self.rule is None:
            raise ValueError("This curve came from a decision. Build it from logits and rule=.")
        require_same_order(scores=scores, labels=labels)
        labels, unknown = number_labels(labels, pos_label, unknown_label)
        sample, _ = _ranked(scores, labels, self.rule, None, unknown)
        return _measured(self.gamma, self.upper, sample, self.rule)

    def _point(self, index: int) -> CurvePoint:
        point = super()._point(index)
        edge, rule = self.upper[index], self.rule
        band: Any = None if rule is None else rule._replace(edge=edge.repeat(len(rule.edge)))
        return point._replace(band=band)


def risk_coverage_curve(
    scores: Values | ClassDecision,
    labels: Values,
    *,
    rule: ClassRule | None = None,
    class_dim: int | None = None,
    pos_label: Any = None,
    unknown_label: Any = None,
) -> RiskCoverageCurve | PerTask:
    """Find the error rate among decided rows, for every share of rows decided.

    With one score, the curve holds every band that some gamma gives, and wider ones down to
    coverage 0. With many classes, it holds every edge on the confidence score.

    Args:
        scores: One score for each row and task, ``(n, classes)`` logits, or a ``ClassDecision``.
        labels: The rows' labels, as for ``calibrate``.
        rule: With many classes, the rule whose confidence score ranks the rows. By default a
            decision's own score ranks them, and logits go by the top softmax.
        class_dim: For images or sequences, the dimension that holds the classes. By default it is
            1.
        pos_label: The positive one of two named classes.
        unknown_label: The label of rows that belong to none of the classes, such as -1. Any answer
            on such a row is wrong.

    Returns:
        A ``RiskCoverageCurve``, or for several tasks a tuple of them.

    Examples:
        >>> curve = risk_coverage_curve([1, 2, 3, 4, 5, 6], [0, 0, 1, 0, 1, 1])
        >>> curve.at_coverage(0.6).gamma, round(curve.aurc, 4)
        (1.0, 0.0556)
    """
    if isinstance(scores, Decision):
        raise TypeError("A curve tries every band, so it takes scores: pass decision.score.")
    require_same_order(scores=scores, labels=labels)
    labels, unknown = number_labels(labels, pos_label, unknown_label)
    if not (isinstance(scores, ClassDecision) or has_many_classes(scores, labels)):
        if unknown is not None:
            raise ValueError(NEEDS_CLASSES)
        if rule is not None or class_dim is not None:
            unused = "class_dim" if rule is None else "rule"
            warn_of_unused(unused, "there is one score for each label")
        rows = read_sample(scores, labels)
        warn_if_one_hot(rows, as_tensor(scores, "scores").shape)
        if rows.scores.ndim == 1:
            return band_curve(rows)
        return tuple(band_curve(rows.of_task(task)) for task in range(len(rows.scores)))

    rule = None if rule is None else read_rule(rule)
    sample, logits = _ranked(scores, labels, rule, class_dim, unknown)
    classes, cuts = logits.shape[1], Cuts(sample)
    if not isinstance(scores, ClassDecision):
        rule = rule or ClassRule(logits.new_zeros(classes))
    # An edge is on the gamma path where the next row would be an error.
    errors = cuts.alarms[::-1]
    gamma = np.where(np.diff(errors, append=np.inf) > 0, classes / (2 * errors + 1), np.nan)
    like = torch.empty(0, dtype=sample.dtype, device=logits.device)
    edges = like_scores(np.r_[cuts.values[::-1], -np.inf], like)
    return _measured(as_measure(gamma, logits.device), edges, sample, rule)


def _ranked(
    scores: Any,
    labels: Values,
    rule: ClassRule | None,
    class_dim: int | None,
    unknown: Unknown | None,
) -> tuple[Sample, Tensor]:
    """Each row's confidence and whether its top class is right, and the flat logits."""
    if isinstance(scores, ClassDecision):
        if class_dim is not None:
            warn_of_unused("class_dim", "a decision knows where its classes lie")
        decision, labels, _ = flat_class_rows(scores, labels, None)
        if rule is not None:
            return _ranked(decision.score, labels, rule, None, unknown)
        logits, truth, weight = read_hard_classes(decision.score, labels, unknown=unknown)
        confidence, top = decision.confidence, decision.label
        if weight is not None:
            confidence = confidence.masked_fill(weight == 0, 0)
    else:
        classes = None if rule is None else len(rule.edge)
        logits, truth, weight = read_hard_classes(scores, labels, None, classes, class_dim, unknown)
        logits = logits.detach()
        warn_if_probabilities(logits, 1, may_wait=True)
        confidence, top = (rule or ClassRule(logits)).rank(logits)
    require_finite(confidence, "The confidence of the logits")
    (sample,) = samples(Rows(confidence, top == truth, weight))
    require_rows(torch.from_numpy(sample.scores))
    return sample, logits


def _measured(gamma: Tensor, edges: Tensor, sample: Sample, rule: ClassRule | None) -> ClassCurve:
    upper = edges.numpy(force=True)
    decided, errors = count_decisions(*sample.sorted_classes, np.full(len(upper), -np.inf), upper)
    coverage = decided / len(sample.scores)
    risk = np.divide(errors, decided, out=np.full(len(errors), np.nan), where=decided > 0)
    area = area_under(coverage[decided > 0], risk[decided > 0])
    return ClassCurve(
        gamma,
        edges,
        edges,
        as_measure(coverage, edges.device),
        as_measure(risk, edges.device),
        area,
        rule,
    )
