"""The smooth layer through cvxpylayers, under a least width: its time, memory and failures."""

import argparse
import multiprocessing
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.sizes import peak_bytes
from benchmarks.timing import median_seconds, milliseconds, print_header, print_row
from benchmarks.training.data import split
from torch_cutoff import CutoffLayer, CutoffLoss, SelectiveClassifier

SMOOTH: dict[str, Any] = {"temperature": 0.2, "relative": True}
SEEDS, STEPS, BATCH = 20, 200, 64
DATA = {"two classes": "magic", "many classes": "satimage"}


def least_width(width: float, band: Any) -> list[Any]:
    return [(band.edge if hasattr(band, "edge") else band.half_width) >= width]


def convex(width: float) -> dict[str, Any]:
    return {"solver": "cvxpylayers", "constraints": partial(least_width, width)}


def draw(size: int, classes: int | None) -> tuple[Tensor, Tensor]:
    """Normal noise, with the true class two deviations ahead."""
    torch.manual_seed(0)
    labels = torch.randint(classes or 2, (size,))
    ahead = nn.functional.one_hot(labels, classes) if classes else labels - 0.5
    return (torch.randn(ahead.shape) + 2 * ahead).requires_grad_(), labels


def step(layer: CutoffLayer, scores: Tensor, labels: Tensor) -> None:
    layer(scores, labels)[0].sum().backward()


def times() -> None:
    print_header(
        "Forward and backward", "rows", "classes", "constraint", "exact", "cvxpylayers", "ratio"
    )
    # Without constraints, the width is about 1. At 8, the edges lie far from every score.
    widths = {"not binding": 0.0, "binding": 2.0, "far from the scores": 8.0}
    for size in (256, 1024):
        for classes in (None, 10):
            build = partial(CutoffLayer, error_rate=0.04, num_classes=classes, **SMOOTH)
            layers = [build(), *(build(**convex(width)) for width in widths.values())]
            calls = (partial(step, layer, *draw(size, classes)) for layer in layers)
            exact, *others = median_seconds(*calls, rounds=30, repeats=3)
            for name, seconds in zip(widths, others, strict=True):
                cells = milliseconds(exact), milliseconds(seconds), f"{seconds / exact:.1f}"
                print_row(f"{size:,}", classes or 2, name, *cells)


def _extra_peak(size: int, classes: int | None) -> int:
    layer = CutoffLayer(error_rate=0.04, num_classes=classes, **SMOOTH, **convex(2.0))
    step(layer, *draw(256, classes))
    before = peak_bytes()
    step(layer, *draw(size, classes))
    return peak_bytes() - before


def memory() -> None:
    """Each size runs in a process of its own, so that its peak is its own."""
    print_header("Memory under a binding constraint", "rows", "classes", "extra", "for each row")
    for classes in (None, 10):
        for size in (10**4, 10**5, 10**6):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                extra = pool.apply(_extra_peak, (size, classes))
            print_row(f"{size:,}", classes or 2, f"{extra / 1e6:,.0f} MB", f"{extra / size:.0f} B")


def train(data: str, holder: str, seed: int) -> Counter[str]:
    """From random weights, with the constraint in the layer or in the loss. Errors propagate."""
    torch.set_num_threads(1)
    (inputs, labels), _ = split(data, seed)
    classes = None if labels.dtype == torch.bool else int(labels.max()) + 1
    width, options = 2.0, convex(2.0)
    network = nn.Sequential(nn.Linear(inputs.shape[1], 32), nn.ReLU(), nn.Linear(32, classes or 1))
    model = SelectiveClassifier(
        network, CutoffLayer(risk=0.05, num_classes=classes, **SMOOTH, **options)
    )
    criterion = CutoffLoss() if holder == "layer" else CutoffLoss(risk=0.05, **options)
    optimizer, counts = torch.optim.Adam(network.parameters(), lr=0.01), Counter[str]()
    for rows in torch.randint(len(labels), (STEPS, BATCH)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            out = model(inputs[rows], labels[rows])  # with the loss's constraint, it only measures
            loss = criterion(out if holder == "layer" else out.score, labels[rows])
            optimizer.zero_grad()
            loss.backward()
        optimizer.step()
        found = (out.edge.min() if classes else out.band.half_width).item()
        counts["binding"] += found < width + 1e-4
        counts["stand-ins"] += any("could not" in str(warning.message) for warning in caught)
        counts["too narrow"] += found < width - 1e-5
        counts["not finite"] += not all(p.grad.isfinite().all() for p in network.parameters())
    return counts


def runs() -> None:
    names = "binding", "stand-ins", "too narrow", "not finite"
    print_header(f"{SEEDS} runs of {STEPS} steps", "data", "constraint in the", "steps", *names)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for kind, data in DATA.items():
            for holder in ("layer", "loss"):
                counts = sum(pool.map(partial(train, data, holder), range(SEEDS)), Counter[str]())
                print_row(kind, holder, SEEDS * STEPS, *(counts[name] for name in names))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (times, memory, runs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name in [only] if only else parts:
        parts[name]()
