"""Rows of a class that the scorer does not know. Any answer on such a row is wrong.

Once labels are read, those rows have the index after the last class, which no guess can equal.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_names
from torch_cutoff._input.columns import plain_name
from torch_cutoff._input.labels import IGNORE, name_positive

NEEDS_CLASSES = (
    "unknown_label needs a logit for each class, got one score for each label. For two classes, "
    "pass (n, 2) logits, such as torch.stack([0 * scores, scores], 1), or give a model "
    "num_classes=2."
)


class Unknown(NamedTuple):
    label: Any  # as the user gave it
    code: Any  # what stands for it, once named labels have become numbers

    def find(self, labels: Tensor, classes: int) -> Tensor:
        """The mask of the unknown rows."""
        if type(self.code) is not int:
            raise TypeError(
                f"unknown_label must be a whole number, as the labels are, got {self.label!r}."
            )
        if 0 <= self.code < classes:
            raise ValueError(
                f"unknown_label={self.label} is one of the {classes} classes. Give unknown rows a "
                "label of their own, such as -1."
            )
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


def number_labels(labels: Any, pos_label: Any, unknown_label: Any) -> tuple[Values, Unknown | None]:
    """As ``name_positive``, for labels that may also be unknown."""
    unknown = read_unknown(unknown_label)
    if unknown is None or pos_label is None:
        return name_positive(labels, pos_label), unknown
    if unknown.label == pos_label:
        raise ValueError(f"pos_label and unknown_label must differ, got {pos_label!r} for both.")
    names = as_names(labels)
    is_known = names != unknown.label
    numbers = np.full(names.shape, 2)
    numbers[is_known] = name_positive(names[is_known], pos_label)
    return torch.from_numpy(numbers), unknown._replace(code=2)
