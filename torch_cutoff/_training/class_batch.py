"""A training batch of many classes, read once, in the terms that the layer and the loss ask for.

With class indices, each row of logits is reduced to a summary. Besides the top class, only one
other matters in a row: the true class if the top one is wrong, and else the runner-up.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, logsigmoid
from torch.utils.weak import WeakIdKeyDictionary

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.class_rows import read_classes, without_masked
from torch_cutoff._input.rows import Rows
from torch_cutoff._rules.confidence import (
    FARTHEST,
    NEGLIGIBLE,
    class_margins,
    exp_in_place,
    find_top,
    lesser_margin,
    log_sum,
    top_margin,
)
from torch_cutoff._runtime.internals import is_transformed, version_of
from torch_cutoff._runtime.tracing import at_least_float32, is_readable

Sources = tuple[Any, Any, Any]  # the logits, labels and weight, as a caller passed them
RULED_OUT = FARTHEST - NEGLIGIBLE  # a gap that a mask of -10,000 reaches, whatever the top logit
LEAST_ODDS = math.exp(1 - NEGLIGIBLE)  # any lower have been clamped, and have no gradient

_filed = WeakIdKeyDictionary()


class ClassBatch(ABC):
    """``(n, classes)`` logits in float32 or wider, and their labels. A weight of 0 masks a row."""

    def __init__(self, logits: Tensor, labels: Tensor, weight: Tensor | None) -> None:
        self.logits, self.labels, self._given_weight = logits, labels, weight
        self.weight = logits.new_ones(len(logits)) if weight is None else weight

    @abstractmethod
    def with_hard_labels(self) -> "IndexBatch":
        """The same rows, where a soft label becomes its greatest class."""

    @abstractmethod
    def top_margin(self) -> tuple[Tensor, Tensor]:
        """The top class's margin, and that class."""

    @abstractmethod
    def guesses(self) -> tuple[Tensor, Tensor]:
        """The top class's margin, finite in masked rows too, and how far that class is wrong."""

    @abstractmethod
    def rivals(self) -> Rows:
        """The margins that could be decided wrongly, with their classes and weights."""

    @abstractmethod
    def true_margins(self, edge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The margins of the true classes, with their edges and weights."""

    @abstractmethod
    def at_labels(self, by_class: Tensor) -> Tensor:
        """For each row, its true class's value; for a soft label, their mean."""

    @abstractmethod
    def class_totals(self) -> Tensor:
        """The weight of each class's rows."""

    @abstractmethod
    def true_log_p(self, class_weight: Tensor | None) -> Tensor:
        """The true class's log-probability, times its class weight."""

    def mean_log_p(self, class_weight: Tensor | None) -> Tensor:
        """The mean of the same, over the classes that are not ruled out."""
        log_p = self._log_p()
        allowed = log_p > -RULED_OUT
        weighted = log_p if class_weight is None else log_p * class_weight
        return torch.where(allowed, weighted, 0.0).sum(-1) / allowed.sum(-1, dtype=torch.int32)

    def _log_p(self) -> Tensor:
        return _floored(without_masked(self.logits, self._given_weight).log_softmax(-1))


class IndexBatch(ClassBatch):
    """Labels are class indices, so everything follows from one summary of each row."""

    def __init__(
        self, logits: Tensor, labels: Tensor, weight: Tensor | None, smooths: bool
    ) -> None:
        super().__init__(logits, labels, weight)
        self._summary, self._has_mean = summarize_rows(logits, labels, smooths), smooths
        gaps = self._summary.gaps
        if weight is not None:
            gaps = gaps.masked_fill(weight == 0, 0)
        other_gap, rest_gap, self._mean_gap = gaps.unbind()
        self._top_margin = -rest_gap
        self._top_log_p = logsigmoid(self._top_margin)
        self._other_log_p = _floored(other_gap) + self._top_log_p
        self._other_margin = lesser_margin(self._other_log_p)
        self._is_wrong = self._summary.top != labels

    def with_hard_labels(self) -> "IndexBatch":
        return self

    def top_margin(self) -> tuple[Tensor, Tensor]:
        return -self._summary.gaps.select(0, 1), self._summary.top

    def guesses(self) -> tuple[Tensor, Tensor]:
        return self._top_margin, self._is_wrong

    def rivals(self) -> Rows:
        margins = torch.where(self._is_wrong, self._top_margin, self._other_margin)
        classes = torch.where(self._is_wrong, self._summary.top, self._summary.other)
        return Rows(margins, classes, self.weight)

    def true_margin(self) -> Tensor:
        return torch.where(self._is_wrong, self._other_margin, self._top_margin)

    def true_margins(self, edge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.true_margin(), self.at_labels(edge), self.weight

    def at_labels(self, by_class: Tensor) -> Tensor:
        return by_class.gather(0, self.labels)

    def class_totals(self) -> Tensor:
        return self.weight.new_zeros(self.logits.shape[1]).scatter_add(0, self.labels, self.weight)

    def true_log_p(self, class_weight: Tensor | None) -> Tensor:
        log_p = torch.where(self._is_wrong, _floored(self._other_log_p), self._top_log_p)
        return log_p if class_weight is None else log_p * self.at_labels(class_weight)

    def mean_log_p(self, class_weight: Tensor | None) -> Tensor:
        if class_weight is not None or not self._has_mean:
            return super().mean_log_p(class_weight)
        return self._mean_gap + self._top_log_p


class SoftBatch(ClassBatch):
    """Labels are shares of the classes, so every class's margin counts."""

    def __init__(self, logits: Tensor, labels: Tensor, weight: Tensor | None) -> None:
        super().__init__(logits, labels, weight)
        self._margins = class_margins(without_masked(logits, weight))

    def with_hard_labels(self) -> IndexBatch:
        return IndexBatch(self.logits, self.labels.argmax(-1), self._given_weight, smooths=False)

    def top_margin(self) -> tuple[Tensor, Tensor]:
        return top_margin(self.logits)

    def guesses(self) -> tuple[Tensor, Tensor]:
        margin, top = self._margins.max(-1)
        return margin, 1 - self.labels.gather(-1, top.unsqueeze(-1)).squeeze(-1)

    def rivals(self) -> Rows:
        """The top two classes count: the first as far as it is wrong, and else the second."""
        margins, classes = self._margins.topk(2)
        right = self.labels.gather(-1, classes.narrow(-1, 0, 1))
        mass = torch.cat([1 - right, right], -1) * self.weight.unsqueeze(-1)
        return Rows(margins.flatten(), classes.flatten(), mass.flatten())

    def true_margins(self, edge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._margins, edge, self.labels * self.weight.unsqueeze(-1)

    def at_labels(self, by_class: Tensor) -> Tensor:
        return (by_class * self.labels).sum(-1)

    def class_totals(self) -> Tensor:
        return (self.labels * self.weight.unsqueeze(-1)).sum(0)

    def true_log_p(self, class_weight: Tensor | None) -> Tensor:
        log_p = self._log_p()
        return self.at_labels(log_p if class_weight is None else log_p * class_weight)


def read_class_batch(
    logits: Values,
    labels: Values,
    weight: Values | None,
    classes: int,
    check_values: bool,
    smooths: bool = True,
) -> ClassBatch:
    """A bad index that is not checked gets a NaN weight, which makes the loss NaN.

    ``smooths`` prepares for label smoothing, which takes a few more passes over the logits.
    """
    score, label, row_weight = read_classes(
        logits, labels, weight, classes, None, check_values, torch.float32
    )
    score = at_least_float32(score)
    row_weight = None if row_weight is None else row_weight.to(score.dtype)
    if label.ndim == 2:
        return SoftBatch(score, label.to(score.dtype), row_weight)
    if check_values and is_readable(score):
        return IndexBatch(score, label.long(), row_weight, smooths)
    index = label.long().clamp(0, classes - 1)
    row_weight = score.new_ones(len(score)) if row_weight is None else row_weight
    return IndexBatch(score, index, row_weight.masked_fill(index != label, torch.nan), smooths)


def _floored(values: Tensor) -> Tensor:
    """At least ``-FARTHEST``. Unlike ``clamp``, it lets the gradient of a NaN through."""
    return torch.threshold(values, -FARTHEST, -FARTHEST)


class RowSummary(NamedTuple):
    gaps: Tensor  # (3, n): the other class's, the logsumexp of all but the top's, and the mean or 0
    top: Tensor
    other: Tensor


class _ForGradient(NamedTuple):
    odds: Tensor  # of the classes but the top one, against the runner-up
    allowed: Tensor | None  # which of those are not ruled out
    classes: Tensor | None  # how many classes are not, with the top one


def summarize_rows(logits: Tensor, labels: Tensor, with_mean: bool) -> RowSummary:
    """For ``(n, classes)`` logits in float32 or wider. The mean leaves out ruled-out classes."""
    if torch.compiler.is_compiling() or is_transformed():
        return _summarize(logits, labels, with_mean)[0]
    return RowSummary(*_OneNode.apply(logits, labels, with_mean))


def _summarize(logits: Tensor, labels: Tensor, with_mean: bool) -> tuple[RowSummary, _ForGradient]:
    best, top, others = find_top(logits)
    second, runner_up = others.detach().max(-1, keepdim=True)
    other = torch.where(top == labels.unsqueeze(-1), runner_up, labels.unsqueeze(-1))
    # With every other class at minus infinity, the top class comes up as its own runner-up.
    other_gap = (logits.gather(-1, other) - best).masked_fill(other == top, -torch.inf)

    allowed, count, mean_gap = None, None, torch.zeros_like(best)
    if with_mean:
        allowed = others > -RULED_OUT
        count = allowed.sum(-1, keepdim=True, dtype=torch.int32) + 1
        mean_gap = torch.threshold(others, -RULED_OUT, 0.0).sum(-1, keepdim=True) / count

    second = second.clamp(min=-FARTHEST)
    # Autograd needs the gaps as they were, and without it they may be overwritten.
    odds = exp_in_place(others - second if torch.is_grad_enabled() else others.sub_(second))
    gaps = torch.stack([other_gap, log_sum(odds, second), mean_gap]).squeeze(-1)
    return RowSummary(gaps, top.squeeze(-1), other.squeeze(-1)), _ForGradient(odds, allowed, count)


class _OneNode(torch.autograd.Function):
    """The gradient by hand, which builds one tensor of the logits' size rather than several.

    With autograd's, the layer and the loss take 1.2 to 1.9 times as long on wide or dense logits.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, labels: Tensor, with_mean: bool) -> tuple[Tensor, ...]:
        summary, kept = _summarize(logits, labels, with_mean)
        ctx.mark_non_differentiable(summary.top, summary.other)
        ctx.save_for_backward(logits, labels, summary.top, summary.other, *kept)
        return tuple(summary)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
        logits, labels, top, other, odds, allowed, count = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative
            gaps = _summarize(logits, labels, with_mean=allowed is not None)[0].gaps
            return torch.autograd.grad(gaps, logits, grad, create_graph=True)[0], None, None
        in_other, in_rest, in_mean = grad.unsqueeze(-1).unbind()
        slope = hardshrink(odds, LEAST_ODDS).mul_(in_rest / odds.sum(-1, keepdim=True))
        slope.nan_to_num_(0.0)  # of a masked row. An overflow comes back with the other class.
        if allowed is not None:
            slope.addcmul_(allowed, in_mean / count)
        slope.scatter_add_(-1, other.unsqueeze(-1), in_other)
        # Every gap falls as the top logit rises.
        slope.scatter_add_(-1, top.unsqueeze(-1), -slope.sum(-1, keepdim=True))
        return slope, None, None


class _Filed(NamedTuple):
    batch: ClassBatch
    sources: Sources
    versions: list[int | None]
    was_checked: bool


def share_batch(edge: Tensor, batch: ClassBatch, sources: Sources, was_checked: bool) -> None:
    """Let the decision and the loss reuse the batch that the layer has read.

    Rules and decisions are tuples with fixed fields, so the batch is filed under their edge, and
    lives as long as that tensor. Whoever finds none reads the batch again, which costs only time.
    """
    if not _may_share():
        return
    versions = _versions(sources)
    if None not in versions:
        _filed[edge] = _Filed(batch, sources, versions, was_checked)


def shared_batch(edge: Tensor, sources: Sources, needs_check: bool) -> ClassBatch | None:
    """The batch that was read from these very tensors, if nothing has written to them since."""
    filed: _Filed | None = _filed.get(edge) if _may_share() else None
    if filed is None or (needs_check and not filed.was_checked):
        return None
    are_same = all(given is source for given, source in zip(sources, filed.sources, strict=True))
    return filed.batch if are_same and _versions(sources) == filed.versions else None


def _may_share() -> bool:
    """A compiler finds repeated work by itself."""
    return torch.is_grad_enabled() and not (torch.compiler.is_compiling() or is_transformed())


def _versions(sources: Sources) -> list[int | None]:
    return [version_of(source) for source in sources if source is not None]
