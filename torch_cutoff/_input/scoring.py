"""Run a scorer without disturbing it, on batches of any kind."""

import contextlib
import copy
import itertools
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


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


def may_depend_on_mode(module: nn.Module) -> bool:
    """Whether training mode may change a module's own output. Only torch's layers are known."""
    if not type(module).__module__.startswith("torch.nn."):
        return True
    if type(module).__module__ == "torch.nn.modules.dropout":
        return bool(module.p > 0)  # type: ignore[operator]
    if isinstance(module, (nn.RNNBase, nn.MultiheadAttention)):  # torch 2.9 cannot compile a union
        return module.dropout > 0
    return isinstance(module, nn.RReLU) or hasattr(module, "track_running_stats")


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
    if isinstance(inputs, MutableMapping) and hasattr(inputs, "to"):  # a tokenizer's output
        return copy.copy(inputs).to(device)
    return inputs


class LoadedBatch(NamedTuple):
    args: tuple[Any, ...]
    keywords: dict[str, Any]
    labels: Any
    weight: Any = None


DATASET_REMEDY = "To pass a dataset of single rows, wrap it: DataLoader(dataset, batch_size=256)."


def as_batch(item: Any) -> LoadedBatch:
    batch = _split(item)
    if isinstance(batch.labels, int | float | str) or getattr(batch.labels, "ndim", None) == 0:
        raise ValueError(f"batches must yield batches, got a single row. {DATASET_REMEDY}")
    return batch


def _split(batch: Any) -> LoadedBatch:
    if isinstance(batch, Mapping) and "labels" in batch:
        keywords = dict(batch)
        return LoadedBatch((), keywords, keywords.pop("labels"), keywords.pop("weight", None))
    if isinstance(batch, tuple | list) and len(batch) in (2, 3):
        return LoadedBatch((batch[0],), {}, *batch[1:])
    length = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
    raise TypeError(
        "batches must yield (inputs, labels) pairs, (inputs, labels, weight), or dicts with "
        f'"labels", got a {type(batch).__name__}{length}. Pass a DataLoader or a list.'
    )
