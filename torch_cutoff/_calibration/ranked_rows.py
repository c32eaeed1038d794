"""All that many-class calibration keeps of its rows, on the CPU. There may be tens of millions."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.sample import chunks, count_values
from torch_cutoff._input.scales import Survey
from torch_cutoff._rules.confidence import Custom, RankBy, features, top_margin

Ranking: TypeAlias = Literal["fitted", "softmax"] | RankBy
CACHED_LOGITS = 1 << 19  # a CPU describes so many at a time, so that they stay in its cache


class RankedRows:
    """The unmasked rows' confidences, top classes, labels and weights.

    Attributes:
        confidence: The margin or the user's own, until ``refit_confidence``.
        extras: The other numbers that describe each row, if a confidence is to be fitted.
        weight: None while every row counts once.
        counted: For all the rows that were added, which were not masked.
        pilot: With a confidence level, the mask of the rows that are set aside.
        fitted_on: The mask of the rows that a certified confidence learned from, if any did.
        gated: The mask of the rows that a gate turns away, if there is one.
        survey: What the logits were like, if they came from a loader.
    """

    def __init__(self, classes: int) -> None:
        self.classes = classes
        self.confidence = np.empty(0, np.float32)
        self.extras = np.empty((0, 0), np.float32)
        self.top = np.empty(0, np.min_scalar_type(classes))
        self.labels = np.empty_like(self.top)
        self.weight: np.ndarray | None = None
        self.counted = np.empty(0, bool)
        self.pilot: np.ndarray | None = None
        self.fitted_on: np.ndarray | None = None
        self.gated: np.ndarray | None = None
        self.survey = Survey()

    @torch.no_grad()
    def add(self, logits: Tensor, labels: Tensor, weight: Tensor | None, rank_by: Ranking) -> None:
        if not callable(rank_by) and rank_by not in ("fitted", "softmax"):
            raise ValueError(
                f'rank_by must be "fitted", "softmax" or a function of the logits, got {rank_by!r}.'
            )
        self.add_described(labels, weight, _describe(logits, rank_by))

    def add_described(
        self, labels: Tensor, weight: Tensor | None, described: tuple[Tensor, Tensor]
    ) -> None:
        """``described`` is ``(values, n)`` with the confidence first, and the top classes."""
        values, top = (part.numpy(force=True) for part in described)
        batch = RankedRows(self.classes)
        batch.counted = np.ones(len(top), bool) if weight is None else (weight > 0).cpu().numpy()
        kept = slice(None) if weight is None else batch.counted
        batch.confidence, batch.top = values[0, kept], top[kept].astype(self.top.dtype)
        batch.labels = labels.numpy(force=True)[kept].astype(self.top.dtype)
        if len(values) > 1:
            batch.extras = values[1:, kept].T
        if weight is not None and (weight[weight > 0] != 1).any():
            batch.weight = weight.numpy(force=True)[kept].astype(np.float64)
        if bad := np.count_nonzero(~np.isfinite(values[:, kept]).all(0)):
            raise ValueError(
                "logits must be finite or minus infinity, with a finite confidence, got "
                f"{bad} rows that are not. Repair or drop them."
            )
        self.extend(batch)

    def extend(self, other: "RankedRows") -> None:
        if self.weight is not None or other.weight is not None:
            self.weight = _appended(self.weight_or_ones(), other.weight_or_ones())
        if other.survey.rows:
            self.survey = self.survey.joined(other.survey)
        for name in ("confidence", "extras", "top", "labels", "counted"):
            setattr(self, name, _appended(getattr(self, name), getattr(other, name)))

    def take(self, mask: np.ndarray) -> "RankedRows":
        """Some of the rows that were added, once their confidence is final."""
        part, kept = RankedRows(self.classes), mask[self.counted]
        part.counted = self.counted[mask]
        for name in ("confidence", "top", "labels", "weight", "pilot", "fitted_on", "gated"):
            column = getattr(self, name)
            setattr(part, name, None if column is None else column[kept])
        return part

    def class_counts(self) -> np.ndarray:
        """The last count is that of the unknown rows."""
        return count_values(self.labels, self.classes + 1)

    def accepted(self, edge: Tensor) -> np.ndarray:
        above = self.confidence > edge.numpy(force=True)[self.top]
        return above if self.gated is None else above & ~self.gated

    def features_of(self, rows: np.ndarray | slice) -> np.ndarray:
        return np.column_stack([self.confidence[rows], self.extras[rows]])

    def in_canonical_order(self, chosen: np.ndarray | None = None) -> np.ndarray:
        """The indices of all rows, or of a mask's, by rising confidence.

        Ties go by the rows' other values, so that the order they came in plays no part.
        """
        if chosen is None:
            order = self.confidence.argsort()
        else:
            order = np.flatnonzero(chosen)[self.confidence[chosen].argsort()]
        ascending = self.confidence[order]
        start = 0
        for chunk in chunks(len(order)):  # each grows to the end of its last tie
            stop = int(ascending.searchsorted(ascending[chunk.stop - 1], "right"))
            self._break_ties(order[start:stop], ascending[start:stop])
            start = stop
        return order

    def refit_confidence(self, weigh: Callable[[Tensor, Tensor], Tensor] | None) -> None:
        """Rank by ``weigh(values, top)`` from now on, or as before, and let go of the extras."""
        if weigh is not None:
            for chunk in chunks(len(self.top)):
                values, top = self.features_of(chunk).T, self.top[chunk].astype(np.int64)
                fitted = weigh(torch.from_numpy(values), torch.from_numpy(top))
                self.confidence[chunk] = fitted.numpy()
        self.extras = self.extras[:0].copy()

    def _break_ties(self, order: np.ndarray, ascending: np.ndarray) -> None:
        equals_next = ascending[1:] == ascending[:-1]
        is_tied = np.r_[equals_next, False] | np.r_[False, equals_next]
        if not is_tied.any():
            return
        rows = order[is_tied]
        keys = [ascending[is_tied], self.top[rows], self.labels[rows]]
        if len(self.extras):
            # Every one counts: logits that differ only in their classes' order round differently.
            keys += list(self.extras[rows].T)
        order[is_tied] = rows[np.lexsort(keys[::-1])]

    def weight_or_ones(self) -> np.ndarray:
        return np.ones(len(self.top)) if self.weight is None else self.weight


def _describe(logits: Tensor, rank_by: Ranking) -> tuple[Tensor, Tensor]:
    rows_at_once = CACHED_LOGITS // logits.shape[1] if logits.is_cpu else len(logits)
    describe = features if rank_by == "fitted" else top_margin
    parts = [describe(part) for part in logits.split(max(rows_at_once, 1))]
    values, top = (torch.cat(column, -1) for column in zip(*parts, strict=True))
    if callable(rank_by):
        values = Custom(rank_by).of(logits, like=values)
    return torch.atleast_2d(values), top


def _appended(array: np.ndarray, more: np.ndarray) -> np.ndarray:
    """It grows in place. Joining a list of batches at the end would need twice the memory."""
    if not len(more):
        return array
    array = array.astype(np.promote_types(array.dtype, more.dtype), copy=False)
    if not array.flags.owndata:
        array = array.copy()
    size = len(array)
    array.resize((size + len(more), *more.shape[1:]), refcheck=False)
    array[size:] = more
    return array
