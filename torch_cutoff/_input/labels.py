"""What labels mean: hard, soft, ignored, named, or one of many classes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_names, count, fast_view

IGNORE = -100  # as torch's ignore_index


def without_ignored(
    labels: Tensor, weight: Tensor | None, dtype: torch.dtype, check_values: bool
) -> Tensor | None:
    """The weights, with 0 where a row is ignored."""
    if not labels.dtype.is_signed or (check_values and not count(fast_view(labels) == IGNORE)):
        return weight
    kept = labels != IGNORE
    return kept.to(dtype) if weight is None else weight * kept


def read_binary(labels: Tensor, check_values: bool, soft: bool) -> Tensor:
    """Bool labels, or with ``soft`` each row's share of the positive class where it may be one."""
    if labels.dtype == torch.bool:
        return labels
    soft = soft and labels.is_floating_point()
    if not check_values:
        return labels.clamp(0, 1) if soft else labels == 1
    view = fast_view(labels)
    positive = view == 1
    others = labels.numel() - count(positive)
    if count(view == 0) == others or (labels.is_signed() and count(view == -1) == others):
        return torch.from_numpy(positive) if type(positive) is np.ndarray else positive
    if soft and count((view >= 0) & (view <= 1)) == labels.numel():
        return labels
    raise ValueError(
        "labels must be bool, {0, 1} or {-1, +1}, got values such as "
        f"{labels.unique()[:6].tolist()}. {_advice(labels)}"
    )


def are_valid(labels: Tensor) -> Tensor:
    """Which binary labels are allowed, without reading them: -1 and +1, or else 0 to 1."""
    is_share = labels.clamp(0, 1) == labels
    return torch.where(labels.amin() < 0, labels.abs() == 1, is_share)


def check_classes(labels: Tensor, classes: int) -> None:
    bad = labels.long().clamp(0, classes - 1) != labels
    if bad.any():
        raise ValueError(
            f"labels must be class indices from 0 to {classes - 1}, or {IGNORE} to ignore a row, "
            f"got values such as {labels[bad].unique()[:6].tolist()}. To calibrate or evaluate "
            "on rows of no known class, name their label with unknown_label=."
        )


def name_positive(labels: Values, pos_label: Any) -> Values:
    """Labels of two named classes as bools. Without a ``pos_label`` they stay as they are."""
    if pos_label is None:
        _require_no_names(labels)
        return labels
    names = as_names(labels)
    distinct = set(names.ravel().tolist())
    if any(name is None or str(name) in ("nan", "<NA>") for name in distinct):
        raise ValueError("labels has missing values. Drop those rows.")
    if len(distinct - {IGNORE}) > 2 or pos_label not in distinct:
        raise ValueError(
            f"pos_label must be one of two classes, got {pos_label!r} for labels such as "
            f"{sorted(distinct, key=str)[:6]}."
        )
    if IGNORE in distinct:
        return np.where(names == IGNORE, IGNORE, names == pos_label)
    return names == pos_label


def _require_no_names(labels: Any) -> None:
    names = np.empty(0) if isinstance(labels, Tensor) else np.asarray(labels).ravel()
    if names.size and isinstance(names[0], str) and len(set(names.tolist())) <= 2:
        raise TypeError(
            f"labels must be numbers, got names such as {str(names[0])!r}. Say which class is "
            "positive with pos_label=."
        )


def _advice(labels: Tensor) -> str:
    values = set(labels.unique().tolist())
    if labels.isnan().any() or values == {-1, 0, 1}:
        return f"Some rows seem to have no label: drop them, or label them {IGNORE}."
    if any(value % 1 for value in values):
        return "Soft labels can only train: pass each row's class, not a probability."
    if len(values) <= 2:
        return "Pass `labels == positive_class`, on a tensor or an array."
    return "For more than two classes, pass (n, classes) logits, and give a model num_classes."
