"""Weights that accelerate keeps on the CPU or on disk, while their modules hold meta tensors."""

import contextlib
from collections.abc import Mapping

from torch import Tensor, nn


def is_offloaded(module: nn.Module) -> bool:
    """Whether accelerate fetches the weights of any part of it whenever that part runs."""
    return any(_stored_weights(part) is not None for part in module.modules())


def fetched(root: nn.Module, name: str, tensor: Tensor) -> Tensor:
    """The values of the tensor that has this name. It stays a meta tensor if there are none."""
    if not tensor.is_meta:
        return tensor
    path = name.split(".")
    for depth in reversed(range(len(path))):  # a module may fetch for its children too
        with contextlib.suppress(AttributeError, KeyError):
            if (stored := _stored_weights(root.get_submodule(".".join(path[:depth])))) is not None:
                return stored[".".join(path[depth:])].to(tensor.dtype)
    return tensor


def _stored_weights(module: nn.Module) -> Mapping[str, Tensor] | None:
    """accelerate's own ``has_offloaded_params`` misses a root, whose hooks it has chained."""
    hooks = [getattr(module, "_hf_hook", None)]
    for hook in hooks:
        hooks += getattr(hook, "hooks", ())
        if getattr(hook, "offload", False):
            return getattr(hook, "weights_map", None)
    return None
