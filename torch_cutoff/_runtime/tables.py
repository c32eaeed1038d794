"""Results as tables: printed, or as data frames."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch_cutoff._runtime.notices import needs_extra


def as_table(lines: Sequence[Sequence[str]], names: int) -> list[str]:
    """The lines of cells, aligned. The first so many columns hold ``names``, and go to the left."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    pads = [str.ljust if place < names else str.rjust for place in range(len(widths))]
    cells = (zip(pads, line, widths, strict=True) for line in lines)
    return ["  ".join(pad(cell, width) for pad, cell, width in line).rstrip() for line in cells]


def as_frame(names: Mapping[str, Sequence[Any]], values: Mapping[str, Any]) -> Any:
    """A pandas frame with these columns of ``values``, whose index is the columns of ``names``."""
    with needs_extra("pandas", "pandas"):
        import pandas

    frame = pandas.DataFrame({**names, **values})
    return frame.set_index(list(names)) if names else frame
