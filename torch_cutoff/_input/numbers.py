"""Plain numbers, in range."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor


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
