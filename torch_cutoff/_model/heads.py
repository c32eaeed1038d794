"""A scorer's head is the layer that makes its logits. Its input is the scorer's features."""

import contextlib
import threading
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_cutoff._input.rows import is_same_but_for_ones
from torch_cutoff._runtime.internals import (
    WRAPPERS,
    may_have_compiled,
    passing_hook,
    restore_hooks,
    swap_in_hook,
)

REMEDY = "Name the layer whose input is the features, as in model.remember(batches, layer='fc')."
SAME_LOGITS = 0.01  # a relative difference that half precision can make
Heads = dict[str, nn.Module]

Calls = list[tuple[str, Any]]  # each module's name and first input, in the order of the calls


def possible_heads(scorer: nn.Module, classes: int) -> Heads:
    """Its linear layers with an output for each class, but not an adapter's inner ones."""
    found: Heads = {}
    for name, module in scorer.named_modules():
        is_inner = any(module in outer.modules() for outer in found.values())
        if _is_linear(module) and module.out_features == classes and not is_inner:
            found[_unwrapped(name)] = module
    if not found:
        raise ValueError(f"The scorer has no linear layer with {classes} outputs. {REMEDY}")
    return found


def named_head(scorer: nn.Module, layer: Any) -> Heads:
    """``layer`` is one of the scorer's modules, or its name."""
    if isinstance(layer, nn.Module):
        names = [name for name, module in scorer.named_modules() if module is layer]
        if not names:
            raise ValueError(f"This {type(layer).__name__} is no part of the scorer. {REMEDY}")
        layer = names[0]
    if not isinstance(layer, str):
        raise TypeError(f"layer must be a module of the scorer, or its name, got {layer!r}.")
    return stored_head(scorer, _unwrapped(layer))


def stored_head(scorer: nn.Module, name: str) -> Heads:
    try:
        return {name: scorer.get_submodule(name)}
    except AttributeError:
        raise ValueError(
            f"The scorer has no layer {name!r} to take features from. {REMEDY}"
        ) from None


def read_hidden(
    calls: Calls, heads: Heads, logits: Tensor, dim: int | None, may_wait: bool = False
) -> Tensor:
    """The input of the last head that ran, as a row for each row of the logits."""
    if not calls:
        raise ValueError(
            f"The scorer did not call its layer {list(heads)[-1]!r} as a module. {REMEDY} If the "
            "scorer was compiled and run before remember, call torch.compiler.reset(). If it is in "
            "a DataParallel, put the whole SelectiveClassifier there instead."
        )
    assert dim is not None
    name, given = calls[-1]
    positions = [size for place, size in enumerate(logits.shape) if place != dim]
    if isinstance(given, Tensor) and given.is_floating_point() and given.ndim > 1:
        if len(positions) == 1 and not _is_linear(heads[name]):
            given = given.flatten(1)
        # A linear layer reads the last dimension, and a convolution that of the classes.
        rows = given if _is_linear(heads[name]) else given.movedim(dim, -1)
        # Equal shapes come first, or torch 2.9 would export for no batch of one row.
        if list(rows.shape[:-1]) == positions or is_same_but_for_ones(rows.shape[:-1], positions):
            return rows.flatten(0, -2)
        if _is_linear(heads[name]) and rows.ndim == 3 and positions == [len(rows)]:
            return _pooled_token(rows, heads[name], logits, may_wait)
    got = f"{given.dtype} of shape {tuple(given.shape)}" if isinstance(given, Tensor) else given
    raise ValueError(
        f"The layer {name!r} must be given a vector of features for each row of the logits, whose "
        f"shape is {tuple(logits.shape)}, got {got}. {REMEDY}"
    )


def _pooled_token(tokens: Tensor, head: nn.Module, logits: Tensor, may_wait: bool) -> Tensor:
    """A decoder's head scores every token, and the model returns the logits of one. Find that."""
    distances = (head.forward(tokens) - logits.unsqueeze(1)).abs().amax(-1)
    distance, place = distances.nan_to_num(torch.inf).min(1)
    if may_wait and (distance > SAME_LOGITS * logits.abs().amax(1)).any():
        raise ValueError(
            "The layer scores every token, and the scorer's logits are not those of any one token, "
            "so there is no vector of features for each row of the logits. Pool the tokens before "
            f"that layer. {REMEDY}"
        )
    return tokens.take_along_dim(place.view(-1, 1, 1), 1).squeeze(1)


def _is_linear(module: nn.Module) -> bool:
    """Quantised layers and adapters are no ``nn.Linear``, but are named like one."""
    is_named_so = "Linear" in type(module).__name__ and hasattr(module, "out_features")
    return isinstance(module, nn.Linear) or is_named_so


def _unwrapped(name: str) -> str:
    """Wrappers pass attributes through, so this name fits the scorer with them or without."""
    return ".".join(part for part in name.split(".") if part not in WRAPPERS)


def tapped(modules: Mapping[str, nn.Module]) -> contextlib.AbstractContextManager[Calls]:
    """See what these modules are given, and leave no hook on them afterwards."""
    return _swapping_hooks(modules) if torch.compiler.is_compiling() else _adding_hooks(modules)


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """For a block whose hooks must run: code that was compiled earlier would skip them."""
    if not may_have_compiled():
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")


@contextlib.contextmanager
def _adding_hooks(modules: Mapping[str, nn.Module]) -> Iterator[Calls]:
    this_thread = threading.local()  # another thread may be running the same modules
    this_thread.calls = []

    def note(name: str, module: nn.Module, args: tuple[Any, ...]) -> None:
        _note(getattr(this_thread, "calls", []), name, module, args)

    with contextlib.ExitStack() as handles:
        for name, module in modules.items():
            handles.enter_context(passing_hook(module, partial(note, name)))
        yield this_thread.calls


@contextlib.contextmanager
def _swapping_hooks(modules: Mapping[str, nn.Module]) -> Iterator[Calls]:
    calls: Calls = []
    before = [swap_in_hook(module, partial(_note, calls, name)) for name, module in modules.items()]
    try:
        yield calls
    finally:
        for place, module in enumerate(modules.values()):
            restore_hooks(module, before[place])


def _note(calls: Calls, name: str, _: nn.Module, args: tuple[Any, ...]) -> None:
    calls.append((name, args[0] if args else None))
