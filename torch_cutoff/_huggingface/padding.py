"""Keep padded positions from being marked as accepted."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.labels import IGNORE
from torch_cutoff._runtime.tracing import is_readable


def without_padding(accepted: Tensor, attention_mask: Any, labels: Any) -> Tensor:
    if isinstance(attention_mask, Tensor) and attention_mask.shape == accepted.shape[:2]:
        task_dims = [1] * (accepted.ndim - 2)
        is_token = (attention_mask != 0).view(*attention_mask.shape, *task_dims)
        accepted = accepted & is_token
    if isinstance(labels, Tensor) and labels.shape == accepted.shape and labels.dtype.is_signed:
        accepted = accepted & (labels != IGNORE)
    return accepted.as_subclass(_Mask) if is_readable(accepted) else accepted


class _Mask(Tensor):
    """It stays False where ``Trainer`` pads it.

    That joins batches of different lengths in a tensor or an array that it has filled with -100,
    which as a bool is True. Integers would avoid this, but would no longer index as a mask does.
    """

    def new_full(self, size: Any, fill_value: Any, **options: Any) -> Tensor:
        is_padding = self.dtype == torch.bool and fill_value == IGNORE
        return super().new_full(size, False if is_padding else fill_value, **options)

    def numpy(self, *, force: bool = False) -> np.ndarray:
        return super().numpy(force=force).view(_ArrayMask)


class _ArrayMask(np.ndarray):
    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is np.full_like and self.dtype == bool and args[1:] == (IGNORE,):
            args = self, False
        result = super().__array_function__(function, types, args, keywords)
        return result.view(_ArrayMask) if function is np.concatenate else result
