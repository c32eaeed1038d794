"""Certified coverage from few labels of real networks' logits, random or chosen, beside zugzwang.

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
from benchmarks.walks import certified_edge, rounds
from torch_cutoff import ClassRule

CONFIDENCE = 0.95
SIZES, POOL = (100, 300, 1000), 10_000
METHODS = ("zugzwang", "random labels", "chosen labels", "in rounds of a tenth")


def risks_for(error: float) -> tuple[float, ...]:
    """Looser targets for weaker networks."""
    if error > 0.3:
        return (0.2,)
    return (0.05, 0.1) if error > 0.2 else (0.05,)


def chosen(
    margin: np.ndarray,
    is_right: np.ndarray,
    rows: np.ndarray,
    risk: float,
    budget: int,
    size: int | None,
) -> Tensor:
    """It gets the margins, which ``rows_to_label`` would compute from the logits in every round."""
    plan = {"risk": risk, "budget": budget, "confidence": CONFIDENCE}
    *_, grades = np.full(len(rows), -100), *rounds(margin[rows], is_right[rows], size, **plan)
    return torch.from_numpy(margin > certified_edge(margin[rows], grades, **plan))


def measure(logits: Tensor, labels: Tensor, risk: float, size: int, draws: int) -> np.ndarray:
    """For each method, the mean coverage and the share of broken promises."""
    rng, is_wrong = np.random.default_rng(size), logits.argmax(1) != labels
    margin = ClassRule(torch.zeros(logits.shape[1])).decide(logits).confidence.numpy()
    results = []
    for _ in range(draws):
        pool = rng.integers(len(labels), size=POOL)
        known = logits[pool[:size]], labels[pool[:size]]
        masks = (
            sgr(known, logits, risk, CONFIDENCE),
            ours(known, logits, risk, CONFIDENCE, "fitted"),
            chosen(margin, ~is_wrong.numpy(), pool, risk, size, None),
            chosen(margin, ~is_wrong.numpy(), pool, risk, size, size // 10),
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
        f"Coverage, as means of {args.draws} draws: {' / '.join(METHODS)}",
        *("set", "risk", *(f"{size:,} labels" for size in SIZES)),
    )

    def cells(results: np.ndarray, spec: str) -> list[str]:
        return [" / ".join(format(value, spec) for value in own) for own in results]

    table = []
    for name, logits, labels in load_sets(args.folder):
        for risk in risks_for((logits.argmax(1) != labels).float().mean().item()):
            table.append(np.array([measure(logits, labels, risk, n, args.draws) for n in SIZES]))
            print_row(name, risk, *cells(table[-1][..., 0], ".3f"))
    means = np.mean(table, 0)
    print_row("mean", "", *cells(means[..., 0], ".3f"))
    print_row("broken promises", "", *cells(means[..., 1], ".1%"))


if __name__ == "__main__":
    main()
