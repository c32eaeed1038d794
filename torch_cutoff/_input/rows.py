"""The door for two classes: user input becomes checked rows, once.

Images and sequences are flattened first, so that every position is a row. Under
``torch.distributed``, the rows of all processes can then be joined into one batch.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import (
    Values,
    as_floats,
    as_tensor,
    fast_view,
    is_finite,
    require_same_order,
    take_rows,
)
from torch_cutoff._input.labels import are_valid, read_binary, without_ignored
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.tracing import at_least_float32, is_readable, widest_float

LAST_DIMENSION_REMEDY = (
    " If the classes come last, pass logits.movedim(-1, 1); a model, calibrate, decide and "
    "risk_coverage_curve also take class_dim=-1."
)

FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
NO_WEIGHT = -1


class OneClassError(ValueError):
    """A task's rows are all positive, or all negative."""


class Batch(NamedTuple):
    """Scores, with the labels and weights as the user gave them."""

    scores: Tensor
    dim: int | None  # of the scores' classes or tasks, if there are any
    labels: Any
    weight: Any
    hidden: Tensor | None = None  # the scorer's features, with a row for each flat row of scores


class Rows(NamedTuple):
    """Floating scores, labels and weights, all ``(n,)`` or all ``(tasks, n)``.

    Rows run along the last dimension, where solvers sort and sum. A masked row has score 0.
    Labels are bool, or in training each row's share of the class.
    """

    scores: Tensor
    labels: Tensor
    weight: Tensor | None = None

    def count_tasks(self) -> int:  # torch 2.9 cannot compile a tuple's property
        return len(self.scores) if self.scores.ndim > 1 else 1

    def of_task(self, task: int) -> "Rows":
        weight = None if self.weight is None else self.weight[task]
        return Rows(self.scores[task], self.labels[task], weight)

    def take(self, mask: np.ndarray) -> "Rows":
        return Rows._make(take_rows(self, mask, self.scores.device))

    def widened(self) -> "Rows":
        """With scores of at least float32, which is what solvers and the loss compute in."""
        return Rows(at_least_float32(self.scores), self.labels, self.weight)


def read_rows(
    scores: Values,
    labels: Values,
    weight: Values | None = None,
    *,
    check_values: bool = True,
    soft: bool = False,
    poison: bool = False,
) -> Rows:
    """Rows of a batch: they may be none, of one class, or overflowed.

    Labels that are not read cannot raise. With ``poison``, bad ones become NaN instead.
    """
    require_same_order(scores=scores, labels=labels, weight=weight)
    score = as_floats(scores, "scores")
    label = as_tensor(labels, "labels", score.device)
    if score.ndim > 2 and label.ndim > 1:
        score, label, weight = flatten(score, label, weight, None)
    score, label = as_columns(score, "scores"), as_columns(label, "labels")
    if score.shape != label.shape:
        raise ValueError(
            f"scores and labels must match in shape, got {tuple(score.shape)} and "
            f"{tuple(label.shape)}. Pass one score and one label for each row and task; for "
            "two-class logits, pass logits[:, 1] - logits[:, 0]."
        )
    check_values = check_values and is_readable(score)
    dtype = torch.float64 if score.dtype == torch.float64 else torch.float32
    if soft and isinstance(weight, Tensor) and weight.dtype == torch.bool:
        weight = weight.to(dtype)  # in training, a mask need not take the widest float
    row_weight = None if weight is None else read_weight(weight, score, check_values)
    weight_dtype = dtype if soft else widest_float(score.device)
    row_weight = without_ignored(label, row_weight, weight_dtype, check_values)
    masked = None if row_weight is None else row_weight == 0
    if masked is not None:
        score = score.masked_fill(masked, 0)
        label = label if label.dtype == torch.bool else label.masked_fill(masked, 1)
    positive = read_binary(label, check_values, soft)
    if poison and not check_values and label.dtype != torch.bool and label.numel():
        positive = torch.where(are_valid(label), positive.to(dtype), torch.nan)
    positive = positive.to(dtype) if positive.is_floating_point() else positive
    if score.ndim == 1:
        return Rows(score, positive, row_weight)
    return Rows(score.T, positive.T, None if row_weight is None else row_weight.T)


