"""Weights that accelerate keeps on the CPU or on disk, while their modules hold meta tensors."""

import sys

from torch import Tensor, nn


def is_offloaded(module: nn.Module) -> bool:
    """Whether accelerate fetches this very module's weights whenever it runs."""
    if "accelerate" not in sys.modules:
        return False
    from accelerate.utils import has_offloaded_params

    return bool(has_offloaded_params(module))


def fetched(root: nn.Module, name: str, tensor: Tensor) -> Tensor:
    """The values of the tensor that has this name. It stays a meta tensor if there are none."""
    if not tensor.is_meta:
        return tensor
    *path, attribute = name.split(".")
    try:
        lineage = [root.get_submodule(".".join(path[:depth])) for depth in range(len(path) + 1)]
    except AttributeError:  # a hook has renamed it
        return tensor
    for module in filter(is_offloaded, reversed(lineage)):  # one may fetch for its children too
        from accelerate.utils import align_module_device

        with align_module_device(module, "cpu"):
            if not (values := getattr(lineage[-1], attribute)).is_meta:
                return values.detach().clone()
    return tensor
