"""Warnings that point at the user's own line, and come once however long the call."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

from torch_cutoff._runtime.tracing import run_while_tracing

_LIBRARIES = ("contextlib", "torch", "torch_cutoff")
_already_given: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar(
    "already_given", default=None
)


@run_while_tracing  # so compiled code warns once, as it is traced
def warn(message: str) -> None:
    """Warn at the line of the user's call."""
    given = _already_given.get()
    if given is not None:
        if message in given:
            return
        given.add(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """For a call that works through many batches, folds or resamples."""
    outer = _already_given.get()
    token = _already_given.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _already_given.reset(token)


def warn_of_unused(option: str, reason: str) -> None:
    """For an option that changes nothing, in a call whose result is right without it."""
    warn(f"{option} has no effect here: {reason}. Leave it out.")