def read_weight(weight: Values, scores: Tensor, check_values: bool) -> Tensor:
    values = at_least_float32(as_columns(as_floats(weight, "weight", scores.device), "weight"))
    if values.shape not in (scores.shape, scores.shape[:1]):
        raise ValueError(
            f"weight must have one value for each row, or for each row and task, got shape "
            f"{tuple(values.shape)} for scores of shape {tuple(scores.shape)}."
        )
    if check_values and values.numel() > 0:
        require_finite(values, "weight")
        if (least := float(values.detach().min())) < 0:
            raise ValueError(f"weight must not be negative, got {least}. Use 0 to mask a row.")
    return values if values.ndim == scores.ndim else values.unsqueeze(1).expand_as(scores)


def as_columns(tensor: Tensor, name: str) -> Tensor:
    """``(n,)`` for one task, ``(n, tasks)`` for several."""
    if tensor.ndim == 1:
        return tensor
    if tensor.ndim != 2 or tensor.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (n,), (n, 1) or (n, tasks), got {tuple(tensor.shape)}. "
            "Put the rows along dimension 0."
        )
    return tensor.squeeze(1) if tensor.shape[1] == 1 else tensor


def read_sample(
    scores: Values, labels: Values, weight: Values | None = None, *, check_values: bool = True
) -> Rows:
    """Rows that define a band: finite scores and both classes, in every task."""
    rows = read_rows(scores, labels, weight, check_values=check_values)
    check_sample(rows, check_values)
    return rows


def check_sample(rows: Rows, check_values: bool = True) -> None:
    require_rows(rows.scores)
    if not (check_values and is_readable(rows.scores)):
        return
    require_finite(rows.scores, "scores")
    labels = fast_view(rows.labels)
    for name, members in (("positive", labels), ("negative", ~labels)):
        found = (members if rows.weight is None else members & (fast_view(rows.weight) > 0)).any(-1)
        if not found.all():
            weighted = "" if rows.weight is None else " with weight above 0"
            place = f" in task {found.tolist().index(False)}" if labels.ndim > 1 else ""
            raise OneClassError(
                f"labels must hold both classes, got no {name} row{weighted}{place}. "
                "A single class defines no band: pass more rows, or stratify the split."
            )


def require_rows(scores: Tensor) -> None:
    if scores.shape[-1] == 0:
        raise ValueError("scores has no rows: it is empty, or all masked. Pass at least one row.")


def require_one_task(scores: Tensor, caller: str) -> None:
    if scores.ndim > 1:
        raise ValueError(
            f"{caller} takes scores of one task, got {scores.shape[0]} tasks. "
            "Call it on each column."
        )


def require_finite(values: Tensor, name: str) -> None:
    if not is_finite(values):
        raise ValueError(
            f"{name} must be finite, got {int((~values.isfinite()).sum())} NaN or infinite "
            f"among {values.numel()}. Repair those rows or drop them."
        )


def read_class_dim(class_dim: int | None, ndim: int) -> int:
    """Dimension 1 unless another is named, as in ``cross_entropy``."""
    if class_dim is None:
        return 1
    if ndim == 2 and class_dim > 0:  # as for a dense model that is given flat rows
        return 1
    if class_dim == 0 or not -ndim < class_dim < ndim:
        raise ValueError(
            f"class_dim must name a dimension after the rows', got {class_dim} for logits of "
            f"{ndim} dimension(s). Put the rows along dimension 0, and pass class_dim=1 or -1."
        )
    return class_dim % ndim


