"""The columns of the scores, which are tasks or classes: their names, and a value for each."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

# One number for each column: in their order, or by their names or indices.
Several: TypeAlias = Sequence[float] | Mapping[Any, float] | np.ndarray | Tensor
Names: TypeAlias = tuple[Any, ...] | None

MISSING = ("nan", "<NA>", "NaT")  # how a missing value prints


def is_arrow_table(values: Any) -> bool:
    """Its ``columns`` are its values, not their names. A pandas frame answers to any column's."""
    return hasattr(type(values), "column_names") and hasattr(type(values), "schema")


def frame_columns(values: Any) -> list[Any]:
    """The names in a frame of pandas, polars or pyarrow. Anything else has none."""
    if isinstance(values, Tensor):
        return []
    columns: Any = values.column_names if is_arrow_table(values) else getattr(values, "columns", ())
    return columns.tolist() if hasattr(columns, "tolist") else list(columns)


def column_names(*frames: Any) -> Names:
    """Those of the first data frame whose columns are not simply numbered from 0."""
    for frame in frames:
        names = tuple(map(plain_name, frame_columns(frame)))
        if names != tuple(range(len(names))):
            return names
    return None


def select_columns(frame: Any, wanted: Sequence[Any]) -> Any:
    """A frame of just these columns, in this order. None unless it has each of them once."""
    given = list(map(plain_name, frame_columns(frame)))
    if given == list(wanted):
        return frame
    times, place = Counter(given), {name: index for index, name in enumerate(given)}
    if any(times[name] != 1 for name in wanted):
        return None
    places = [place[name] for name in wanted]
    if is_arrow_table(frame):
        return frame.select(places)
    return frame.iloc[:, places] if hasattr(frame, "iloc") else frame[:, places]


def series_name(values: Any) -> Any:
    """That of a single column of a data frame, if it has one."""
    is_series = hasattr(values, "to_frame") and not hasattr(values, "columns")
    return plain_name(values.name) if is_series and values.name not in (None, "") else None


def plain_name(name: Any) -> Any:
    """A name that JSON can hold: text, or a finite number."""
    if type(name) is str:
        return name
    name = name.item() if isinstance(name, np.generic) else name
    is_number = isinstance(name, int | float) and math.isfinite(name)
    return name if is_number else str(name)


def read_names(classes: Any, count: int) -> Names:
    """``classes=``: names in order, or a mapping from indices to names such as ``id2label``."""
    if classes is None:
        return None
    if isinstance(classes, str | set | frozenset):
        raise TypeError(f"classes must list the names in order, got {classes!r}.")
    may_repeat = isinstance(classes, Mapping)  # ImageNet has two classes called "crane"
    if isinstance(classes, Mapping):
        by_index = {str(index): name for index, name in classes.items()}
        if by_index.keys() != set(map(str, range(len(by_index)))):
            raise ValueError("A dict of classes must map 0, 1, 2, ... to names, as id2label does.")
        classes = [by_index[str(index)] for index in range(len(by_index))]
    names = tuple(map(plain_name, classes.tolist() if hasattr(classes, "tolist") else classes))
    if len(names) != count:
        raise ValueError(f"classes must hold {count} names for these scores, got {len(names)}.")
    return names if may_repeat else require_distinct(names, "classes")


def names_of_columns(classes: Any, count: int, columns: Names) -> Names:
    """``classes=``, or else the frame's own."""
    names = read_names(classes, count) or columns
    if names and columns and names != columns and set(names) == set(columns):
        raise ValueError(
            "classes lists the frame's columns in another order. Leave out classes, or pass "
            "frame[classes]."
        )
    return names


def require_distinct(names: Names, what: str) -> Names:
    if names is not None and len(set(names)) < len(names):
        raise ValueError(f"{what} must have distinct names, got {list(names)[:12]}.")
    return names


def placeholder_names(count: int) -> tuple[str, ...]:
    """What a Hugging Face model's ``id2label`` holds if nobody named its classes."""
    return tuple(f"LABEL_{index}" for index in range(count))


def printable(name: Any) -> str:
    """Its text, with escapes for the bytes of a file's name that was not UTF-8."""
    return str(name).encode(errors="backslashreplace").decode()


def name_of(column: int, names: Names) -> str:
    return str(column) if names is None else repr(names[column])


def list_of(columns: Iterable[int], names: Names) -> str:
    return ", ".join(name_of(column, names) for column in columns)


def is_several(value: Any) -> bool:
    if isinstance(value, np.ndarray | Tensor):
        return value.ndim == 1 and len(value) != 1
    return isinstance(value, Mapping | list | tuple) or hasattr(value, "iloc")


def read_several(
    value: Any, read_one: Callable[[Any], float]
) -> tuple[float, ...] | dict[Any, float]:
    """A mapping, or a pandas series, keeps its keys until the columns are known."""
    if hasattr(value, "keys"):
        values = value.values() if isinstance(value, Mapping) else value.to_numpy()
        return dict(zip(map(plain_name, value.keys()), map(read_one, values), strict=True))
    return tuple(map(read_one, value))


def in_column_order(
    values: tuple[float, ...] | dict[Any, float], count: int, names: Names, keyword: str, kind: str
) -> tuple[float, ...]:
    """``kind`` says what a column is, for the error."""
    if isinstance(values, tuple):
        if len(values) != count:
            raise ValueError(
                f"{keyword} has {len(values)} values, but there must be one for each {kind}, and "
                f"the scores have {count}."
            )
        return values
    for keys in (names or (), range(count)):
        if len(keys) == len(values) == count and all(key in values for key in keys):
            return tuple(values[key] for key in keys)
    raise ValueError(
        f"{keyword} must have one key for each {kind}, such as {list(names or range(count))[:6]}, "
        f"and {count} in all. Got {len(values)}, such as {list(values)[:6]}."
    )
