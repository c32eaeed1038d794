"""Time rivals in turns, so that a busy machine slows all of them alike."""

import ctypes
import platform
import statistics
import time
from collections.abc import Callable


def keep_freed_memory() -> None:
    """Keep page faults out of the times, where the C library is glibc.

    By default it hands every large block back to the system. Faulting such blocks in again takes
    longer than the work on them, and moves a ratio by several times.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4  # the numbers of these options in malloc.h
        ctypes.CDLL(None).mallopt(trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(most_mappings, 0)


def median_seconds(*calls: Callable[[], object], rounds: int, repeats: int = 1) -> list[float]:
    """Each call's median time, after one untimed warm-up."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, record in zip(calls, times, strict=True):
            start = time.perf_counter()
            for _ in range(repeats):
                call()
            record.append((time.perf_counter() - start) / repeats)
    return [statistics.median(record[1:]) for record in times]


def print_header(title: str, *columns: str) -> None:
    print(f"\n## {title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.0f} ms" if seconds > 0.1 else f"{seconds * 1e3:.3g} ms"
