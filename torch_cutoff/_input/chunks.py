"""Work through millions of rows a slice at a time, so that no step needs an array as long."""

import numpy as np

CHUNK = 1 << 17  # rows; their working arrays stay in the cache


def chunks(size: int, step: int | None = None) -> list[slice]:
    step = step or CHUNK
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def count_values(values: np.ndarray, size: int) -> np.ndarray:
    """How often each whole number below ``size`` occurs. ``bincount`` would widen them all."""
    counts = np.zeros(size, np.int64)
    for chunk in chunks(len(values)):
        np.add.at(counts, values[chunk], 1)
    return counts
