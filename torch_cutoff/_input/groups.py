"""Rows that belong together: a patient's samples, an image's pixels."""

import datetime
import enum
import functools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.columns import MISSING, plain_name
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
    """The distinct values of a column that has none missing, and each row's place among them."""
    distinct, codes = _distinct(as_names(values), size, keyword)
    if len(distinct) and _is_missing(distinct[-1]):
        raise ValueError(f"{keyword} has missing values, such as None or NaN. Name every row.")
    return distinct, codes


def _distinct(column: np.ndarray, size: int, keyword: str) -> tuple[np.ndarray, np.ndarray]:
    """Its values, sorted with any missing one last, and each row's place among them."""
    if column.shape not in ((size,), (size, 1)):
        raise ValueError(f"{keyword} must hold a name for each of {size} rows, got {column.shape}.")
    if column.dtype != object:
        return np.unique(column.ravel(), return_inverse=True)
    try:
        values = [value for value in dict.fromkeys(column.flat) if not _is_missing(value)]
    except TypeError as error:
        raise ValueError(f"{keyword} must hold one name for each row ({error}).") from error
    try:
        spellings = values = sorted(values)
    except TypeError:  # they are of several kinds, and then 1 and "1" are one name
        values.sort(key=repr)
        spellings = [_spelling(_name_of(value)) for value in values]
    one_of_each = dict(zip(spellings, values, strict=True))
    places = {spelling: place for place, spelling in enumerate(one_of_each)}
    place_of = dict(zip(values, map(places.get, spellings), strict=True))
    codes = np.fromiter((place_of.get(value, len(places)) for value in column.flat), np.int64)
    missing = [None] if len(places) in codes else []
    return np.fromiter([*one_of_each.values(), *missing], object), codes


def _is_missing(value: Any) -> bool:
    return value is None or (not isinstance(value, str) and str(value) in MISSING)


def _name_of(value: Any) -> Any:
    """A subgroup's name, whichever library's type held it. None if it is missing."""
    if _is_missing(value):
        return None
    if isinstance(value, enum.Enum) and isinstance(value, str | int):  # so it equals its value
        return plain_name(value.value)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | np.datetime64):
        return str(np.datetime_as_string(np.datetime64(value), "auto"))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(np.timedelta64(value).astype("timedelta64[us]").item())
    return plain_name(value)


def _spelling(name: Any) -> str:
    """What stays of a name in a text file, in float32, or where a gap turns a column to floats."""
    if not isinstance(name, str):
        return f"{name:.7g}" if name % 1 else str(int(name))
    if re.fullmatch(r"[-\d.,()\[\] ]+|.*\binf\b.*", name):  # a number, or a range from pandas.cut
        return re.sub(r"\.0(?![\d.])", "", name)
    return {"False": "0", "True": "1"}.get(name, name.removesuffix(" 00:00:00"))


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
    return Partition(tuple(map(_name_of, distinct)), codes)


def names_of_items(by: Any, items: int, known: Collection[Any]) -> Partition:
    """For new rows, with the names as ``known`` has them. A missing one is None.

    One name alone stands for all the rows.
    """
    column = _one_column(by)
    if column.ndim == 0:
        distinct, codes = column.reshape(1), np.zeros(items, np.int64)
    else:
        distinct, codes = _distinct(column, items, "by")
    spelled = functools.cache(lambda: _by_spelling(known))

    def as_known(value: Any) -> Any:
        name = _name_of(value)
        if name is None or name in known:
            return name
        printed = str(plain_name(value))  # as older certificates name an enum's member, or a time
        return spelled().get(_spelling(name), spelled().get(printed, name))

    return Partition(tuple(map(as_known, distinct)), codes)


def _by_spelling(names: Collection[Any]) -> dict[Any, Any]:
    """Those that no other is spelled like."""
    times = Counter(map(_spelling, names))
    return {_spelling(name): name for name in names if times[_spelling(name)] == 1}


def _one_column(by: Any) -> np.ndarray:
    names = as_names(by)
    if names.ndim == 2 and names.shape[1] > 1:
        raise ValueError(
            f"by must be one column, got shape {names.shape}. Join several into one name for each "
            'row, as in table.sex + ", " + table.site.'
        )
    return names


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
