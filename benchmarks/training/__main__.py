"""Compare the losses in every case, and print one table."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from tqdm import tqdm

from benchmarks.timing import print_header, print_row
from benchmarks.training.comparison import BASELINE, GROUPS, METHODS, OTHERS, OURS, RIVALS, compare
from benchmarks.training.data import FASHION

BEST_RIVAL = "best rival"
COLUMNS = [*METHODS, BEST_RIVAL]


def with_best_rival(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """It is picked by its test results, which favours the rivals."""
    rivals = [found for name, found in results.items() if name in RIVALS]
    return results | {BEST_RIVAL: max(rivals, key=lambda found: found[:, 0].mean())}


def print_results(title: object, results: dict[str, np.ndarray]) -> None:
    means = {name: 100 * found.mean(0) for name, found in results.items()}
    cells = [f"{means[name][0]:.1f}" if name in means else "" for name in COLUMNS]
    for other in (BASELINE, BEST_RIVAL):
        gains = 100 * (results[OURS] - results[other])[:, 0]
        cells.append(f"{gains.mean():+.1f} ± {gains.std(ddof=1) / len(gains) ** 0.5:.1f}")
    print_row(title, *cells, f"{means[BASELINE][1]:.1f} to {means[OURS][1]:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, choices=range(2, 100), metavar="N")
    parser.add_argument("--only", default="", help="text that a row's title must hold")
    args = parser.parse_args()
    everything = [*(case for group in GROUPS.values() for case in group), *OTHERS]
    cases = [case for case in everything if args.only in str(case)]
    if not FASHION.exists():
        print(f"Fashion-MNIST is left out, since {FASHION} is missing.")
        cases = [case for case in cases if "Fashion" not in case.data]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8), spawn) as pool:
        jobs = tqdm(pool.map(partial(compare, seeds=range(args.seeds)), cases), total=len(cases))
        gains = "over cross-entropy", "over the best rival"
        print_header("Certified coverage, in percent", "case", *COLUMNS, *gains, "accuracy")
        results = {}
        for case, found in zip(cases, jobs, strict=True):
            results[case] = with_best_rival(found)
            print_results(case, results[case])

    for title, group in GROUPS.items():
        if all(case in results for case in group):
            names = results[group[0]]
            means = {name: np.mean([results[case][name] for case in group], 0) for name in names}
            print_results(f"Mean of {title}", means)


if __name__ == "__main__":
    main()
