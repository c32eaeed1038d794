"""Time and memory for large inputs, at a usual size and at ten times that.

Each case runs in a process of its own, so that its peak memory is its own. It needs Linux or macOS.
"""

import json
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import median_seconds, milliseconds, print_header, print_row
from torch_cutoff import Certificate, Monitor, certify, refit

Result = tuple[float, str]  # seconds, and a remark


def _rows(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    scores = 3 * rng.standard_normal(shape, np.float32)
    return scores, scores + rng.logistic(size=shape) > 0


def groups_of_five(rows: int, folder: Path) -> Result:
    arguments, groups = _rows(rows), np.arange(rows) // 5
    start = time.perf_counter()
    certify(*arguments, groups=groups, risk=0.05)
    return time.perf_counter() - start, ""


def wide_frame(columns: int, folder: Path) -> Result:
    logits = _rows(100, columns)[0]
    frame = pd.DataFrame(logits, copy=False).add_prefix("class ")
    certificate = certify(frame, logits.argmax(1), risk=0.05)
    row = frame.iloc[:1, ::-1]
    return median_seconds(lambda: certificate.decide(row), rounds=9)[0], ""


def many_tasks(tasks: int, folder: Path) -> Result:
    """After 300 rows of each kind, which fill every history."""
    scores, labels = _rows(300, tasks)
    certificate = certify(scores, labels, miss_rate=0.1)
    monitor, out, row = (
        Monitor(certificate),
        certificate.decide(scores),
        certificate.decide(scores[:1]),
    )
    monitor.update(out, labels)
    monitor.update(out)
    seconds = median_seconds(
        lambda: monitor.update(row, labels[:1]), lambda: monitor.update(row), rounds=21
    )
    monitor.save(folder)
    return max(seconds), f"a file of {(folder / 'monitor.json').stat().st_size / 1e6:.0f} MB"


def foreign_file(megabytes: int, folder: Path) -> Result:
    with (folder / "certificate.json").open("w") as file:
        file.write('{"rows": [')
        file.writelines(f"{json.dumps({'a': [1, 2]})}, " * 66_666 for _ in range(megabytes))
        file.write("0]}")
    start = time.perf_counter()
    with suppress(ValueError):
        Certificate.load(folder)
    return time.perf_counter() - start, ""


def refit_overhead(drop: str, rows: int, folder: Path) -> Result:
    """Of ten classes, with a fit that costs nothing."""
    logits = _rows(rows, 10)[0]
    labels = (logits + 2 * np.random.default_rng(1).gumbel(size=logits.shape)).argmax(1)
    start = time.perf_counter()
    result = refit(lambda *_: np.asarray, logits, labels, drop=drop, progress=False)
    return time.perf_counter() - start, f"{result.fits} fits"


CASES: dict[str, tuple[Callable[[int, Path], Result], int]] = {
    "`certify`, by rows in groups of five": (groups_of_five, 1_000_000),
    "`decide` on one row, by a frame's columns": (wide_frame, 10_000),
    "`Monitor.update` on one row, by tasks": (many_tasks, 5000),
    "Refusing a foreign JSON file, by megabytes": (foreign_file, 50),
    "`refit` without its fits, by rows": (partial(refit_overhead, "band"), 100_000),
    "The same for suspects": (partial(refit_overhead, "suspects"), 100_000),
}


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def _measure(title: str, size: int) -> list[str]:
    before = peak_bytes()
    with tempfile.TemporaryDirectory() as folder:
        seconds, remark = CASES[title][0](size, Path(folder))
    return [milliseconds(seconds), *(f"{b / 1e6:,.0f} MB" for b in (before, peak_bytes())), remark]


def main() -> None:
    print_header("Large inputs", "call", "size", "time", "memory after imports", "at the peak", "")
    for title, (_, usual) in CASES.items():
        for size in (usual, 10 * usual):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print_row(title, f"{size:,}", *pool.apply(_measure, (title, size)))


if __name__ == "__main__":
    main()
