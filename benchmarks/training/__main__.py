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
from benchmarks.training.ensemble import Recipe
from benchmarks.training.jobs import ACCURACY, AURC, VALIDATION, Job, run
from benchmarks.training.methods import LADDERS, METHODS

TUNING_SEEDS = range(100, 104)
BASELINE, SMOOTHING = "cross-entropy", "label smoothing"
RECIPES = {
    "A constant learning rate": Recipe(),
    "A decaying learning rate": Recipe(decays=True),
    "10% random labels": Recipe(decays=True, noise=0.1),
    "Batches of 16": Recipe(decays=True, batch=16, epochs=8),
    "16 hidden units": Recipe(decays=True, hidden=(16,)),
}
Trial = Callable[[str, dict, Sequence[str], range], np.ndarray]  # returns (sets, seeds, measures)


def ratio(found: np.ndarray, baseline: np.ndarray) -> str:
    """The geometric mean of AURC over the baseline's, with its standard error over seeds."""
    logs = np.log(found[..., AURC] / baseline[..., AURC]).reshape(-1, found.shape[-2]).mean(0)
    mean = np.exp(logs.mean())
    return f"{mean:.3f} ± {mean * logs.std(ddof=1) / len(logs) ** 0.5:.3f}"


def tune(trial: Trial, method: str, sets: Sequence[str], start: dict, names: Sequence[str]) -> dict:
    """Move one setting by one rung at a time, until no such move lowers the validation AURC."""
    start = {
        name: start.get(name, LADDERS[name][3]) for name in (*METHODS[method][1], "lr", "decay")
    }

    @functools.cache
    def area(*values: float) -> float:
        settings = dict(zip(start, values, strict=True))
        return np.log(trial(method, settings, sets, TUNING_SEEDS)[..., VALIDATION]).mean()

    best, previous = start, None
    while best != previous:
        previous = best
        for name in names:
            rung = LADDERS[name].index(best[name])
            moves = [best | {name: value} for value in LADDERS[name][max(rung - 1, 0) : rung + 2]]
            best = min(moves, key=lambda settings: area(*settings.values()))
    return best


def describe(settings: dict) -> str:
    parts = []
    for name, value in settings.items():
        is_at_end = value in (LADDERS[name][0], LADDERS[name][-1])
        parts.append(f"{name} {value} (an end)" if is_at_end else f"{name} {value}")
    return ", ".join(parts)


def compare(trial: Trial, sets: Sequence[str], seeds: range, earlier: dict) -> dict[str, dict]:
    """Print a table, and return the settings. With ``earlier`` ones, the weight decay is kept."""
    tuned_on, chosen = [name for name in sets if name != "Fashion-MNIST"], {}
    for method in METHODS:
        names = [*METHODS[method][1], "lr", *([] if earlier else ["decay"])]
        start = earlier.get(method) or chosen.get(BASELINE, {})
        chosen[method] = tune(trial, method, tuned_on, start, names)
    results = {method: trial(method, chosen[method], sets, seeds) for method in METHODS}
    base, smoothed = results[BASELINE], results[SMOOTHING]
    for method, found in results.items():
        logs = np.log(found[..., AURC] / base[..., AURC]).mean(1)
        by_set = (f"{own:.2f}" for own in np.exp(logs))
        accuracy = f"{found[..., ACCURACY].mean():.1%}"
        cells = ratio(found, base), ratio(found, smoothed), *by_set, accuracy
        print_row(method, *cells, describe(chosen[method]))
    return chosen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10, choices=range(2, 100), metavar="N")
    parser.add_argument("--only", choices=["two", "many"])
    parser.add_argument("--resume", action="store_true", help="reuse the jobs that have finished")
    args = parser.parse_args()
    worker = functools.partial(run, saved=Path("output/training"), resume=args.resume)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 7), spawn) as pool, tqdm(unit="job") as bar:

        def trial(
            recipe: Recipe, method: str, settings: dict, sets: Sequence[str], seeds: range
        ) -> np.ndarray:
            jobs = [Job(method, settings | {"recipe": recipe}, name, seeds) for name in sets]
            results = np.stack(list(pool.map(worker, jobs)))
            bar.update(len(sets))
            return results

        def table(
            title: str, recipe: Recipe, sets: Sequence[str], earlier: dict
        ) -> dict[str, dict]:
            ratios = "AURC / cross-entropy's", "/ label smoothing's"
            print_header(title, "method", *ratios, *sets, "accuracy", "setting")
            return compare(functools.partial(trial, recipe), sets, range(args.seeds), earlier)

        if args.only != "two":
            sets = ["Fashion-MNIST", *MANY_CLASS_SETS] if FASHION.exists() else MANY_CLASS_SETS
            first: dict[str, dict] = {}
            for title, recipe in RECIPES.items():
                chosen = table(title, recipe, sets, first)
                first = first or chosen
        if args.only != "many":
            table("Two classes", Recipe(hidden=(64, 64)), TWO_CLASS_SETS, {})


if __name__ == "__main__":
    main()
