"""Rank and certify real networks' logits, beside zugzwang's SGR on the top softmax.

Each subfolder holds ``scores.npy`` and ``targets.npy``, as in ``notebooks/data`` of
github.com/luferrer/expected_cost. Half of the rows calibrate, and half test.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from zugzwang.core.certify import UncertifiableRiskError, certify_threshold

from benchmarks.timing import print_header, print_row
from torch_cutoff import ClassRule, UncertifiableError, aurc, calibrate

CONFIDENCE = 0.9
Known = tuple[Tensor, Tensor]  # the logits and labels to calibrate on


def area(rule: ClassRule, logits: Tensor, labels: Tensor) -> float:
    out = rule.decide(logits)
    return aurc(out.confidence, out.label == labels)


def load_sets(folder: Path) -> Iterator[tuple[str, Tensor, Tensor]]:
    for path in sorted(folder.glob("*/scores.npy")):
        logits, labels = np.load(path), np.load(path.with_name("targets.npy"))
        yield path.parent.name, torch.from_numpy(logits), torch.from_numpy(labels).long()


def ours(known: Known, logits: Tensor, risk: float, confidence: float, rank_by: str) -> Tensor:
    """Which rows are accepted. After a refusal, none is."""
    try:
        rule = calibrate(*known, risk=risk, confidence=confidence, rank_by=rank_by)
    except UncertifiableError:
        return torch.zeros(len(logits), dtype=torch.bool)
    return rule.decide(logits).accepted


def sgr(known: Known, logits: Tensor, risk: float, confidence: float) -> Tensor:
    """It gets the margin, which ranks as the top softmax does but has no ties at 1."""
    softmax = ClassRule(torch.zeros(logits.shape[1]))
    out = softmax.decide(known[0].double())
    try:
        found = certify_threshold(
            out.confidence.numpy(), (out.label != known[1]).numpy(), risk, 1 - confidence
        )
    except UncertifiableRiskError:
        return torch.zeros(len(logits), dtype=torch.bool)
    return softmax.decide(logits.double()).confidence >= found.threshold


def measure(logits: Tensor, labels: Tensor, risk: float, seed: int) -> list[float]:
    first, second = torch.from_numpy(np.random.default_rng(seed).permutation(len(labels))).chunk(2)
    known, few = ((logits[rows], labels[rows]) for rows in (first, first[:1000]))
    rules = (
        calibrate(*known, coverage=0.8, rank_by="softmax"),
        calibrate(*known, coverage=0.8),
        calibrate(*few, coverage=0.8),
    )
    new = logits[second]
    accepted = (
        sgr(known, new, risk, CONFIDENCE),
        ours(known, new, risk, CONFIDENCE, "softmax"),
        ours(known, new, risk, CONFIDENCE, "fitted"),
    )
    coverages = (mask.float().mean().item() for mask in accepted)
    return [*(area(rule, new, labels[second]) for rule in rules), *coverages]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--splits", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print_header(
        f"Means of {args.splits} splits",
        *("set", "classes", "AURC / top softmax's", "from 1,000 rows", "risk"),
        *("certified coverage: zugzwang", "ours, softmax", "ours, fitted"),
    )
    table = []
    for name, logits, labels in load_sets(args.folder):
        error = (logits.argmax(1) != labels).float().mean().item()
        risk = round(error * (0.6 if error > 0.3 else 0.3), 4)  # a weak model cannot reach 0.3
        base, fitted, few, *coverages = np.mean(
            [measure(logits, labels, risk, 1000 + seed) for seed in range(args.splits)], 0
        )
        cells = [fitted / base, few / base, risk, *coverages]
        table += [cells] * (logits.shape[1] > 2)
        print_row(name, logits.shape[1], *(f"{cell:.3f}" for cell in cells))
    ratios, coverages = np.exp(np.log(np.array(table)[:, :2]).mean(0)), np.mean(table, 0)[3:]
    print_row(
        "mean, above two classes",
        "",
        *(f"{r:.3f}" for r in ratios),
        "",
        *(f"{c:.3f}" for c in coverages),
    )


if __name__ == "__main__":
    main()
