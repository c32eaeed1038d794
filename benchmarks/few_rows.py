"""Certified coverage from few rows of real networks' logits, beside zugzwang's SGR.

The folder is that of ``many_classes``. Each set is the population: rows are drawn from it with
replacement, so a rule's coverage and risk on the whole set are its true ones.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.many_classes import load_sets, ours, sgr
from benchmarks.timing import print_header, print_row

CONFIDENCE = 0.95
SIZES = (100, 200, 300, 500, 1000)


def risks_for(error: float) -> tuple[float, ...]:
    """Looser targets for weaker networks."""
    if error > 0.3:
        return (0.2,)
    return (0.05, 0.1) if error > 0.2 else (0.05,)


def measure(logits: Tensor, labels: Tensor, risk: float, size: int, draws: int) -> np.ndarray:
    """The mean coverage and the share of broken promises: ours, and then zugzwang's."""
    rng, is_wrong = np.random.default_rng(size), logits.argmax(1) != labels
    results = []
    for _ in range(draws):
        rows = torch.from_numpy(rng.integers(len(labels), size=size))
        known = logits[rows], labels[rows]
        masks = (
            ours(known, logits, risk, CONFIDENCE, "fitted"),
            sgr(known, logits, risk, CONFIDENCE),
        )
        results.append([(m.float().mean(), is_wrong[m].sum() > risk * m.sum()) for m in masks])
    return np.mean(results, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_header(
        f"Coverage, ours / zugzwang's, as means of {args.draws} draws",
        *("set", "risk", *(f"{size:,} rows" for size in SIZES)),
    )
    table = []
    for name, logits, labels in load_sets(args.folder):
        for risk in risks_for((logits.argmax(1) != labels).float().mean().item()):
            table.append([measure(logits, labels, risk, size, args.draws) for size in SIZES])
            print_row(name, risk, *(f"{a:.3f} / {b:.3f}" for (a, _), (b, _) in table[-1]))
    means = np.mean(table, 0)
    print_row("mean", "", *(f"{a:.3f} / {b:.3f}" for (a, _), (b, _) in means))
    print_row("broken promises", "", *(f"{a:.1%} / {b:.1%}" for (_, a), (_, b) in means))


if __name__ == "__main__":
    main()
