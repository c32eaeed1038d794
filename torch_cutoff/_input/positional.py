"""A model's second and third arguments are labels and weights, never the scorer's inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torch_cutoff._input.dense import is_same_but_for_ones

KEYWORD_REMEDY = (
    "A model takes (inputs, labels, weight). Pass another input of the scorer by keyword, as in "
    'model(input_ids, attention_mask=mask), and to calibrate in a dict batch with "labels".'
)


def require_shape(name: str, values: Any, shapes: Sequence[tuple[int, ...]]) -> None:
    """Dimensions of size 1 do not count."""
    if values is None:
        return
    try:
        found = tuple(values.shape if isinstance(values, Tensor) else np.shape(values))
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. {KEYWORD_REMEDY}") from error
    for shape in shapes:
        if is_same_but_for_ones(found, shape):
            return
    raise ValueError(
        f"{name} and scores must match in shape: expected {shapes[0]}, got {found}. "
        f"{KEYWORD_REMEDY}"
    )
