"""The door for many classes: logits and their labels become checked rows, once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_cutoff._input.arrays import (
    Values,
    as_floats,
    as_tensor,
    require_class_order,
    require_same_order,
)
from torch_cutoff._input.labels import Unknown, check_classes, without_ignored
from torch_cutoff._input.rows import (
    find_class_dim,
    flatten,
    is_same_but_for_ones,
    read_class_dim,
    read_weight,
)
from torch_cutoff._runtime.tracing import is_readable, widest_float

SUREST_SCORE = 1e15  # its square is still finite in float32


def has_many_classes(scores: Values, labels: Values) -> bool:
    """Whether scores have a dimension of classes that the labels lack."""
    return has_class_dimension(as_tensor(scores, "scores").shape, as_tensor(labels, "labels").shape)


def has_class_dimension(given: Sequence[int], wanted: Sequence[int]) -> bool:
    """The same, from the shapes of the scores and of the labels."""
    if len(given) < 2 or len(given) < len(wanted) or is_same_but_for_ones(given, wanted):
        return False
    if len(given) > len(wanted):
        return True
    return any(size > 1 and its == 1 for size, its in zip(given[1:], wanted[1:], strict=True))


def read_classes(
    logits: Values,
    labels: Values,
    weight: Values | None,
    classes: int | None,
    class_dim: int | None,
    check_values: bool = True,
    mask_dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """``(n, classes)`` logits, indices or rows of shares, and weights.

    A masked row gets a harmless label. Its logits stay as they are, and may hold anything.
    """
    require_same_order(scores=logits, labels=labels, weight=weight)
    require_class_order(logits, "scores")
    score = as_floats(logits, "scores")
    if classes is None:
        classes = score.shape[read_class_dim(class_dim, score.ndim)]
    dim = find_class_dim(score.shape, classes, class_dim)
    score, label, row_weight = flatten(score, labels, weight, dim)
    if label.ndim == 1 and label.dtype == torch.bool and classes > 2:
        raise ValueError(
            f"labels tell two classes apart, but the logits have {classes}. Pass class indices, "
            "or one score for each row, such as logits.log_softmax(1)[:, positive_class]."
        )
    check_values = check_values and is_readable(score)
    if row_weight is not None:
        row_weight = read_weight(row_weight, score.select(1, 0), check_values)
    if label.ndim == 1:
        dtype = mask_dtype or widest_float(score.device)
        row_weight = without_ignored(label, row_weight, dtype, check_values)
    if row_weight is not None:
        masked = row_weight == 0
        if label.ndim == 1:
            label = label.masked_fill(masked, 0)
        else:
            label = label.masked_fill(masked.unsqueeze(-1), 1 / classes)
    if check_values and label.ndim == 1:
        check_classes(label, classes)
    elif check_values:
        _check_shares(label)
    return score, label, row_weight


def read_hard_classes(
    logits: Values,
    labels: Values,
    weight: Values | None = None,
    classes: int | None = None,
    class_dim: int | None = None,
    unknown: Unknown | None = None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """The same for class indices only, and with the logits of masked rows at 0."""
    if unknown is not None:
        return _read_with_unknown(logits, labels, weight, classes, class_dim, unknown)
    score, label, row_weight = read_classes(logits, labels, weight, classes, class_dim)
    if label.ndim == 2:
        raise ValueError("Soft labels can only train: pass each row's class index.")
    return without_masked(score, row_weight), label.long(), row_weight


def _read_with_unknown(
    logits: Values,
    labels: Values,
    weight: Values | None,
    classes: int | None,
    class_dim: int | None,
    unknown: Unknown,
) -> tuple[Tensor, Tensor, Tensor | None]:
    require_same_order(scores=logits, labels=labels, weight=weight)
    score = as_floats(logits, "scores")
    classes = classes or score.shape[read_class_dim(class_dim, score.ndim)]
    label = as_tensor(labels, "labels", score.device)
    is_unknown = unknown.find(label, classes)
    known = label.masked_fill(is_unknown, 0)
    score, label, row_weight = read_hard_classes(logits, known, weight, classes, class_dim)
    return score, label.masked_fill(is_unknown.flatten(), classes), row_weight


def score_of_pair(negative: Tensor, positive: Tensor) -> Tensor:
    """Two logits' difference. It stays finite if one is ruled out, but not if one overflows."""
    score, limit = positive - negative, min(SUREST_SCORE, torch.finfo(positive.dtype).max)
    is_bounded = torch.maximum(negative, positive) < torch.inf
    return torch.where(is_bounded, score.clamp(-limit, limit), score)


def without_masked(logits: Tensor, weight: Tensor | None) -> Tensor:
    return logits if weight is None else logits.masked_fill((weight == 0).unsqueeze(-1), 0)


def adds_up_to_one(shares: Tensor, dim: int) -> bool:
    adds_up = (shares.sum(dim) - 1).abs() < 0.02  # half precision is no closer
    return bool((shares >= 0).all() and adds_up.all())


def _check_shares(labels: Tensor) -> None:
    if not adds_up_to_one(labels, -1):
        raise ValueError(
            "Soft labels must be shares of the classes that add up to 1 in each row. Divide a part "
            "of them by its sum. To leave a row out, give it a weight of 0."
        )
