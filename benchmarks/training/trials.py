"""Train one scorer with one loss, and measure what can be certified of it."""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.training.data import Rows, split
from benchmarks.training.rivals import cross_entropy
from torch_cutoff import UncertifiableError, calibrate, summarize

FIRST_STEPS, SECOND_STEPS = 900, 450
Loss = Callable[[Tensor, Tensor], Tensor]


class Case(NamedTuple):
    data: str
    scorer: int | str  # "linear", "CNN", or the units of one hidden layer
    target: tuple[tuple[str, float], ...]
    noise: float = 0.0  # the share of training labels that are drawn at random
    batch: int = 256

    def __str__(self) -> str:
        scorer = self.scorer if isinstance(self.scorer, str) else f"{self.scorer} units"
        parts = [self.data, scorer, *(f"`{name}={share}`" for name, share in self.target)]
        parts += [f"{self.noise:.0%} random labels"] * (self.noise > 0)
        return ", ".join(parts + [f"batch {self.batch}"] * (self.batch != 256))


class Result(NamedTuple):
    coverage: float  # with the default, fitted confidence score
    by_softmax: float
    accuracy: float


def build(scorer: int | str, rows: Rows) -> nn.Module:
    inputs = rows.inputs[0].numel()
    outputs = 1 if rows.labels.dtype == torch.bool else int(rows.labels.max()) + 1
    layers: list[nn.Module]
    if scorer == "CNN":
        layers = [nn.Unflatten(1, (1, 28)), nn.Conv2d(1, 4, 4, 4), nn.ReLU()]
        layers += [nn.Conv2d(4, 4, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(36, outputs)]
    elif isinstance(scorer, int):
        layers = [nn.Linear(inputs, scorer), nn.ReLU(), nn.Linear(scorer, outputs)]
    else:
        layers = [nn.Linear(inputs, outputs)]
    return nn.Sequential(*layers, nn.Flatten(0) if outputs == 1 else nn.Identity())


def train(network: nn.Module, loss: Loss, rows: Rows, batch: int, steps: int, lr: float) -> None:
    optimizer = torch.optim.AdamW(network.parameters(), lr, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for drawn in torch.randint(len(rows.labels), (steps, batch)):
        optimizer.zero_grad()
        loss(network(rows.inputs[drawn]), rows.labels[drawn]).backward()
        optimizer.step()
        schedule.step()


@functools.lru_cache(maxsize=8)
def first_stage(case: Case, seed: int) -> tuple[nn.Module, Rows, Rows]:
    """The network that every loss starts from, its training rows and the held-out ones."""
    rows, held_out = split(case.data, seed)
    if case.noise:
        drawn = torch.randint(int(rows.labels.max()) + 1, rows.labels.shape).to(rows.labels)
        rows = rows._replace(labels=drawn.where(torch.rand(len(drawn)) < case.noise, rows.labels))
    network = build(case.scorer, rows)
    train(network, cross_entropy, rows, case.batch, FIRST_STEPS, lr=0.02)
    return network, rows, held_out


def run(case: Case, loss: Loss, lr: float, seed: int, halvings: int) -> Result:
    start, rows, (inputs, labels) = first_stage(case, seed)
    network = copy.deepcopy(start)
    torch.manual_seed(seed)  # every loss meets the same batches, and then the same halves
    train(network, loss, rows, case.batch, SECOND_STEPS, lr)
    with torch.no_grad():
        logits = network(inputs)
    halves = [torch.randperm(len(labels)).chunk(2) for _ in range(halvings)]

    def measured(**options: Any) -> float:
        return np.mean([measure(logits, labels, dict(case.target), *h, **options) for h in halves])

    if logits.ndim == 1:
        return Result(*[measured()] * 2, float(((logits > 0) == labels).float().mean()))
    accuracy = float((logits.argmax(1) == labels).float().mean())
    return Result(measured(), measured(rank_by="softmax"), accuracy)


def measure(
    logits: Tensor, labels: Tensor, target: dict, held_out: Tensor, test: Tensor, **options: Any
) -> float:
    """The test coverage of the rule that the held-out rows certify, or 0 if they certify none.

    One edge alone answers every row, so it is measured by the share of its own class that it
    decides rightly. A coverage cannot be certified, and is measured by its answers' accuracy.
    """
    confidence = None if "coverage" in target else 0.95
    try:
        with warnings.catch_warnings(action="ignore"):
            rule = calibrate(
                logits[held_out], labels[held_out], confidence=confidence, **target, **options
            )
    except UncertifiableError:
        return 0.0
    summary = summarize(rule.decide(logits[test]), labels[test])
    if "coverage" in target:
        return summary.accuracy_decided
    if logits.ndim > 1 or "risk" in target or len(target) == 2:
        return summary.coverage
    return 1 - (
        summary.false_alarm_rate if target.keys() & {"miss_rate", "npv"} else summary.miss_rate
    )
