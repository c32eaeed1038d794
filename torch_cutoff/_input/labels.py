"""What labels mean: hard, soft, ignored, named, or of a class that the scorer does not know.

Any answer on a row of an unknown class is wrong. Once labels are read, those rows have the index
after the last class, which no guess can equal.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_names, count, fast_view
from torch_cutoff._input.columns import Names, plain_name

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


def as_indices(labels: Any, classes: Names) -> Values:
    """Labels that are all names of classes become indices. Other numbers are indices already."""
    are_numbers = isinstance(labels, Tensor) or np.asarray(labels).dtype.kind in "biuf"
    if are_numbers and all(isinstance(name, str) for name in classes or ()):
        return labels
    given = as_names(labels)
    distinct = set(given.ravel().tolist())
    index = {IGNORE: IGNORE} | {name: place for place, name in enumerate(classes or ())}
    unknown = [name for name in distinct if plain_name(name) not in index]
    if not unknown:
        lookup = {name: index[plain_name(name)] for name in distinct}
        return np.vectorize(lookup.__getitem__, otypes=[np.int64])(given)
    if not any(isinstance(plain_name(name), str) for name in distinct):
        return labels
    if classes is None:
        raise TypeError(
            f"labels holds names such as {unknown[0]!r}, but nothing says which column is which "
            "class. Pass classes=, in the columns' order, or scores as a data frame."
        )
    raise ValueError(
        f"labels holds {sorted(map(str, unknown))[:6]}, which are not among the classes "
        f"{list(classes)[:12]}. Pass classes=, in the columns' order, or drop those rows."
    )


def as_indices_or_unknown(
    labels: Any, classes: Names, unknown: Unknown | None
) -> tuple[Values, Unknown | None]:
    """The same, for labels that may also be unknown."""
    if unknown is None or classes is None:
        return as_indices(labels, classes), unknown
    if unknown.label in classes:
        raise ValueError(
            f"unknown_label={unknown.label!r} is one of the classes. Give unknown rows a label of "
            "their own."
        )
    indices = as_indices(labels, (*classes, unknown.label))
    return indices, unknown if indices is labels else unknown._replace(code=len(classes))


def two_names(labels: Any, pos_label: Any, classes: Names, unknown_label: Any = None) -> Names:
    """The negative class's name and the positive's, if the rows or ``classes`` tell both."""
    if pos_label is None:
        return classes
    positive = plain_name(pos_label)
    known = classes or map(plain_name, set(as_names(labels).ravel().tolist()) - {IGNORE})
    others = [name for name in known if name not in (positive, unknown_label)]
    if classes is not None and len(others) != 1:
        raise ValueError(f"pos_label must be one of the classes {classes}, got {pos_label!r}.")
    return (others[0], positive) if len(others) == 1 else None
