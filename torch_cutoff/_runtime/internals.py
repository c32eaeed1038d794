"""Every use of a private part of torch, and what happens if a later torch drops it.

Each falls back to a public way, or to the cautious answer, or else says what is missing.
"""

import contextlib
import functools
import importlib.util
import sys
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn
from torch.utils import checkpoint

Function = TypeVar("Function", bound=Callable[..., Any])
Hook = Callable[[nn.Module, tuple[Any, ...]], None]

# The children in which wrappers hold their modules. A wrapper by another name stays in a layer's.
WRAPPERS = ("_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module")
# The methods that a layer overrides, so that no cast or load spoils its band.
OVERRIDDEN = ("_apply", "_load_from_state_dict", "_save_to_state_dict")
PRE_HOOKS, LOAD_HOOKS = "_forward_pre_hooks", "_load_state_dict_post_hooks"


def _find(module: str, path: str) -> Any:
    try:
        return functools.reduce(getattr, path.split("."), importlib.import_module(module))
    except (ImportError, AttributeError):
        return None


def _refuse(name: str, purpose: str) -> NoReturn:
    raise RuntimeError(
        f"torch_cutoff needs {name} {purpose}, and torch {torch.__version__} lacks it. Upgrade "
        "torch_cutoff, or use an older torch."
    )


_are_transforms_active = _find("torch", "_C._are_functorch_transforms_active")
_is_batched = _find("torch", "_C._functorch.is_batchedtensor")
_get_unwrapped = _find("torch", "_C._functorch.get_unwrapped")
_count_dispatch_modes = _find("torch", "_C._len_torch_dispatch_stack")
_top_saving_hooks = _find("torch", "_C._autograd._top_saved_tensors_default_hooks")
_register_namedtuple = _find("torch.utils._pytree", "_register_namedtuple")


def require_overridden_methods() -> None:
    for name in OVERRIDDEN:
        if not hasattr(nn.Module, name):
            _refuse(f"nn.Module.{name}", "to keep a layer's band")


def is_transformed() -> bool:
    """Whether a ``torch.func`` transform is running, which forbids updating buffers.

    If that cannot be told, torch itself refuses the update.
    """
    return _are_transforms_active is not None and _are_transforms_active()


def is_checkpointed() -> bool:
    """Whether this code runs under ``checkpoint(use_reentrant=False)``, and so will run again."""
    if torch.compiler.is_compiling():  # it runs the code once, and recomputes from the old state
        return False
    if _top_saving_hooks is None:
        return any(frame.filename == checkpoint.__file__ for frame in traceback.extract_stack())
    hooks = _top_saving_hooks(True)
    return hooks is not None and getattr(hooks[0], "__module__", None) == checkpoint.__name__


def is_export_reading_parameters() -> bool:
    """Whether ``torch.export`` is listing the parameters, which it then swaps for fake ones.

    If a later torch does that elsewhere, this is never True, and a test tells.
    """
    return {"_get_original_state_dict", "named_parameters"} <= _callers()


def is_deep_copying() -> bool:
    """A module is asked for its state in the same way when it is pickled."""
    return "deepcopy" in _callers()


def _callers() -> set[str]:
    return {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}


def without_load_hook(state: dict[str, Any], hook: Any) -> dict[str, Any]:
    """A module's state, for a pickle that must not name this hook of ``load_state_dict``."""
    hooks = state.get(LOAD_HOOKS, {})
    return state | {LOAD_HOOKS: OrderedDict((k, h) for k, h in hooks.items() if h is not hook)}


def is_batched(tensor: Tensor) -> bool:
    if _is_batched is None or _get_unwrapped is None:
        _refuse("torch._C._functorch", "to train inside torch.func")
    return _is_batched(tensor)


def unbatched(tensor: Tensor) -> Tensor:
    """The one that ``vmap`` has wrapped in a tensor that ``is_batched``."""
    return _get_unwrapped(tensor)


def is_fake(tensor: Tensor) -> bool:
    return type(tensor).__name__ == "FakeTensor"


def is_a_shard(tensor: Tensor) -> bool:
    """Whether the first FSDP or DeepSpeed has left only a part of it in a plain tensor."""
    return any(hasattr(tensor, mark) for mark in ("_is_flat_param", "_fsdp_flattened", "ds_id"))


def may_be_recorded() -> bool:
    """Whether a dispatch mode may be watching the operators."""
    return _count_dispatch_modes is None or _count_dispatch_modes() > 0


