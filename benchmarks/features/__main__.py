"""Compare a model that has remembered its training rows with the same model's fitted confidence."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.features.networks import RECIPES, Network, stored, trained
from benchmarks.features.overhead import print_overhead
from benchmarks.timing import print_header, print_row
from torch_cutoff import SelectiveClassifier, UncertifiableError, aurc

TARGET = {"risk": 0.02, "confidence": 0.95}
WEAK_TARGET = {"risk": 0.05, "confidence": 0.95}  # for a network that errs on over a tenth of rows
UNKNOWN = -1
MEASURES = CLEAN_AREA, MIXED_AREA, MIXED_RISK, COVERAGE, CLEAN_RISK = range(5)
METHODS = "fitted", "features", "features, no gate", "fitted, labelled", "features, labelled"
Rows = tuple[Tensor, Tensor]


def with_unknown(rows: Rows, pool: Tensor) -> Rows:
    """A fifth of the result is unknown. The pool's rows repeat if they are too few."""
    extra = pool[torch.arange(len(rows[1]) // 4) % len(pool)]
    return torch.cat([rows[0], extra]), torch.cat([rows[1], torch.full((len(extra),), UNKNOWN)])


@torch.no_grad()
def measure(model: SelectiveClassifier, mixed: Rows, **calibration: object) -> list[float]:
    """After a refusal it decides nothing, and is ranked as it would be for a coverage."""
    is_refused = False
    try:
        model.calibrate(**calibration)
    except UncertifiableError:
        is_refused = True
        model.calibrate(**calibration | {"risk": None, "confidence": None, "coverage": 0.5})
    out, known = model(mixed[0]), mixed[1] != UNKNOWN
    right, accepted = out.label == mixed[1], out.accepted & (not is_refused)
    return [
        aurc(out.confidence[known], right[known]),
        aurc(out.confidence, right),
        (~right[accepted]).float().mean(),
        accepted[known].float().mean(),
        (~right[accepted & known]).float().mean(),
    ]


def compare(network: Network, splits: int) -> np.ndarray:
    """``(methods, measures)``, as means over splits into calibration rows and test rows."""
    features, labels = network.held_out
    gated, ungated = (
        SelectiveClassifier(network.head, num_classes=network.head.out_features).eval()
        for _ in range(2)
    )
    gated.remember([network.train])
    ungated.remember([network.train], gate=None)
    is_weak = (network.head(features).argmax(1) != labels).float().mean() > 0.1
    options = (WEAK_TARGET if is_weak else TARGET) | {"unknown_label": UNKNOWN}
    results = []
    for seed in range(splits):
        torch.manual_seed(seed)
        clean, test = ((features[r], labels[r]) for r in torch.randperm(len(labels)).chunk(2))
        pools = network.unknown[torch.randperm(len(network.unknown))].chunk(2)
        labelled, mixed = map(with_unknown, (clean, test), pools)
        runs = [
            (gated, clean, "fitted"),
            (gated, clean, "features"),
            (ungated, clean, "features"),
            (gated, labelled, "fitted"),
            (gated, labelled, "features"),
        ]
        results.append([measure(m, mixed, batches=[b], rank_by=r, **options) for m, b, r in runs])
    return np.nanmean(results, 0)


def networks(folder: Path | None, seed: int) -> Iterator[Network]:
    if folder is not None:
        yield from stored(folder)
    for recipe in RECIPES:
        yield trained(*recipe, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of stored features, as .npz files")
    parser.add_argument("--splits", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the networks that it trains")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    ratios = "AURC, clean", "AURC, with unknown rows", "risk, with unknown rows"

    print_header("Features over the fitted confidence", "network", *ratios, "clean coverage")
    table = []
    for network in networks(args.folder, args.seed):
        fitted, ours, *_ = results = compare(network, args.splits)
        cells = (f"{ratio:.2f}" for ratio in (ours / fitted)[:COVERAGE])
        print_row(network.name, *cells, f"{fitted[COVERAGE]:.1%} to {ours[COVERAGE]:.1%}")
        table.append(results)

    means = "mean risk, with unknown rows", "clean coverage", "clean risk"
    print_header("All networks", "confidence", *ratios, *means)
    by_network = np.array(table)
    geometric = np.exp(np.nanmean(np.log(by_network / by_network[:, :1])[..., :COVERAGE], 0))
    for name, own, mean in zip(METHODS, geometric, np.nanmean(by_network, 0), strict=True):
        print_row(name, *(f"{r:.3f}" for r in own), *(f"{m:.1%}" for m in mean[MIXED_RISK:]))
    print_overhead()


if __name__ == "__main__":
    main()
