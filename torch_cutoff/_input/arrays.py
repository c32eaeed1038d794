"""Turn whatever users hold into tensors and plain numbers."""

import itertools
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_cutoff._input.columns import frame_columns, is_arrow_table
from torch_cutoff._runtime.tracing import widest_float

Values: TypeAlias = Tensor | ArrayLike

_indexes = WeakIdKeyDictionary()  # a decision's fields are fixed, so they are filed by its mask


def as_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A real or bool tensor, on ``device`` if one is given."""
    tensor = values if isinstance(values, Tensor) else _from_array(values, name)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real numbers, got {tensor.dtype}. Pass the real part.")
    if device is None or tensor.device == device:
        return tensor
    return tensor.to(device, widest_float(device) if tensor.dtype == torch.float64 else None)


def as_floats(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A floating tensor. Integers become the widest float, so that they stay distinct."""
    tensor = as_tensor(values, name, device)
    return tensor if tensor.is_floating_point() else tensor.to(widest_float(tensor.device))


def _from_array(values: Any, name: str) -> Tensor:
    remedy = "Pass a tensor, array, list or column of numbers, with no missing values."
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. {remedy}")
    try:
        array = as_names(values)
        if array.dtype == object and not any(v is None or isinstance(v, str) for v in array.flat):
            array = array.astype(np.float64)  # pandas' nullable and mixed columns
    except (TypeError, ValueError, RuntimeError) as error:
        if isinstance(values, tuple) and getattr(values[0], "ndim", 0) > 1:
            remedy = "If it holds a model's outputs, as some predictions do, pass the first: [0]."
        raise TypeError(f"{name} could not be read as numbers ({error}). {remedy}") from error
    if array.dtype.kind not in "biufc":
        if name == "labels":
            remedy = (
                "For two named classes pass numpy.asarray(labels) == positive_name. For more, pass "
                "each one's column: [classes.index(name) for name in labels], or if the classes "
                "are sorted, numpy.searchsorted(classes, labels)."
            )
        raise TypeError(
            f"{name} must be numbers, got {type(values).__name__} holding "
            f"{array.ravel()[:3].tolist()}. {remedy}"
        )
    # torch shares only memory that is writable, forward-strided and in native byte order.
    wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    dtype = np.dtype(np.float64) if wide_unsigned else array.dtype.newbyteorder("=")
    if any(stride < 0 for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(np.require(array, dtype, "W"))


def as_names(values: Any) -> np.ndarray:
    """Identifiers, which need not be numbers."""
    if isinstance(values, Tensor):
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if np.ma.is_masked(values):  # they are missing, whatever lies under the mask
        return np.where(values.mask, np.array(None), values.data)
    if is_arrow_table(values) and values.num_columns:
        return np.stack([as_names(column) for column in values.columns], 1)
    is_arrow_column = hasattr(type(values), "to_pylist") and hasattr(values, "type")
    if is_arrow_column and hasattr(values.type, "index_type"):
        values = values.cast(values.type.value_type)  # or a missing category would become another
    names = np.asarray(values)
    if names.dtype.kind == "U" and not hasattr(values, "__array__"):
        # NumPy spells out a NaN that lies among texts, and garbles the members of an enum.
        items = np.array(values, object)
        return names if all(type(item) in (str, np.str_) for item in items.flat) else items
    return names


def joined_names(columns: Sequence[np.ndarray]) -> np.ndarray:
    """One column of them all. Joining texts to other values would spell those out."""
    filled = [column for column in columns if column.size] or columns
    are_alike = len({column.dtype.kind for column in filled}) == 1
    return np.concatenate(filled, dtype=None if are_alike else object)


def note_order(accepted: Tensor, scores: Any) -> None:
    """Keep the pandas index of a decision's scores, if they had one, under its mask."""
    if not isinstance(scores, Tensor) and hasattr(scores, "iloc"):
        _indexes[accepted] = scores.index


def noted_order(accepted: Tensor) -> Any:
    """A column with that index, to stand for the scores in ``require_same_order``. Else None."""
    index = None if torch.compiler.is_compiling() else _indexes.get(accepted)
    return None if index is None else index.to_series()


def require_same_order(**arguments: Any) -> None:
    """Rows and columns pair up by position, so refuse data frames whose names say otherwise."""
    if torch.compiler.is_compiling():
        return
    frames = [(name, value) for name, value in arguments.items() if not isinstance(value, Tensor)]
    for (name, first), (other, second) in itertools.combinations(frames, 2):
        are_indexed = hasattr(first, "iloc") and hasattr(second, "iloc")
        if are_indexed and _is_reordered(first.index, second.index):
            raise ValueError(
                f"{name} and {other} hold the same rows in another order, by their pandas indexes. "
                f"Pass {other}.loc[{name}.index], or .to_numpy() to pair them by position."
            )
        if _is_reordered(frame_columns(first), frame_columns(second)):
            raise ValueError(
                f"{name} and {other} hold the same columns in another order. Pass "
                f"{other}[{name}.columns], or .to_numpy() to pair them by position."
            )


def require_class_order(values: Any, name: str) -> None:
    """Classes go by position, so refuse pandas names that number them in another order."""
    if isinstance(values, Tensor) or not hasattr(values, "iloc"):
        return
    classes = values.axes[-1]
    if _is_reordered(classes, range(len(classes))):
        raise ValueError(
            f"{name} lists the classes in the order {classes.tolist()[:6]}, but they go by "
            f"position. Pass {name}.sort_index(axis={values.ndim - 1})."
        )


def _is_reordered(names: Any, others: Any) -> bool:
    if len(names) != len(others) or np.array_equal(names, others):
        return False
    return list(names) != list(others) and Counter(names) == Counter(others)


def take_rows(parts: Iterable[Any], mask: np.ndarray, device: torch.device) -> list[Any]:
    """The mask's rows of each tensor, along its last axis. Other parts stay as they are."""
    rows = torch.from_numpy(mask).to(device).nonzero()[:, 0]
    return [part.index_select(-1, rows) if isinstance(part, Tensor) else part for part in parts]


def fast_view(tensor: Tensor) -> Any:
    """A zero-copy NumPy view where there is one, else the tensor: NumPy compares faster."""
    if tensor.is_cpu and tensor.dtype != torch.bfloat16:
        return tensor.numpy(force=True)
    return tensor.detach()


def count(mask: Any) -> int:
    return int(np.count_nonzero(mask) if type(mask) is np.ndarray else mask.count_nonzero())


def is_finite(values: Tensor) -> bool:
    view = fast_view(values)
    finite = np.isfinite(view) if type(view) is np.ndarray else view.isfinite()
    return count(finite) == values.numel()


def fits_half_precision(values: Any) -> Any:
    """Whether each has so few binary digits that no precision rounds it, as 0.5 and 3 have."""
    with np.errstate(invalid="ignore"):  # an infinite one does not
        return np.frexp(values)[0] * 2**11 % 1 == 0


def read_number(value: Any, name: str) -> float:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, Tensor) and value.numel() == 1 and not value.requires_grad:
        scalar = value.reshape(()).cpu()
        value = (scalar.float() if scalar.dtype == torch.bfloat16 else scalar).numpy()[()]
    if isinstance(value, np.floating):
        return float(str(value))  # float32's 0.1 means 0.1, not 0.10000000149
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a plain number, got {value!r}.")
    return float(value)


def read_share(value: Any, name: str, *, zero: bool = False, one: bool = False) -> float:
    """A number between 0 and 1. ``zero`` and ``one`` allow those ends too."""
    share = read_number(value, name)
    if not (0 < share < 1 or (zero and share == 0) or (one and share == 1)):
        raise ValueError(
            f"{name} must be in {'[' if zero else '('}0, 1{']' if one else ')'}, got {value}. "
            "Pass a share, such as 0.8 for 80%."
        )
    return share


def read_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)
