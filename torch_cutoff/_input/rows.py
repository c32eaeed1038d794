"""The door: user input becomes checked rows, once."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, as_tensor, require_same_order
from torch_cutoff._runtime.tracing import at_least_float32, fast_view, is_readable


class Rows(NamedTuple):
    """Floating scores, bool labels and weights, all ``(n,)`` or all ``(tasks, n)``.

    Rows run along the last dimension, where solvers sort and sum. A masked row has score 0.
    """

    scores: Tensor
    labels: Tensor
    weight: Tensor | None = None

    def widened(self) -> "Rows":
        """With scores of at least float32, which is what solvers and the loss compute in."""
        return Rows(at_least_float32(self.scores), self.labels, self.weight)


def read_rows(
    scores: Values,
    labels: Values,
    weight: Values | None = None,
    *,
    check_values: bool = True,
    poison: bool = False,
) -> Rows:
    """Rows of a training batch: they may be none, of one class, or overflowed.

    Labels that are not read cannot raise. With ``poison``, bad ones make their scores NaN instead.
    """
    require_same_order(scores=scores, labels=labels, weight=weight)
    score = as_columns(as_floats(scores, "scores"), "scores")
    label = as_columns(as_tensor(labels, "labels", score.device), "labels")
    if score.shape != label.shape:
        raise ValueError(
            f"scores and labels must match in shape, got {tuple(score.shape)} and "
            f"{tuple(label.shape)}. Pass one score and one label for each row and task; for "
            "two-class logits, pass logits[:, 1] - logits[:, 0]."
        )
    check_values = check_values and is_readable(score)
    row_weight = None
    if weight is not None:
        row_weight = _read_weight(weight, score, check_values)
        masked = row_weight == 0
        score = score.masked_fill(masked, 0)
        label = label if label.dtype == torch.bool else label.masked_fill(masked, 1)
    positive = _read_labels(label, check_values)
    if poison and not check_values and label.dtype != torch.bool and label.numel():
        score = _poisoned(score, label, positive)
    if score.ndim == 1:
        return Rows(score, positive, row_weight)
    return Rows(score.T, positive.T, None if row_weight is None else row_weight.T)


def read_sample(
    scores: Values, labels: Values, weight: Values | None = None, *, check_values: bool = True
) -> Rows:
    """Rows that define a band: finite scores and both classes, in every task."""
    rows = read_rows(scores, labels, weight, check_values=check_values)
    check_sample(rows, check_values)
    return rows


def check_sample(rows: Rows, check_values: bool = True) -> None:
    require_rows(rows.scores)
    if check_values and is_readable(rows.scores) and not defines_band(rows):
        require_finite(rows.scores, "scores")
        _raise_for_missing_class(rows)


def has_both_classes(rows: Rows) -> Tensor:
    """For each task."""
    classes = torch.stack([rows.labels, rows.labels.logical_not()])
    return (classes if rows.weight is None else classes.logical_and(rows.weight)).any(-1).all(0)


def defines_band(rows: Rows) -> bool:
    """Whether every task has finite scores and both classes. It reads their values."""
    labels = fast_view(rows.labels)
    if rows.weight is None:
        has_both = labels.any(-1) > labels.all(-1)
    else:
        kept = fast_view(rows.weight) > 0
        has_both = (labels & kept).any(-1) & (labels < kept).any(-1)
    return _is_finite(rows.scores) and bool(has_both.all())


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


def require_rows(scores: Tensor) -> None:
    if scores.shape[-1] == 0:
        raise ValueError("scores has no rows: it is empty. Pass at least one row.")


def require_one_task(scores: Tensor, caller: str) -> None:
    if scores.ndim > 1:
        raise ValueError(
            f"{caller} takes scores of one task, got {scores.shape[0]} tasks. "
            "Call it on each column."
        )


def require_finite(values: Tensor, name: str) -> None:
    if not _is_finite(values):
        raise ValueError(
            f"{name} must be finite, got {int((~values.isfinite()).sum())} NaN or infinite "
            f"among {values.numel()}. Repair those rows or drop them."
        )


def _read_labels(labels: Tensor, check_values: bool) -> Tensor:
    if labels.dtype == torch.bool:
        return labels
    if not check_values:
        return labels == 1
    view = fast_view(labels)
    positive = view == 1
    others = labels.numel() - _count(positive)
    if _count(view == 0) != others and not (labels.is_signed() and _count(view == -1) == others):
        raise ValueError(
            "labels must be bool, {0, 1} or {-1, +1}, got values such as "
            f"{labels.unique()[:6].tolist()}. {_label_advice(labels)}"
        )
    return torch.from_numpy(positive) if type(positive) is np.ndarray else positive


def _poisoned(scores: Tensor, labels: Tensor, positive: Tensor) -> Tensor:
    negative = labels.amin().clamp(max=0).sign()
    return scores.masked_fill(negative.masked_fill(positive, 1) != labels, torch.nan)


def _label_advice(labels: Tensor) -> str:
    values = set(labels.nan_to_num(-100).unique().tolist())
    if -100 in values or values == {-1, 0, 1}:
        return "Some rows seem to have no label: drop them, or give them weight 0."
    if len(values) <= 2:
        return "Pass `labels == positive_class`."
    if any(value % 1 for value in values):
        return "Pass each row's class, not a probability or a score."
    return "These are more than two classes: choose the two to tell apart."


def _read_weight(weight: Values, scores: Tensor, check_values: bool) -> Tensor:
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


def _raise_for_missing_class(rows: Rows) -> None:
    task = int(has_both_classes(rows).int().argmin())
    positives = rows.labels if rows.weight is None else rows.labels & (rows.weight > 0)
    name = "negative" if torch.atleast_2d(positives)[task].any() else "positive"
    weighted = "" if rows.weight is None else " with weight above 0"
    place = f" in task {task}" if rows.labels.ndim > 1 else ""
    raise ValueError(
        f"labels must hold both classes, got no {name} row{weighted}{place}. "
        "A single class defines no band: pass more rows, or stratify the split."
    )


def _is_finite(values: Tensor) -> bool:
    view = fast_view(values)
    return (
        _count(np.isfinite(view) if type(view) is np.ndarray else view.isfinite()) == values.numel()
    )


def _count(mask: Any) -> int:
    return int(np.count_nonzero(mask) if type(mask) is np.ndarray else mask.count_nonzero())
