"""What the present device and tracing mode allow."""

import functools

import torch
from torch import Tensor

from torch_cutoff._runtime.internals import (
    is_batched,
    is_fake,
    is_transformed,
    may_be_recorded,
    name_for_export,
    run_while_tracing,
    unbatched,
)

FLOAT64_DEVICES = ("cpu", "cuda", "meta")
_PLAIN = (Tensor, torch.nn.Parameter)


def has_gradient(tensor: Tensor) -> bool:
    """``requires_grad``, which ``vmap`` hides."""
    while is_transformed() and is_batched(tensor):
        if torch.compiler.is_compiling():
            # It also hides it from the compiler, which would then skip the band's own derivative.
            raise RuntimeError(
                "CutoffLoss cannot train inside a compiled vmap. Leave the vmap uncompiled."
            )
        tensor = unbatched(tensor)
    return tensor.requires_grad


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    return _has_values(tensor) and not is_transformed()


def _has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or is_fake(tensor))


def is_real(tensor: Tensor) -> bool:
    """Whether it is an ordinary tensor with memory behind it, and nothing is tracing the code."""
    return is_readable(tensor) and type(tensor) in _PLAIN and not tensor.is_meta


def is_on_host(tensor: Tensor) -> bool:
    """Whether NumPy may stand in for torch: a plain CPU tensor, and nothing recording the ops."""
    if torch.compiler.is_compiling() or type(tensor) not in _PLAIN or not tensor.is_cpu:
        return False
    return not (is_transformed() or torch.jit.is_tracing() or may_be_recorded())


def register_result(result: type) -> None:
    """Let a named tuple be saved in exported programs and checkpoints, under its public name."""
    result.__module__ = "torch_cutoff"  # the safe globals go by this name
    name_for_export(result, f"torch_cutoff.{result.__name__}")
    torch.serialization.add_safe_globals([result])


def widest_float(device: torch.device) -> torch.dtype:
    """The dtype for counts and budgets: float64, but on devices that may lack it."""
    return torch.float64 if device.type in FLOAT64_DEVICES else torch.float32


def sent(values: Tensor, device: torch.device) -> Tensor:
    """A rule's few numbers on a device. The same ones are copied once, since a copy waits."""
    if values.device == device:
        return values
    if not is_on_host(values) or values.requires_grad or not values.numel():
        return values.to(device)
    content = values.contiguous().flatten().view(torch.uint8).numpy().tobytes()
    return _copy_on(device, content, values.dtype, values.shape).clone()


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)  # autograd could not use an inference tensor
def _copy_on(device: torch.device, content: bytes, dtype: torch.dtype, shape: torch.Size) -> Tensor:
    return torch.frombuffer(bytearray(content), dtype=dtype).view(shape).to(device)


def sent_like(values: Tensor, like: Tensor) -> Tensor:
    """The same, in another tensor's dtype. It casts on the CPU, which has every dtype."""
    if like.is_cpu and not values.is_cpu:
        return values.cpu().to(like.dtype)
    return sent(values.to(like.dtype), like.device)


def lasting_copy(tensor: Tensor) -> Tensor:
    """A copy that a module may keep. A CUDA graph overwrites its own output on its next run."""
    return _copy_outside_graphs(tensor) if torch.compiler.is_compiling() else tensor.clone()


@torch.library.custom_op(
    "torch_cutoff::lasting_copy", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,)
)
def _copy_outside_graphs(tensor: Tensor) -> Tensor:
    return tensor.clone()


_copy_outside_graphs.register_fake(lambda tensor: tensor.clone())


def at_least_float32(tensor: Tensor) -> Tensor:
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


@run_while_tracing  # traced, torch 2.9 answers True for any compiled code
def is_exporting() -> bool:
    return torch.compiler.is_exporting()