def find_class_dim(shape: Sequence[int], classes: int, class_dim: int | None) -> int:
    """The dimension that holds so many classes."""
    dim = read_class_dim(class_dim, len(shape))
    if len(shape) < 2 or shape[dim] != classes:
        remedy = LAST_DIMENSION_REMEDY if len(shape) > 2 else ""
        raise ValueError(
            f"Expected {classes} columns along dimension {dim}, got shape {tuple(shape)}.{remedy}"
        )
    if class_dim is None and len(shape) > 2 and all(size == classes for size in shape[1:]):
        raise ValueError(
            f"Shape {tuple(shape)} could hold its {classes} classes along dimension 1, as images "
            "do, or along the last, as tokens do. Pass class_dim=1 or class_dim=-1, or where "
            f"there is no such option, logits of shape (n, {classes})."
        )
    return dim


def is_dense(scores: Tensor, dim: int | None) -> bool:
    return scores.ndim > (1 if dim is None else 2)


def as_rows(scores: Tensor, labels: Any, weight: Any, dim: int | None) -> tuple[Tensor, Any, Any]:
    """Flatten a dense batch. Any other keeps its types, such as a pandas index."""
    if labels is None or not is_dense(scores, dim):
        return scores, labels, weight
    return flatten(scores, labels, weight, dim)


def flatten(
    scores: Tensor, labels: Values, weight: Values | None, dim: int | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """One row for each position. ``dim`` holds the classes or tasks, if there are any."""
    flat_labels = flat_like(scores, labels, "labels", dim)
    flat_weight = None if weight is None else flat_like(scores, weight, "weight", dim)
    return flat_scores(scores, dim), flat_labels, flat_weight


def flat_scores(scores: Tensor, dim: int | None) -> Tensor:
    return scores.flatten() if dim is None else scores.movedim(dim, -1).flatten(0, -2)


def flat_like(scores: Tensor, values: Values, name: str, dim: int | None) -> Tensor:
    """Values for each score or each position, in the order of the flat scores."""
    tensor = as_tensor(values, name, scores.device)
    positions = [size for place, size in enumerate(scores.shape) if place != dim]
    if dim is not None and tensor.shape == scores.shape:
        return flat_scores(tensor, dim)
    if name == "weight" and tensor.shape == scores.shape[:1]:  # one for each image or sequence
        return tensor.view(-1, *[1] * (len(positions) - 1)).expand(positions).flatten()
    if not is_same_but_for_ones(tensor.shape, positions):
        remedy = LAST_DIMENSION_REMEDY if dim == 1 and tensor.shape == scores.shape[:-1] else ""
        raise ValueError(
            f"{name} must have shape {tuple(positions)}, one for each position of scores of "
            f"shape {tuple(scores.shape)}, got {tuple(tensor.shape)}.{remedy}"
        )
    return tensor.flatten()


def is_same_but_for_ones(shape: Sequence[int], other: Sequence[int]) -> bool:
    return [size for size in shape if size != 1] == [size for size in other if size != 1]


def gather_rows(rows: Rows, sync: bool) -> Rows:
    """With ``sync``, every rank's rows in rank order. Gradients return to each row's rank."""
    if not distributed.is_shared(sync):
        return rows
    scores, labels, weight = rows
    weight_code = NO_WEIGHT if weight is None else FLOATS.index(weight.dtype)
    is_soft = labels.dtype != torch.bool
    header = [scores.shape[-1], FLOATS.index(scores.dtype), weight_code, is_soft]
    headers = distributed.stack_ranks(torch.tensor(header, device=scores.device))
    sizes, score_codes, weight_codes, are_soft = headers.T.tolist()
    if not any(sizes):
        return rows

    parts = scores, labels, torch.ones_like(scores) if weight is None else weight
    packed = torch.stack([part.to(widest_float(scores.device)) for part in parts])
    scores, labels, weight = distributed.join_shards(packed, sizes).unbind()
    # A rank with no rows has no say in the dtype.
    codes = [code for code, size in zip(score_codes, sizes, strict=True) if size]
    dtype = torch.promote_types(FLOATS[min(codes)], FLOATS[max(codes)])
    if any(are_soft):
        labels = labels.detach().to(torch.promote_types(dtype, torch.float32))
    else:
        labels = labels > 0
    if max(weight_codes) == NO_WEIGHT:
        return Rows(scores.to(dtype), labels)
    return Rows(scores.to(dtype), labels, weight.to(FLOATS[max(weight_codes)]))
