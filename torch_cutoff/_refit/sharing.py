"""Notice that a later fit has changed an earlier one's scorer, as it does a shared backbone."""

import contextlib
import functools
import inspect
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn, strided
from torch.utils.data import Dataset

from torch_cutoff._input.arrays import as_names
from torch_cutoff._refit.adapters import is_estimator
from torch_cutoff._runtime.tracing import is_real

DEEPEST, MOST_ITEMS, MOST_VALUES = 8, 100, 1 << 14  # so that a look takes little time
PLAIN = (str, bytes, int, float, np.generic, types.NoneType)
WAYS_TO_SCORE = frozenset({"__call__", "decision_function", "predict_proba"})

Path = tuple[Any, ...]


class Snapshot(NamedTuple):
    """What a scorer has learned, by the path that leads to each part of it.

    Attributes:
        values: A sample of each array, and of each tensor that is no module's buffer.
        buffers: The same for those, such as a BatchNorm's statistics.
        fitted: The objects that its estimators hold, some of which cannot be looked into.
    """

    values: dict[Path, bytes]
    buffers: dict[Path, bytes]
    fitted: dict[Path, Any]

    def was_retrained(self, later: "Snapshot") -> bool:
        is_replaced = (later.fitted.get(path) is not part for path, part in self.fitted.items())
        return any(is_replaced) or not self.values.items() <= later.values.items()

    def has_other_buffers(self, later: "Snapshot") -> bool:
        return not self.buffers.items() <= later.buffers.items()

    def shares_an_estimator(self, other: "Snapshot") -> bool:
        return bool(self.fitted) and not self.was_retrained(other)


def take_snapshot(scorer: Any) -> Snapshot:
    snapshot = Snapshot({}, {}, {})
    for path, part in _reachable(scorer, (), WAYS_TO_SCORE, set()):
        if isinstance(part, nn.Module):
            snapshot.values.update({(*path, n): _sample(p) for n, p in part.named_parameters()})
            snapshot.buffers.update({(*path, n): _sample(b) for n, b in part.named_buffers()})
        elif isinstance(part, Tensor | np.ndarray):
            snapshot.values[path] = _sample(part)
        elif is_estimator(part):
            held = getattr(part, "__dict__", {}).items()
            snapshot.fitted.update({(*path, n): v for n, v in held if not isinstance(v, PLAIN)})
    return snapshot


def _sample(values: Tensor | np.ndarray) -> bytes:
    if isinstance(values, np.ndarray):
        return values.flat[:: values.size // MOST_VALUES + 1].tobytes()
    if not is_real(values) or values.layout != strided or values.is_quantized:
        return b""
    return as_names(values.detach().flatten()[:: values.numel() // MOST_VALUES + 1]).tobytes()


def _reachable(
    part: Any, path: Path, names: frozenset[str], seen: set[int]
) -> Iterator[tuple[Path, Any]]:
    """All that scoring may use. ``names`` are those in the code that has led here.

    An object's other attributes are not followed, since they may be a log of the latest fit.
    """
    if isinstance(part, (*PLAIN, type, types.ModuleType, Dataset)) or id(part) in seen:
        return
    seen.add(id(part))
    yield path, part
    if len(path) < DEEPEST and not hasattr(type(part), "shape"):  # not into arrays or frames
        names = _with_names_in(part, names)
        for name, inner in _held_by(part, names).items():
            yield from _reachable(inner, (*path, name), names, seen)


def _with_names_in(part: Any, names: frozenset[str]) -> frozenset[str]:
    """Also those in a function's code, and in the methods of an object that they lead to."""
    functions = [part, *(inspect.getattr_static(type(part), name, None) for name in names)]
    more = names.union(*map(_names_in, functions))
    return names if more == names else _with_names_in(part, more)


def _names_in(function: Any) -> set[str]:
    if isinstance(function, types.MethodType):
        return _names_in(function.__func__)
    if isinstance(function, functools.partial):
        return _names_in(function.func)
    if isinstance(function, property):
        return _names_in(function.fget)
    if isinstance(function, types.FunctionType):  # a decorator may hide the code that matters
        return _names_in(function.__code__) | _names_in(getattr(function, "__wrapped__", None))
    if isinstance(function, types.CodeType):
        return set(function.co_names).union(*map(_names_in, function.co_consts))
    return set()


def _held_by(part: Any, names: frozenset[str]) -> Mapping[Any, Any]:
    if isinstance(part, types.FunctionType):
        return _used_by(part)
    if isinstance(part, types.MethodType):
        return {"self": part.__self__, "function": part.__func__}
    if isinstance(part, nn.Module):  # it may call a module that it does not hold
        return {"forward": inspect.getattr_static(part, "forward", None)}
    if isinstance(part, functools.partial):
        return {"function": part.func, "arguments": part.args, "keywords": part.keywords}
    if isinstance(part, list | tuple):
        return dict(enumerate(part[:MOST_ITEMS]))
    if isinstance(part, dict):
        return part if len(part) <= MOST_ITEMS else {}
    attributes = getattr(part, "__dict__", {})
    if is_estimator(part):
        return attributes
    return {name: value for name, value in attributes.items() if name in names}


def _used_by(function: types.FunctionType) -> dict[str, Any]:
    """Its defaults, and the variables that it reads from outside."""
    code, outer = function.__code__, function.__globals__
    used = {name: outer[name] for name in sorted(_names_in(code)) if name in outer}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # it has no value yet
            used[name] = cell.cell_contents
    return used | {"defaults": function.__defaults__, "keyword defaults": function.__kwdefaults__}
