"""Rows that belong together: a patient's samples, an image's pixels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.notices import warn


def read_identifiers(values: Any, size: int, keyword: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of a column, sorted, and each row's place among them."""
    names = as_names(values)
    if names.shape not in ((size,), (size, 1)):
        raise ValueError(f"{keyword} must hold a name for each of {size} rows, got {names.shape}.")
    try:
        distinct, codes = np.unique(names.ravel(), return_inverse=True)
    except TypeError as error:
        raise ValueError(
            f"{keyword} has missing or mixed values ({error}). Name every row."
        ) from error
    if (distinct != distinct).any():
        raise ValueError(f"{keyword} has missing values (NaN). Name every row.")
    return distinct, codes


def read_groups(groups: Any, size: int, least: int = 2) -> np.ndarray:
    """Each row's group, numbered from 0. Without groups, every row is its own."""
    if groups is None:
        return np.arange(size)
    distinct, codes = read_identifiers(groups, size, "groups")
    if len(distinct) < least:
        raise ValueError(f"groups must name at least two groups, got only {distinct.tolist()}.")
    return codes


def groups_of_rows(
    groups: Any, batches: Sequence[tuple[int, int]], least: int = 2
) -> np.ndarray | None:
    """Each row's group, for batches of so many items and rows. None if rows are independent.

    An item with several rows, such as an image, is a group, unless ``groups`` is False or names
    one for each item or each row. It must then name at least ``least``.
    """
    items, rows = map(sum, zip(*batches, strict=True))
    if groups is False or (groups is None and items == rows):
        return None
    rows_in_item = np.concatenate([np.full(n, size // max(n, 1)) for n, size in batches])
    dtype = np.int32 if rows < 2**31 else np.int64  # there may be tens of millions
    if groups is None:
        return np.arange(items, dtype=dtype).repeat(rows_in_item)
    names = as_names(groups)
    if items != rows and names.size == rows:
        return read_groups(names.ravel(), rows, least)
    return read_groups(names, items, least).astype(dtype).repeat(rows_in_item)


def are_named(groups: Any) -> bool:
    """Whether ``groups=`` holds identifiers, rather than None or False."""
    return groups is not None and groups is not False


def warn_if_groups_unused(groups: Any, target: Target) -> None:
    if are_named(groups) and target.confidence is None:
        warn(
            "groups has no effect without a confidence: the target is met on the rows, pooled. "
            "Add confidence=, or leave groups out."
        )
