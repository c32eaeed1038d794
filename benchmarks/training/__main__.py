"""Tune every method on some seeds, then compare them on others."""

import argparse
import functools
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.timing import print_header, print_row
from benchmarks.training.data import FASHION, MANY_CLASS_SETS, TWO_CLASS_SETS
from benchmarks.training.jobs import ACCURACY, AURC, VALIDATION, Job, run
from benchmarks.training.methods import LADDERS, METHODS

TUNING_SEEDS = range(100, 104)
BASELINE, SMOOTHING, OURS = "cross-entropy", "label smoothing", "ours"
Trial = Callable[[str, dict, Sequence[str], range], np.ndarray]  # returns (sets, seeds, measures)


def ratio(found: np.ndarray, baseline: np.ndarray) -> str:
    """The geometric mean of AURC over the baseline's, with its standard error over seeds."""
    logs = np.log(found[..., AURC] / baseline[..., AURC]).reshape(-1, found.shape[-2]).mean(0)
    mean = np.exp(logs.mean())
    return f"{mean:.3f} ± {mean * logs.std(ddof=1) / len(logs) ** 0.5:.3f}"


def tune(trial: Trial, method: str, sets: Sequence[str], start: dict) -> dict:
    """Move one setting by one rung at a time, until no such move lowers the validation AURC."""
    names = [*METHODS[method][1], "lr", "decay"]

    @functools.cache
    def area(*values: float) -> float:
        settings = dict(zip(names, values, strict=True))
        return np.log(trial(method, settings, sets, TUNING_SEEDS)[..., VALIDATION]).mean()

    best, previous = {name: start.get(name, LADDERS[name][3]) for name in names}, None
    while best != previous:
        previous = best
        for name in names:
            rung = LADDERS[name].index(best[name])
            moves = [best | {name: value} for value in LADDERS[name][max(rung - 1, 0) : rung + 2]]
            best = min(moves, key=lambda settings: area(*settings.values()))
    return best


def describe(settings: dict) -> str:
    return ", ".join(
        f"{name} {value}" + " (an end)" * (value in (LADDERS[name][0], LADDERS[name][-1]))
        for name, value in settings.items()
    )


def compare(
    title: str, trial: Trial, methods: Sequence[str], sets: Sequence[str], seeds: range
) -> None:
    tuned_on, chosen = [name for name in sets if name != "Fashion-MNIST"], {}
    for method in methods:
        chosen[method] = tune(trial, method, tuned_on, chosen.get(BASELINE, {}))
    results = {method: trial(method, chosen[method], sets, seeds) for method in methods}
    results["ours, band detached"] = trial(OURS, chosen[OURS] | {"detached": True}, sets, seeds)
    base, smoothed = results[BASELINE], results[SMOOTHING]

    print_header(
        title, "method", "AURC / cross-entropy's", "/ label smoothing's", "accuracy", "setting"
    )
    for method, found in results.items():
        accuracy = f"{found[..., ACCURACY].mean():.1%}"
        print_row(
            method,
            ratio(found, base),
            ratio(found, smoothed),
            accuracy,
            describe(chosen.get(method, chosen[OURS])),
        )
    print_header(f"{title}, by set", "set", f"AURC, {BASELINE}", SMOOTHING, OURS)
    for index, name in enumerate(sets):
        ratios = (ratio(results[method][index], base[index]) for method in (SMOOTHING, OURS))
        print_row(name, f"{base[index, :, AURC].mean():.4f}", *ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, choices=range(2, 100), metavar="N")
    parser.add_argument("--only", choices=["two", "many"])
    parser.add_argument("--resume", action="store_true", help="reuse the jobs that have finished")
    args = parser.parse_args()
    worker = functools.partial(run, saved=Path("output/training"), resume=args.resume)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 7), spawn) as pool, tqdm(unit="job") as bar:

        def trial(method: str, settings: dict, sets: Sequence[str], seeds: range) -> np.ndarray:
            results = list(pool.map(worker, [Job(method, settings, name, seeds) for name in sets]))
            bar.update(len(sets))
            return np.stack(results)

        if args.only != "two":
            sets = ["Fashion-MNIST"] * FASHION.exists() + [*MANY_CLASS_SETS]
            compare("Many classes", trial, [BASELINE, SMOOTHING, OURS], sets, range(args.seeds))
        if args.only != "many":
            compare("Two classes", trial, list(METHODS), TWO_CLASS_SETS, range(args.seeds))


if __name__ == "__main__":
    main()
