"""Wide and dense logits, as deep classifiers have: ratios within one run, with input checks on."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.timing import (
    keep_freed_memory,
    median_seconds,
    milliseconds,
    print_header,
    print_row,
)
from torch_cutoff import ClassRule, CutoffLoss, SelectiveClassifier

# Each shape has its classes along dimension 1, and a number of rounds to time it.
SHAPES = {
    "256 x 1,000": ((256, 1000), 300),
    "512 x 8,000": ((512, 8000), 41),
    "512 x 32,000": ((512, 32_000), 11),
    "four 256 x 256 masks, 19 classes": ((4, 19, 256, 256), 21),
}
MASK_TARGETS = {
    "`risk=0.15, confidence=0.95`": {"risk": 0.15, "confidence": 0.95},
    "`coverage=0.8`": {"coverage": 0.8},
}


def labels_for(logits: Tensor) -> Tensor:
    """The top class, after some noise."""
    return (logits + torch.randn_like(logits)).max(1).indices


def losses() -> None:
    columns = "logits", "cross-entropy", "for a risk", "default", "default, through a model"
    print_header("The loss, forward and backward, over cross-entropy with smoothing", *columns)

    def report(name: str, logits: Tensor, labels: Tensor, rounds: int) -> None:
        model = SelectiveClassifier(nn.Identity(), num_classes=logits.shape[1])
        default, for_risk = CutoffLoss(), CutoffLoss(risk=0.02)
        losses = (
            lambda: cross_entropy(logits, labels, label_smoothing=0.05),
            lambda: for_risk(logits, labels),
            lambda: default(logits, labels),
            lambda: default(model(logits, labels), labels),
        )
        calls = (lambda loss=loss: torch.autograd.grad(loss(), logits) for loss in losses)
        plain, *ours = median_seconds(*calls, rounds=rounds)
        print_row(name, milliseconds(plain), *(f"{seconds / plain:.2f}" for seconds in ours))

    for name, (shape, rounds) in SHAPES.items():
        logits = 3 * torch.randn(shape)
        labels = labels_for(logits)
        report(name, logits.requires_grad_(), labels, rounds)
    ignored = labels.masked_fill(torch.rand(labels.shape) < 0.1, -100)
    report("the same, with a tenth of the pixels ignored", logits, ignored, rounds)


@torch.no_grad()
def evaluation() -> None:
    print_header("Evaluation, over a softmax and its maximum", "logits", "softmax", "fitted")

    def plain(logits: Tensor) -> object:
        return logits.softmax(1).max(1)

    for name, (shape, rounds) in SHAPES.items():
        logits, classes, ratios = 3 * torch.randn(shape), shape[1], []
        for weights in (None, torch.rand(classes, 9)):
            model = SelectiveClassifier(nn.Identity(), num_classes=classes).eval()
            model.cutoff.band = ClassRule(torch.ones(classes), weights)
            times = median_seconds(partial(model, logits), partial(plain, logits), rounds=rounds)
            ratios.append(f"{times[0] / times[1]:.2f}")
        print_row(name, *ratios)


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


@torch.no_grad()
def calibrate_masks(target: dict[str, Any]) -> tuple[float, float, float]:
    """The seconds of calibration and of the forward passes, and the growth of peak memory."""
    torch.manual_seed(0)
    scorer = nn.Conv2d(3, 19, 1)
    scorer.weight *= 12
    images = torch.randn(200, 3, 256, 256).split(4)
    batches = [(batch, labels_for(scorer(batch))) for batch in images]
    (forward,) = median_seconds(lambda: [scorer(batch).shape for batch in images], rounds=5)
    before, start = peak_gigabytes(), time.perf_counter()
    SelectiveClassifier(scorer, num_classes=19).calibrate(batches, progress=False, **target)
    return time.perf_counter() - start, forward, peak_gigabytes() - before


def calibration() -> None:
    print_header("Calibrate 200 masks", "target", "time", "forward passes", "ratio", "memory")
    for name, target in MASK_TARGETS.items():
        # In a new process, since a peak of memory never falls again.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            ours, forward, memory = fresh.submit(calibrate_masks, target).result()
        ratio = f"{ours / forward:.0f}"
        print_row(name, f"{ours:.1f} s", f"{forward:.2f} s", ratio, f"{memory:.2f} GB")


if __name__ == "__main__":
    keep_freed_memory()
    torch.manual_seed(0)
    losses()
    evaluation()
    calibration()
