"""Progress bars that appear only on long runs."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

DELAY_SECONDS = 2.0
Item = TypeVar("Item")


def with_progress(items: Iterable[Item], description: str, shown: bool = True) -> Iterable[Item]:
    return tqdm(items, description, delay=DELAY_SECONDS, leave=False, disable=not shown)