def name_for_export(result: type, name: str) -> None:
    """Let a named tuple be saved in an exported program. Without this, that saving is refused."""
    if _register_namedtuple is not None:
        _register_namedtuple(result, serialized_type_name=name)


def run_while_tracing(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without its seconds of importing the compiler.

    A compiler that does not know the mark breaks its graph at the function instead.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def may_have_compiled() -> bool:
    """False only if the compiler was surely never imported, which takes seconds."""
    return "torch._dynamo" in sys.modules or importlib.util.find_spec("torch._dynamo") is None


def version_of(value: Any) -> int | None:
    """A number that changes whenever a tensor is written to. None for anything that has none."""
    has_one = isinstance(value, Tensor) and not value.is_inference()
    return getattr(value, "_version", None) if has_one else None


def is_saved(module: nn.Module, buffer_name: str) -> bool:
    """Whether one of the module's own buffers goes into its ``state_dict``."""
    unsaved = getattr(module, "_non_persistent_buffers_set", None)
    return buffer_name in module.state_dict() if unsaved is None else buffer_name not in unsaved


def loader_parts(loader: Any) -> tuple[Any, Any]:
    """The dataset and the sampler of indices of a loader, or of an iterator over one."""
    is_torchs = type(loader).__module__ == torch.utils.data.DataLoader.__module__
    if is_torchs and isinstance(loader, Iterator):
        if not (hasattr(loader, "_dataset") and hasattr(loader, "_index_sampler")):
            _refuse("an iterator's sampler", "to check its rows, unless you pass the loader")
        return loader._dataset, loader._index_sampler
    samplers = (getattr(loader, name, None) for name in ("batch_sampler", "sampler"))
    return getattr(loader, "dataset", None), next((s for s in samplers if s is not None), None)


class _PassingHooks(OrderedDict[Any, Any]):
    """A module's own pre-hooks, and some passing ones, which no copy or pickle of it gets."""

    def __init__(self, lasting: "OrderedDict[Any, Any]", passing: dict[int, Hook]) -> None:
        super().__init__([*lasting.items(), *passing.items()])
        self.lasting, self.passing, self.first_keys = lasting, passing, set(self)

    def __reduce__(self) -> Any:
        return OrderedDict, (list(self.lasting.items()),)


_swapping = threading.Lock()


@contextlib.contextmanager
def passing_hook(module: nn.Module, hook: Hook) -> Iterator[None]:
    """A forward pre-hook for this block. Another thread may copy or run the module meanwhile."""
    if PRE_HOOKS not in vars(module):
        with module.register_forward_pre_hook(hook):
            yield
        return
    try:
        # torch's own keys count up from 0, and the compiler's is -1.
        _swap_passing(module, lambda hooks: hooks | {min(hooks, default=-1) - 1: hook})
        yield
    finally:
        _swap_passing(module, lambda hooks: {k: h for k, h in hooks.items() if h is not hook})


def _swap_passing(module: nn.Module, change: Callable[[Any], dict[int, Hook]]) -> None:
    """The hooks are replaced whole, so that a copy in progress never sees them change."""
    with _swapping:
        now = vars(module)[PRE_HOOKS]
        lasting, passing = now, {}
        if isinstance(now, _PassingHooks):
            lasting, passing = now.lasting, now.passing
            # Keep any that the module has gained meanwhile.
            lasting.update((key, hook) for key, hook in now.items() if key not in now.first_keys)
        passing = change(passing)
        vars(module)[PRE_HOOKS] = _PassingHooks(lasting, passing) if passing else lasting


def swap_in_hook(module: nn.Module, hook: Hook) -> Any:
    """For the compiler, which cannot trace the registering of a hook. It returns the old hooks."""
    if PRE_HOOKS not in module.__dict__:
        _refuse(f"nn.Module.{PRE_HOOKS}", "to compile a model that has remembered")
    # Read as an attribute, an empty dict would be put back as a copy, and handles would break.
    before = module.__dict__[PRE_HOOKS]
    if not isinstance(before, OrderedDict):  # torch 2.9 traces an empty one as a dict
        before = OrderedDict()
    hooks: list[Any] = [*before.items(), (-1, hook)]
    module._forward_pre_hooks = OrderedDict(hooks)
    return before


def restore_hooks(module: nn.Module, before: Any) -> None:
    module._forward_pre_hooks = before
