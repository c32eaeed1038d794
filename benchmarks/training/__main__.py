"""Compare the losses in every case, and print one table."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from tqdm import tqdm

from benchmarks.timing import print_header, print_row
from benchmarks.training.comparison import BASELINE, METHODS, OTHERS, OURS, SMALL, compare
from benchmarks.training.data import FASHION


def print_results(title: object, results: dict[str, np.ndarray], measure: int = 0) -> None:
    means = {name: 100 * found.mean(0) for name, found in results.items()}
    best = max(f"{own[measure]:05.1f}" for own in means.values())
    cells = [f"{means[name][measure]:.1f}" if name in means else "" for name in METHODS]
    cells = [f"**{cell}**" if cell.zfill(5) == best else cell for cell in cells]
    gains = 100 * (results[OURS] - results[BASELINE])[:, measure]
    gain = f"{gains.mean():+.1f} ± {gains.std(ddof=1) / len(gains) ** 0.5:.1f}"
    print_row(title, *cells, gain, f"{means[BASELINE][-1]:.1f} to {means[OURS][-1]:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, choices=range(2, 100), metavar="N")
    parser.add_argument("--only", default="", help="text that a row's title must hold")
    args = parser.parse_args()
    cases = [case for case in SMALL + OTHERS if args.only in str(case)]
    if not FASHION.exists():
        print(f"Fashion-MNIST is left out, since {FASHION} is missing.")
        cases = [case for case in cases if "Fashion" not in case.data]
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count() or 1, 8), spawn) as pool:
        jobs = pool.map(partial(compare, seeds=range(args.seeds)), cases)
        results = dict(zip(cases, tqdm(jobs, total=len(cases), unit="case"), strict=True))

    print_header("Certified coverage, in percent", "case", *METHODS, "gain", "accuracy")
    small = [results[case] for case in SMALL if case in results]
    for case, found in results.items():
        print_results(case, found)
    if len(small) > 1:
        means = {name: np.mean([found[name] for found in small], 0) for name in small[0]}
        print_results(f"Mean of the first {len(small)}", means)
        print_results("The same, ranked by the softmax", means, measure=1)


if __name__ == "__main__":
    main()
