"""A training batch of many classes, in the terms that the layer and the loss ask for."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.class_rows import read_classes, without_masked
from torch_cutoff._input.rows import Rows
from torch_cutoff._logits.summary import summarize_rows
from torch_cutoff._rules.confidence import FARTHEST, class_margins, lesser_margin, top_margin
from torch_cutoff._runtime.tracing import at_least_float32, is_readable


class ClassBatch(ABC):
    """``(n, classes)`` logits in float32 or wider, and their labels. A weight of 0 masks a row."""

    def __init__(self, logits: Tensor, labels: Tensor, weight: Tensor | None) -> None:
        self.logits, self.labels, self._given_weight = logits, labels, weight
        self.weight = logits.new_ones(len(logits)) if weight is None else weight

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
    def true_log_p(self, class_weight: Tensor | None) -> Tensor:
        """The true class's log-probability, times its class weight."""

    def mean_log_p(self, class_weight: Tensor | None) -> Tensor:
        """The mean of the same, over the classes that are not ruled out."""
        log_p = self._log_p()
        allowed = log_p > -FARTHEST
        weighted = log_p if class_weight is None else log_p * class_weight
        return torch.where(allowed, weighted, 0.0).sum(-1) / allowed.sum(-1, dtype=torch.int32)

    def _log_p(self) -> Tensor:
        return _floored(without_masked(self.logits, self._given_weight).log_softmax(-1))


class IndexBatch(ClassBatch):
    """Labels are class indices, so everything follows from one summary of each row."""

    def __init__(self, logits: Tensor, labels: Tensor, weight: Tensor | None) -> None:
        super().__init__(logits, labels, weight)
        self._summary = summarize_rows(logits, labels)
        gaps = self._summary.gaps
        if weight is not None:
            gaps = gaps.masked_fill(weight == 0, 0)
        other_gap, rest_gap, self._mean_gap = gaps.unbind()
        self._top_margin = -rest_gap
        self._top_log_p = logsigmoid(self._top_margin)
        self._other_log_p = _floored(other_gap) + self._top_log_p
        self._other_margin = lesser_margin(self._other_log_p)
        self._is_wrong = self._summary.top != labels

    def top_margin(self) -> tuple[Tensor, Tensor]:
        return -self._summary.gaps.select(0, 1), self._summary.top

    def guesses(self) -> tuple[Tensor, Tensor]:
        return self._top_margin, self._is_wrong

    def rivals(self) -> Rows:
        margins = torch.where(self._is_wrong, self._top_margin, self._other_margin)
        classes = torch.where(self._is_wrong, self._summary.top, self._summary.other)
        return Rows(margins, classes, self.weight)

    def true_margins(self, edge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        margins = torch.where(self._is_wrong, self._other_margin, self._top_margin)
        return margins, self.at_labels(edge), self.weight

    def at_labels(self, by_class: Tensor) -> Tensor:
        return by_class.gather(0, self.labels)

    def true_log_p(self, class_weight: Tensor | None) -> Tensor:
        log_p = torch.where(self._is_wrong, _floored(self._other_log_p), self._top_log_p)
        return log_p if class_weight is None else log_p * self.at_labels(class_weight)

    def mean_log_p(self, class_weight: Tensor | None) -> Tensor:
        if class_weight is not None:
            return super().mean_log_p(class_weight)
        return self._mean_gap + self._top_log_p


class SoftBatch(ClassBatch):
    """Labels are shares of the classes, so every class's margin counts."""

    def __init__(self, logits: Tensor, labels: Tensor, weight: Tensor | None) -> None:
        super().__init__(logits, labels, weight)
        self._margins = class_margins(without_masked(logits, weight))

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

    def true_log_p(self, class_weight: Tensor | None) -> Tensor:
        log_p = self._log_p()
        return self.at_labels(log_p if class_weight is None else log_p * class_weight)


def read_class_batch(
    logits: Values, labels: Values, weight: Values | None, classes: int, check_values: bool
) -> ClassBatch:
    """A bad index that is not checked gets a NaN weight, which makes the loss NaN."""
    score, label, row_weight = read_classes(
        logits, labels, weight, classes, None, check_values, torch.float32
    )
    score = at_least_float32(score)
    row_weight = None if row_weight is None else row_weight.to(score.dtype)
    if label.ndim == 2:
        return SoftBatch(score, label.to(score.dtype), row_weight)
    if check_values and is_readable(score):
        return IndexBatch(score, label.long(), row_weight)
    index = label.long().clamp(0, classes - 1)
    row_weight = score.new_ones(len(score)) if row_weight is None else row_weight
    return IndexBatch(score, index, row_weight.masked_fill(index != label, torch.nan))


def _floored(values: Tensor) -> Tensor:
    """At least ``-FARTHEST``. Unlike ``clamp``, it lets the gradient of a NaN through."""
    return torch.threshold(values, -FARTHEST, -FARTHEST)
