"""Turn whatever users hold into tensors."""

import itertools
from collections import Counter
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_cutoff._runtime.tracing import widest_float

Values: TypeAlias = Tensor | ArrayLike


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


def as_names(values: Any) -> np.ndarray:
    """Identifiers, which need not be numbers."""
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def require_same_order(**columns: Any) -> None:
    """Rows pair up by position, so refuse pandas indexes that say otherwise."""
    indexed = [(name, c.index) for name, c in columns.items() if hasattr(c, "iloc")]
    for (name, index), (other, its) in itertools.combinations(indexed, 2):
        if len(index) == len(its) and not index.equals(its) and Counter(index) == Counter(its):
            raise ValueError(
                f"{name} and {other} hold the same rows in another order, by their pandas indexes. "
                f"Pass {other}.loc[{name}.index], or .to_numpy() to pair them by position."
            )


def fast_view(tensor: Tensor) -> Any:
    """A zero-copy NumPy view where there is one, else the tensor: NumPy compares faster."""
    if tensor.is_cpu and tensor.dtype != torch.bfloat16:
        return tensor.numpy(force=True)
    return tensor.detach()


def count(mask: Any) -> int:
    return int(np.count_nonzero(mask) if type(mask) is np.ndarray else mask.count_nonzero())


def is_finite(values: Tensor) -> bool:
    view = fast_view(values)
    return (
        count(np.isfinite(view) if type(view) is np.ndarray else view.isfinite()) == values.numel()
    )


def _from_array(values: Any, name: str) -> Tensor:
    remedy = "Pass a tensor, array, list or column of numbers, with no missing values."
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. {remedy}")
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(v is None or isinstance(v, str) for v in array.flat):
            array = array.astype(np.float64)  # pandas' nullable and mixed columns
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} could not be read as numbers ({error}). {remedy}") from error
    if array.dtype.kind not in "biufc":
        if name == "labels":
            remedy = "For two named classes pass pos_label=, and for more their indices."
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
