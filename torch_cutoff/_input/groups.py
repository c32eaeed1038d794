"""Rows that belong together: a patient's samples, an image's pixels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.columns import plain_name
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.notices import warn

MOST_SUBGROUPS = 1000
MAY_MEAN_BY = (
    "groups= is for rows that belong together, as a patient's samples do, and needs many groups. "
    "For a promise that holds within each site, age group or other subgroup, pass by= instead."
)


class Partition(NamedTuple):
    """The subgroups' names, and each row's place among them."""

    names: tuple[Any, ...]
    codes: np.ndarray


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
        raise ValueError(
            f"groups must name at least two groups, got only {distinct.tolist()}. {MAY_MEAN_BY}"
        )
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
    rows_in_item = _rows_in_items(batches)
    dtype = np.int32 if rows < 2**31 else np.int64  # there may be tens of millions
    if groups is None:
        return np.arange(items, dtype=dtype).repeat(rows_in_item)
    names = as_names(groups)
    if items != rows and names.size == rows:
        return read_groups(names.ravel(), rows, least)
    return read_groups(names, items, least).astype(dtype).repeat(rows_in_item)


def read_subgroups(by: Any, batches: Sequence[tuple[int, int]]) -> Partition:
    """For batches of so many items and rows. An item's rows all lie in its subgroup."""
    if isinstance(by, str):
        raise TypeError(f"by must be a column or a list of names, got the one name {by!r}.")
    items, rows = map(sum, zip(*batches, strict=True))
    distinct, codes = read_identifiers(_one_column(by), items, "by")
    if len(distinct) > MOST_SUBGROUPS:
        raise ValueError(
            f"by may name at most {MOST_SUBGROUPS:,} subgroups, got {len(distinct):,}. Cut a "
            "continuous column into ranges. For rows that merely belong together, pass groups=."
        )
    codes = codes if items == rows else codes.repeat(_rows_in_items(batches))
    return Partition(tuple(map(plain_name, distinct.tolist())), codes)


def names_of_items(by: Any, items: int) -> Partition:
    """For new rows, whose subgroup may be missing. One name alone stands for them all."""
    given = _one_column(by)
    if given.ndim == 0:
        return Partition((plain_name(given.item()),), np.zeros(items, np.int64))
    if given.shape not in ((items,), (items, 1)):
        raise ValueError(f"by must hold a name for each of {items} rows, got {given.shape}.")
    if given.dtype != object:
        distinct, codes = np.unique(given.ravel(), return_inverse=True)
        return Partition(tuple(map(plain_name, distinct.tolist())), codes)
    place: dict[Any, int] = {}
    places = [place.setdefault(plain_name(name), len(place)) for name in given.ravel()]
    return Partition(tuple(place), np.array(places, np.int64))


def _one_column(by: Any) -> np.ndarray:
    names = as_names(by)
    if names.ndim == 2 and names.shape[1] > 1:
        raise ValueError(
            f"by must be one column, got shape {names.shape}. Join several into one name for each "
            'row, as in table.sex + ", " + table.site.'
        )
    return np.datetime_as_string(names, "auto") if names.dtype.kind == "M" else names


def _rows_in_items(batches: Sequence[tuple[int, int]]) -> np.ndarray:
    return np.concatenate([np.full(items, rows // max(items, 1)) for items, rows in batches])


def are_named(groups: Any) -> bool:
    """Whether ``groups=`` holds identifiers, rather than None or False."""
    return groups is not None and groups is not False


def warn_if_groups_unused(groups: Any, target: Target) -> None:
    if are_named(groups) and target.confidence is None:
        warn(
            "groups has no effect without a confidence: the target is met on the rows, pooled. "
            "Add confidence=, or leave groups out. To meet it in each subgroup, certify with by=."
        )
