"""Risk-coverage curves: of the whole gamma path, or with many classes of every edge."""

import bisect
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.band_search import Cuts
from torch_cutoff._calibration.sample import (
    Sample,
    as_measure,
    count_decisions,
    like_scores,
    rounded,
    samples,
)
from torch_cutoff._evaluation.areas import area_under
from torch_cutoff._evaluation.counts import PerTask
from torch_cutoff._input.arrays import Values, as_tensor, read_share, require_same_order
from torch_cutoff._input.class_rows import has_many_classes, read_hard_classes
from torch_cutoff._input.labels import NEEDS_CLASSES, Unknown
from torch_cutoff._input.mistakes import warn_if_one_hot, warn_if_probabilities, warn_if_reversed
from torch_cutoff._input.naming import name_positive, number_labels
from torch_cutoff._input.rows import (
    Rows,
    read_rows,
    read_sample,
    require_finite,
    require_one_task,
    require_rows,
)
from torch_cutoff._rules.band import Band, Decision, midpoint
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, read_rule
from torch_cutoff._rules.decisions import flat_class_rows
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._runtime.tracing import at_least_float32

WIDENING_STEPS = 1000


class CurvePoint(NamedTuple):
    """One band of a curve. ``gamma`` is NaN for a band wider than any gamma gives."""

    gamma: float
    band: Band | ClassRule
    coverage: float
    risk: float


@dataclass(frozen=True, eq=False, repr=False)
class RiskCoverageCurve:
    """Nested bands from the widest to the narrowest, and how each does.

    With one score, the band that allows k errors on each side is listed at gamma = 1 / (2k + 1).
    To reach lower coverages, the band that makes no errors is widened in up to 1,000 steps, which
    each take in the same share of the rows on both sides. For the area, the risk is held constant
    below the least coverage, and at coverage 1 it is the error rate of the best guesses.

    Attributes:
        gamma: A penalty at which ``cutoff_interval`` returns each band; NaN where the band was
            widened beyond the hard-margin one.
        lower: Each band's lower edge.
        upper: Each band's upper edge.
        coverage: The share of rows that it decides.
        risk: The share of those that it gets wrong; NaN where it decides none.
        aurc: The area under the curve, over coverage from 0 to 1.
    """

    gamma: Tensor
    lower: Tensor
    upper: Tensor
    coverage: Tensor
    risk: Tensor
    aurc: float

    def evaluate(
        self, scores: Values, labels: Values, *, pos_label: Any = None, unknown_label: Any = None
    ) -> "RiskCoverageCurve":
        """Score the same bands on other rows.

        Args:
            scores: Of the same kind as the curve's own.
            labels: Those rows' labels.
            pos_label: The positive one of two named classes.
            unknown_label: The label of rows that belong to none of the classes, such as -1. Any
                answer on such a row is wrong. It needs a curve of many classes.

        Returns:
            A new curve, with those rows' coverages and risks.
        """
        if unknown_label is not None:
            raise ValueError(NEEDS_CLASSES)
        require_same_order(scores=scores, labels=labels)
        rows = read_rows(scores, name_positive(labels, pos_label))
        require_one_task(rows.scores, "A curve")
        require_rows(rows.scores)
        require_finite(rows.scores, "scores")
        warn_if_reversed(rows, deviations=3)
        (sample,) = samples(rows)
        return _measured_bands(self.gamma, self.lower, self.upper, *sample.sorted_classes)

    def at_coverage(self, coverage: float) -> CurvePoint:
        """Find the widest band that decides enough rows.

        Args:
            coverage: The least share of the rows to decide.

        Returns:
            A named tuple of its ``gamma``, the ``band``, its ``coverage`` and its ``risk``.
        """
        enough = self.coverage >= read_share(coverage, "coverage", one=True) * (1 - 1e-12)
        if not enough.any():
            raise ValueError(
                f"coverage={coverage} is not on the curve, which ends at {self.coverage[-1]:.4g} "
                "because rows are tied at its narrowest band. Use calibrate(coverage=...)."
            )
        return self._point(int(enough.int().argmax()))

    def elbow(self) -> CurvePoint:
        """Find the band at which the risk starts to climb.

        Of the bands that some gamma gives, it is the one farthest below the straight line from (0,
        0) to the curve's end. A curve with no kink has such a point too, so look at the plot.

        Returns:
            A named tuple of its ``gamma``, the ``band``, its ``coverage`` and its ``risk``.
        """
        risk = self.risk.nan_to_num(0.0)
        sag = risk[-1] * self.coverage - risk * self.coverage[-1]
        return self._point(int(sag.masked_fill(self.gamma.isnan(), -torch.inf).argmax()))

    def __repr__(self) -> str:
        return f"RiskCoverageCurve({len(self.gamma)} bands, aurc={self.aurc:.4f})"

    def _point(self, index: int) -> CurvePoint:
        band = Band(self.lower[index].clone(), self.upper[index].clone())
        gamma, coverage, risk = (float(v[index]) for v in (self.gamma, self.coverage, self.risk))
        return CurvePoint(gamma, band, coverage, risk)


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
        return _measured_edges(self.gamma, self.upper, sample, self.rule)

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
            return _band_curve(rows)
        return tuple(_band_curve(rows.of_task(task)) for task in range(len(rows.scores)))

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
    return _measured_edges(as_measure(gamma, logits.device), edges, sample, rule)


