"""A clear error for a missing optional dependency."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"This part of torch_cutoff needs {package}. Run `pip install {package}`, or install "
            f'the extra torch_cutoff[{extra}]: `pip install ".[{extra}]"` in a clone.'
        ) from error
