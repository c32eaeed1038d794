"""What the user is told on the side: warnings, progress bars and missing extras.

A warning points at the user's own line, and comes once however long the call.
"""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

from torch_cutoff._runtime.internals import run_while_tracing

_LIBRARIES = ("contextlib", "torch", "torch_cutoff")
_already_given: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar(
    "already_given", default=None
)
_subject = contextvars.ContextVar("subject", default="")

DELAY_SECONDS = 2.0
Item = TypeVar("Item")


@run_while_tracing  # so compiled code warns once, as it is traced
def warn(message: str) -> None:
    """Warn at the line of the user's call."""
    given, message = _already_given.get(), _subject.get() + message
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


@contextlib.contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Open each warning with these words."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def warn_of_unused(option: str, reason: str) -> None:
    """For an option that changes nothing, in a call whose result is right without it."""
    warn(f"{option} has no effect here: {reason}. Leave it out.")


def with_progress(items: Iterable[Item], description: str, shown: bool = True) -> Iterable[Item]:
    return tqdm(items, description, delay=DELAY_SECONDS, leave=False, disable=not shown)


def progress_bar(description: str, unit: str, shown: bool) -> tqdm:
    """For work that is no single loop. Use it in a ``with``, and set its ``total``."""
    return tqdm(desc=description, delay=DELAY_SECONDS, leave=False, unit=unit, disable=not shown)


@contextlib.contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This part of torch_cutoff needs {package}. Run `pip install {package}`, or install "
            f'the extra torch_cutoff[{extra}]: `pip install ".[{extra}]"` in a clone.'
        ) from error
