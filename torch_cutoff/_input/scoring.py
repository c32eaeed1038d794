"""Run a scorer without disturbing it, and read its output as scores."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn


def as_scores(output: Any, num_tasks: int) -> Tensor:
    """``(n,)`` or ``(n, tasks)`` scores. With one task, two columns are two-class logits."""
    if not isinstance(output, Tensor):
        raise TypeError(
            f"The scorer must return a tensor of logits, got {type(output).__name__}. "
            "Wrap it in a module that picks them out."
        )
    columns = output.shape[1] if output.ndim == 2 else 1
    if output.ndim not in (1, 2) or not (columns == num_tasks or (num_tasks, columns) == (1, 2)):
        expected = "(n,), (n, 1) or (n, 2)" if num_tasks == 1 else f"(n, {num_tasks})"
        raise ValueError(
            f"The scorer must return shape {expected}, got {tuple(output.shape)}. For several "
            "binary tasks, give the CutoffLayer that num_tasks."
        )
    if columns != num_tasks:
        return output[:, 1] - output[:, 0]
    return output.squeeze(1) if output.ndim == 2 and columns == 1 else output


@contextlib.contextmanager
def evaluating(scorer: Any) -> Iterator[None]:
    """No gradients, and eval mode until the block ends. Each submodule gets its own mode back."""
    modules = list(scorer.modules()) if isinstance(scorer, nn.Module) else []
    modes = [module.training for module in modules]
    try:
        if modules:
            scorer.eval()
        with torch.no_grad():
            yield
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode


def only_device(module: nn.Module) -> torch.device | None:
    """The module's device, unless it has none or several."""
    devices = {tensor.device for tensor in itertools.chain(module.parameters(), module.buffers())}
    return devices.pop() if len(devices) == 1 else None


def to_device(inputs: Any, device: torch.device | None) -> Any:
    """Move the tensors in plain containers."""
    if device is None:
        return inputs
    if isinstance(inputs, Tensor):
        return inputs.to(device)
    if type(inputs) in (list, tuple):
        return type(inputs)(to_device(item, device) for item in inputs)
    if type(inputs) is dict:
        return {key: to_device(item, device) for key, item in inputs.items()}
    return inputs


def as_pair(batch: Any) -> tuple[Any, Any]:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        length = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
        raise TypeError(
            f"batches must yield (inputs, labels) pairs, got a {type(batch).__name__}{length}. "
            "Pass a DataLoader of pairs, or [(inputs, labels)] for a single batch."
        )
    return batch[0], batch[1]
