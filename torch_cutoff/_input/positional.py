"""A model's second and third arguments are labels and weights, never the scorer's inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_cutoff._input.classes import read_classes
from torch_cutoff._input.dense import as_rows, is_same_but_for_ones
from torch_cutoff._input.rows import read_rows

KEYWORD_REMEDY = (
    "A model takes (inputs, labels, weight). Pass another input of the scorer by keyword, as in "
    'model(input_ids, attention_mask=mask), and to calibrate in a dict batch with "labels".'
)


def require_fitting_shapes(
    scores: Tensor, dim: int | None, has_classes: bool, labels: Any, weight: Any
) -> None:
    """``dim`` holds the classes or the tasks, if there are any."""
    whole = tuple(scores.shape)
    positions = tuple(size for place, size in enumerate(whole) if place != dim)
    _require_shape("labels", labels, [positions, whole] if has_classes else [whole])
    _require_shape("weight", weight, [positions, whole, whole[:1]])


def require_fitting_values(
    scores: Tensor, dim: int | None, classes: int | None, labels: Any, weight: Any
) -> None:
    """Read the labels as training would. It waits for the device."""
    try:
        rows = as_rows(scores.detach(), labels, weight, dim)
        if classes is None:
            read_rows(*rows, soft=True)
        else:
            read_classes(*rows, classes, None)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{error} {KEYWORD_REMEDY}") from error


def _require_shape(name: str, values: Any, shapes: Sequence[tuple[int, ...]]) -> None:
    if values is None:
        return
    found = tuple(values.shape if isinstance(values, Tensor) else np.shape(values))
    for shape in shapes:
        if is_same_but_for_ones(found, shape):
            return
    raise ValueError(
        f"{name} and scores must match in shape: expected {shapes[0]}, got {found}. "
        f"{KEYWORD_REMEDY}"
    )
