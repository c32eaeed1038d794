"""Images and sequences, where every position is a row."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torch_cutoff._input.arrays import Values, as_tensor

LAST_DIMENSION_REMEDY = (
    " If the classes come last, pass logits.movedim(-1, 1); a model, calibrate, decide and "
    "risk_coverage_curve also take class_dim=-1."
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
