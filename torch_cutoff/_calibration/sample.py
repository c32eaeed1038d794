"""One task's rows as NumPy arrays, for the work that needs no gradient.

There may be tens of millions. They are worked through a chunk at a time, so that no step needs
another array as long.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import at_least_float32, widest_float

PER_ROW = ("scores", "labels", "weight", "groups", "classes")

CHUNK = 1 << 17  # rows; their working arrays stay in the cache


@dataclass(frozen=True)
class Sample:
    """The unmasked rows of one task. ``dtype`` is the one that a band's edges must fit.

    With ``groups``, ``group_share`` is the weight of one row of each group: one over its size.
    To certify at a stated prevalence, ``classes`` is each row's true class, and ``class_weight``
    the weight of one unit of each class. ``seed`` is the user's, for drawing a pilot.
    """

    scores: np.ndarray
    labels: np.ndarray
    weight: np.ndarray | None
    dtype: torch.dtype
    groups: np.ndarray | None = None
    group_share: np.ndarray | None = None
    classes: np.ndarray | None = None
    class_weight: np.ndarray | None = None
    seed: int | None = None

    @property
    def is_plain(self) -> bool:
        """Whether its rows are independent draws, so that a count of errors is binomial."""
        return self.groups is None and self.classes is None

    @functools.cached_property
    def units(self) -> int:
        """How many groups there are, or without groups how many rows."""
        return len(self.scores) if self.groups is None else count_groups(self.groups)

    def take(self, rows: np.ndarray) -> "Sample":
        """The rows of a mask."""
        if rows.all():
            return self
        columns = {name: getattr(self, name) for name in PER_ROW}
        return replace(self, **{name: c[rows] for name, c in columns.items() if c is not None})

    def unit_classes(self) -> np.ndarray:
        """The true class of each row, or by their numbers of each group."""
        assert self.classes is not None
        return self.classes if self.groups is None else _per_group(self.classes, self.groups)

    def by_class(self) -> "Sample":
        """Rows that count once, in an order that does not depend on the one they came in."""
        if self.groups is not None:
            return self  # groups are put in order where they are drawn
        labels = np.arange(len(self.labels)) < len(self.sorted_classes[0])
        return Sample(np.concatenate(self.sorted_classes), labels, None, self.dtype, seed=self.seed)

    @functools.cached_property
    def sorted_classes(self) -> tuple[np.ndarray, np.ndarray]:
        """The positives' scores and the negatives', each ascending."""
        classes = self.scores.compress(self.labels), self.scores.compress(~self.labels)
        for scores in classes:
            scores.sort()
        return classes

    def in_order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Scores, labels and weights by rising score."""
        if self.weight is not None:
            order = self.scores.argsort()
            return self.scores[order], self.labels[order], self.weight[order]
        # Two plain sorts and a merge of their runs are far quicker than one argsort.
        runs = np.concatenate(self.sorted_classes)
        order = runs.argsort(kind="stable")
        return runs[order], order < len(self.sorted_classes[0]), None


def count_decisions(
    positives: np.ndarray, negatives: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How many rows of two sorted classes each band decides, and how many of them wrongly."""
    misses, cleared = (scores.searchsorted(lower) for scores in (positives, negatives))
    caught, alarms = (len(s) - s.searchsorted(upper, "right") for s in (positives, negatives))
    return misses + cleared + caught + alarms, misses + alarms


def samples(
    rows: Rows, groups: np.ndarray | None = None, target: Target | None = None
) -> Iterator[Sample]:
    """One sample for each task. Groups matter only to a target with a confidence."""
    all_scores, all_labels = at_least_float32(rows.scores).numpy(force=True), rows.labels.cpu()
    for task in np.ndindex(*all_scores.shape[:-1]):
        sample = Sample(all_scores[task], all_labels.numpy()[task], None, rows.scores.dtype, groups)
        if rows.weight is not None:
            weight = rows.weight[task].numpy(force=True).astype(np.float64)
            sample = replace(sample, weight=weight).take(weight > 0)
        yield as_units(sample, target)


def as_units(sample: Sample, target: Target | None) -> Sample:
    """For a target with a confidence, independent rows or groups. For any other, just rows."""
    if target is None or target.confidence is None:
        return replace(sample, groups=None)
    if sample.weight is not None and (sample.weight != 1).any():
        raise ValueError(
            "confidence needs rows that count once each, got a weight other than 0 or 1. "
            "Pass confidence=None, or leave out the weight, which in a batch is its third item."
        )
    share = None if sample.groups is None else 1 / group_sizes(sample.groups).clip(min=1)
    return replace(sample, weight=None, group_share=share, seed=target.seed)


def like_scores(values: Any, scores: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(values)).to(scores.dtype).to(scores.device)


def as_measure(values: Any, device: torch.device) -> Tensor:
    """Shares and counts, which half precision would blur."""
    return torch.from_numpy(np.asarray(values)).to(widest_float(device)).to(device)


def rounded(values: Any, dtype: torch.dtype) -> np.ndarray:
    """The nearest values that ``dtype`` holds. NumPy alone has no bfloat16."""
    return at_least_float32(torch.from_numpy(np.asarray(values)).to(dtype)).numpy()


def outside(ascending: np.ndarray, dtype: torch.dtype) -> list[float]:
    """The numbers that ``dtype`` holds just below the first score and just above the last."""
    ends = torch.from_numpy(ascending[[0, -1]]).to(dtype)
    return ends.nextafter(ends.new_tensor([-np.inf, np.inf])).tolist()


def chunks(size: int, step: int | None = None) -> list[slice]:
    step = step or CHUNK
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def count_values(values: np.ndarray, size: int) -> np.ndarray:
    """How often each whole number below ``size`` occurs. ``bincount`` would widen them all."""
    counts = np.zeros(size, np.int64)
    for chunk in chunks(len(values)):
        np.add.at(counts, values[chunk], 1)
    return counts


def group_sizes(groups: np.ndarray) -> np.ndarray:
    """The rows in each numbered group. Masks and splits may have left some empty."""
    return count_values(groups, int(groups.max()) + 1 if len(groups) else 0)


def _per_group(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The value of one row of each group, by the groups' numbers."""
    of_group = np.zeros(groups.max() + 1, values.dtype)
    of_group[groups] = values
    return of_group


def varies_within_groups(values: np.ndarray, groups: np.ndarray) -> bool:
    return bool((_per_group(values, groups)[groups] != values).any())


def count_groups(groups: np.ndarray) -> int:
    return int(np.count_nonzero(group_sizes(groups)))
