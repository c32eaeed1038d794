"""Take rows from whatever holds them, and make batches of them that a module can score."""

from collections.abc import Callable, Iterator, Mapping
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset, default_collate

from torch_cutoff._input.arrays import as_tensor
from torch_cutoff._input.columns import frame_columns

Collate: TypeAlias = Callable[[list[Any]], Any]

ROWS_TO_TRY = 32
CONTAINERS = (
    "Pass a tensor, an array, a sparse matrix, a data frame, a list or a map-style dataset."
)
NEEDS_COLLATE = (
    "If the rows are graphs or differ in length, pass collate_fn=, as you would to a DataLoader."
)


def count_rows(inputs: Any) -> int:
    is_stream = isinstance(inputs, IterableDataset | DataLoader)
    if is_stream or isinstance(inputs, Mapping) or not hasattr(inputs, "__len__"):
        raise TypeError(
            f"inputs must be indexable by row, got {type(inputs).__name__}. {CONTAINERS}"
        )
    return inputs.shape[0] if hasattr(inputs, "shape") else len(inputs)


def is_dataset(data: Any) -> bool:
    return isinstance(data, Dataset) or _is_from(data, "datasets", "select")


def _is_from(data: Any, package: str, method: str) -> bool:
    """So that no package need be imported to tell."""
    packages = {kind.__module__.split(".")[0] for kind in type(data).__mro__}
    return package in packages and hasattr(type(data), method)


def take(data: Any, rows: np.ndarray) -> Any:
    """Some rows, by position, in the same kind of container. A dataset is not read."""
    if isinstance(data, Dataset):
        return Subset(data, rows.tolist())
    if _is_from(data, "datasets", "select"):
        return data.select(rows)
    if _is_from(data, "pandas", "take") or _is_from(data, "pyarrow", "take"):
        return data.take(rows)
    if _is_from(data, "scipy", "tocsr") and data.format in ("coo", "bsr", "dia"):
        return data.tocsr()[rows]
    if hasattr(data, "shape"):
        return data[torch.from_numpy(rows) if isinstance(data, Tensor) else rows]
    return [data[row] for row in rows.tolist()]


def require_usable(inputs: Any, collate: Collate | None, estimator: Any) -> None:
    """Try a few rows before the first fit, which may take hours. ``estimator`` may be None."""
    if collate is not None:
        _require_rows_to_collate(inputs, collate, estimator)
    rows = np.unique(np.linspace(0, count_rows(inputs) - 1, ROWS_TO_TRY).astype(np.int64))
    try:
        some = take(inputs, rows)
    except Exception as error:
        raise TypeError(
            f"Rows cannot be taken from this {type(inputs).__name__} ({error}). {CONTAINERS}"
        ) from error
    with torch.random.fork_rng(devices=[]):  # a dataset may draw random numbers
        if estimator is None and (collate is not None or is_dataset(inputs)):
            next(batches_of(some, len(rows), collate))
        elif estimator is not None and _holds_records(some) and not _may_take_any_rows(estimator):
            raise TypeError(
                f"{type(estimator).__name__} takes a table of numbers, got rows that are tuples or "
                "dicts. Pass their features as an array or a data frame."
            )


def _holds_records(data: Any) -> bool:
    """Whether each row has several parts, such as its features and its label."""
    if is_dataset(data):
        return isinstance(data[0], tuple | Mapping)
    row = data[0] if isinstance(data, list) else None
    return isinstance(row, tuple) and np.ndim(row[0]) > np.ndim(row[-1])


def _require_rows_to_collate(inputs: Any, collate: Collate, estimator: Any) -> None:
    if not callable(collate):
        raise TypeError(f"collate_fn must be a function from rows to a batch, got {collate!r}.")
    if estimator is not None:
        raise ValueError("collate_fn makes batches for a training function, got an estimator.")
    if frame_columns(inputs):
        raise ValueError("collate_fn needs a dataset or a list of rows, got a data frame.")


def _may_take_any_rows(estimator: Any) -> bool:
    """A pipeline may begin with any step, a search may hold one, and skorch holds a module."""
    return any(hasattr(estimator, part) for part in ("steps", "estimator", "module"))


def batches_of(data: Any, batch_size: int, collate: Collate | None) -> Iterator[Any]:
    """Not by a DataLoader, which draws a seed from the user's stream, on the default device."""
    size = count_rows(data)
    for start in range(0, size, batch_size):
        rows = np.arange(start, min(start + batch_size, size))
        if collate is not None:
            yield collate([data[row] for row in rows.tolist()])
        elif isinstance(data, Dataset):
            yield _collated([data[row] for row in rows.tolist()])
        elif hasattr(data, "shape") and not is_dataset(data):
            part = take(data, rows)
            dense = part.toarray() if _is_from(part, "scipy", "toarray") else part
            yield as_tensor(dense, "inputs")
        else:
            yield _collated([_with_arrays(data[row]) for row in rows.tolist()])


def _with_arrays(row: Any) -> Any:
    """Lists of numbers become arrays, since ``default_collate`` would transpose them."""
    if isinstance(row, Mapping):
        return {key: _with_arrays(value) for key, value in row.items()}
    if not isinstance(row, list | tuple):
        return row
    is_table = isinstance(row, list) and all(isinstance(item, list) for item in row)
    if is_table or all(isinstance(item, Number) for item in row):
        return np.array(row)
    return tuple(map(_with_arrays, row))


def _collated(rows: list[Any]) -> Any:
    try:
        return default_collate(rows)
    except (RuntimeError, TypeError) as error:
        raise TypeError(
            f"The rows cannot be stacked in a batch ({error}). {NEEDS_COLLATE}"
        ) from error