def _band_curve(rows: Rows) -> RiskCoverageCurve:
    """Of one task."""
    (sample,) = samples(rows)
    positives, negatives = sample.sorted_classes
    warn_if_reversed(rows)

    lower, upper = _path(positives, negatives, sample.dtype)
    gamma = 1 / (2 * np.arange(len(lower)) + 1)  # k + 1/2 errors: clear of both flat optima
    wide_lower, wide_upper = _widened(positives, negatives, lower[0], upper[0])
    lower, upper = np.r_[wide_lower, lower], np.r_[wide_upper, upper]
    gamma = np.r_[np.full(len(wide_lower), np.nan), gamma]
    new = np.r_[True, (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1])]
    low, high = (like_scores(edge[new], rows.scores) for edge in (lower, upper))
    return _measured_bands(as_measure(gamma[new], low.device), low, high, positives, negatives)


def _path(
    positives: np.ndarray, negatives: np.ndarray, dtype: torch.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """The edges for 0, 1, 2, ... errors on each side, ending with the band of no width."""
    falling = negatives[::-1]
    most = min(len(positives), len(negatives))
    count = bisect.bisect_left(range(most), True, key=lambda k: positives[k] > falling[k])
    # The lowest len(negatives) scores are `count` positives and all but `count` negatives.
    before = np.r_[positives[:count][-1:], falling[count : count + 1]].max()
    after = np.r_[positives[count : count + 1], falling[:count][-1:]].min()
    center = rounded(midpoint(*torch.from_numpy(np.r_[before, after])), dtype)
    return np.r_[positives[:count], center], np.r_[falling[:count], center]


def _widened(
    positives: np.ndarray, negatives: np.ndarray, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """Wider bands, widest first. Each step takes an equal share of both sides' decided rows."""
    below = negatives[: negatives.searchsorted(lower)][::-1]
    above = positives[positives.searchsorted(upper, "right") :]
    steps = min(max(len(below), len(above)), WIDENING_STEPS)
    step = np.arange(steps, 0, -1)
    wide_lower, wide_upper = (
        np.r_[edge, side][step * len(side) // max(steps, 1)]
        for edge, side in ((lower, below), (upper, above))
    )
    return wide_lower, wide_upper


def _measured_bands(
    gamma: Tensor, lower: Tensor, upper: Tensor, positives: np.ndarray, negatives: np.ndarray
) -> RiskCoverageCurve:
    low, high = (at_least_float32(edge).numpy(force=True) for edge in (lower, upper))
    size = len(positives) + len(negatives)
    decided, errors = count_decisions(positives, negatives, low, high)
    coverage = decided / size
    risk = np.divide(errors, decided, out=np.full(len(errors), np.nan), where=decided > 0)

    # Rows tied at the narrowest band get their best guess, which completes the curve at 1.
    tied_positives = positives.searchsorted(high[-1], "right") - positives.searchsorted(low[-1])
    guesses_wrong = errors[-1] + tied_positives
    start = decided.searchsorted(1)
    area = area_under(np.r_[coverage[start:], 1], np.r_[risk[start:], guesses_wrong / size])
    device = lower.device
    shares = as_measure(coverage, device), as_measure(risk, device)
    return RiskCoverageCurve(gamma, lower, upper, *shares, area)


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


def _measured_edges(
    gamma: Tensor, edges: Tensor, sample: Sample, rule: ClassRule | None
) -> ClassCurve:
    upper = edges.numpy(force=True)
    decided, errors = count_decisions(*sample.sorted_classes, np.full(len(upper), -np.inf), upper)
    coverage = decided / len(sample.scores)
    risk = np.divide(errors, decided, out=np.full(len(errors), np.nan), where=decided > 0)
    area = area_under(coverage[decided > 0], risk[decided > 0])
    shares = as_measure(coverage, edges.device), as_measure(risk, edges.device)
    return ClassCurve(gamma, edges, edges, *shares, area, rule)
