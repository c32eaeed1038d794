"""See what some modules are given, and leave no hook on them afterwards."""

import contextlib
import sys
import threading
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import nn

Calls = list[tuple[str, Any]]  # each module's name and first input, in the order of the calls


def tapped(modules: Mapping[str, nn.Module]) -> contextlib.AbstractContextManager[Calls]:
    return _swapping_hooks(modules) if torch.compiler.is_compiling() else _adding_hooks(modules)


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """For a block whose hooks must run: code that was compiled earlier would skip them."""
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and it is slow to import
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")


@contextlib.contextmanager
def _adding_hooks(modules: Mapping[str, nn.Module]) -> Iterator[Calls]:
    own_thread = threading.local()  # another thread may be running the same modules
    own_thread.calls = []

    def note(name: str, module: nn.Module, args: tuple[Any, ...]) -> None:
        _note(getattr(own_thread, "calls", []), name, module, args)

    with contextlib.ExitStack() as handles:
        for name, module in modules.items():
            handles.enter_context(module.register_forward_pre_hook(partial(note, name)))
        yield own_thread.calls


@contextlib.contextmanager
def _swapping_hooks(modules: Mapping[str, nn.Module]) -> Iterator[Calls]:
    """The compiler cannot trace the registering of a hook, but it follows a swap of all of them."""
    calls: Calls = []
    # Read as an attribute, an empty dict would be put back as a copy, and handles would break.
    before = {name: module.__dict__["_forward_pre_hooks"] for name, module in modules.items()}
    for name, module in modules.items():
        if not isinstance(before[name], OrderedDict):  # torch 2.9 traces an empty one as a dict
            before[name] = OrderedDict()
        hooks: list[Any] = [*before[name].items(), (-1, partial(_note, calls, name))]
        module._forward_pre_hooks = OrderedDict(hooks)
    try:
        yield calls
    finally:
        for name, module in modules.items():
            module._forward_pre_hooks = before[name]


def _note(calls: Calls, name: str, _: nn.Module, args: tuple[Any, ...]) -> None:
    calls.append((name, args[0] if args else None))
