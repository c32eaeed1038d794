"""What numeric labels mean: hard, soft, ignored, or of a class that the scorer does not know.

Any answer on a row of an unknown class is wrong. Once labels are read, those rows have the index
after the last class, which no guess can equal.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import count, fast_view
from torch_cutoff._input.columns import plain_name

IGNORE = -100  # as torch's ignore_index

NEEDS_CLASSES = (
    "unknown_label needs a logit for each class, got one score for each label. For two classes, "
    "pass (n, 2) logits, such as torch.stack([0 * scores, scores], 1), or give a model "
    "num_classes=2."
)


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


def _advice(labels: Tensor) -> str:
    values = set(labels.unique().tolist())
    if labels.isnan().any() or values == {-1, 0, 1}:
        return f"Some rows seem to have no label: drop them, or label them {IGNORE}."
    if any(value % 1 for value in values):
        return "Soft labels can only train: pass each row's class, not a probability."
    if len(values) <= 2:
        return "Pass `labels == positive_class`, on a tensor or an array."
    return "For more than two classes, pass (n, classes) logits, and give a model num_classes."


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


class Unknown(NamedTuple):
    label: Any  # as the user gave it
    code: Any  # what stands for it, once named labels have become numbers

    def require_apart_from(self, classes: int) -> None:
        if type(self.code) is not int:
            raise TypeError(
                f"unknown_label must be a whole number, as the labels are, got {self.label!r}."
            )
        if 0 <= self.code < classes:
            raise ValueError(
                f"unknown_label={self.label} is one of the {classes} classes. Give unknown rows a "
                "label of their own, such as -1."
            )

    def find(self, labels: Tensor, classes: int) -> Tensor:
        """The mask of the unknown rows."""
        self.require_apart_from(classes)
        return (labels if labels.is_floating_point() else labels.long()) == self.code


def read_unknown(label: Any) -> Unknown | None:
    if label is None:
        return None
    name = plain_name(label.item() if isinstance(label, Tensor) else label)
    if name == IGNORE:
        raise ValueError(
            f"The label {IGNORE} leaves a row out. Choose another unknown_label, such as -1."
        )
    return Unknown(name, name)
