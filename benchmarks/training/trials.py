"""Train one scorer with one loss, and measure what can be certified of it."""

import copy
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.training.data import CHARACTERS, CONTEXT, Rows, load, split
from benchmarks.training.heads import HeadLoss
from benchmarks.training.rivals import as_classes, cross_entropy
from torch_cutoff import UncertifiableError, calibrate, summarize

FIRST_STEPS, SECOND_STEPS, BATCH = 900, 450, 256
MICRO_BATCH, MICRO_STEPS = 8, 3600  # which see a quarter as many rows
MIXUP, SMOOTHING, TEACHER_TEMPERATURE = 0.4, 0.1, 2.0
DEEP, DECAY = "five-layer CNN", 0.01
Loss = Callable[[Tensor, Tensor], Tensor] | HeadLoss


class Case(NamedTuple):
    data: str
    scorer: int | str  # "linear", "CNN", DEEP, or the units of one hidden layer
    target: tuple[tuple[str, float], ...]
    noise: float = 0.0  # the share of training labels that are drawn at random
    batch: int = BATCH
    recipe: str = ""  # "micro-batches", "mixup", "smoothed labels" or "teacher"

    def has_edges(self) -> bool:
        """Whether its target is for the single edges of two classes."""
        is_about_answers = dict(self.target).keys() & {"risk", "coverage"}
        return load(self.data)[1].max() == 1 and not is_about_answers

    def __str__(self) -> str:
        scorer = self.scorer if isinstance(self.scorer, str) else f"{self.scorer} units"
        parts = [self.data, scorer, *(f"`{name}={share}`" for name, share in self.target)]
        parts += [f"{self.noise:.0%} random labels"] * (self.noise > 0)
        parts += [f"batch {self.batch}"] * (self.batch != BATCH)
        return ", ".join(parts + [self.recipe] * bool(self.recipe))


class Result(NamedTuple):
    coverage: float  # with the default, fitted confidence score
    by_head: float  # with a rival's own head for abstaining, or else 0
    accuracy: float


def build(scorer: int | str, rows: Rows) -> nn.Sequential:
    """Its last two modules turn the features into logits."""
    inputs, layers = rows.inputs[0].numel(), list[nn.Module]()
    outputs = 1 if rows.labels.dtype == torch.bool else int(rows.labels.max()) + 1
    if not rows.inputs.is_floating_point():
        inputs, outputs = 12 * CONTEXT, CHARACTERS
        layers += [nn.Embedding(CHARACTERS, 12), nn.Flatten()]
    if scorer == "CNN":
        layers += [nn.Unflatten(1, (1, 28)), nn.Conv2d(1, 4, 4, 4), nn.ReLU()]
        layers += [nn.Conv2d(4, 4, 3, 2), nn.ReLU(), nn.Flatten(), nn.Linear(36, outputs)]
    elif scorer == DEEP:
        layers += [nn.Unflatten(1, (1, 28))]
        for channels in ((1, 16), (16, 32), (32, 64)):
            layers += [nn.Conv2d(*channels, 3, 2, 1), nn.BatchNorm2d(channels[1]), nn.ReLU()]
        layers += [nn.Flatten(), nn.Linear(1024, 128), nn.ReLU(), nn.Linear(128, outputs)]
    elif isinstance(scorer, int):
        layers += [nn.Linear(inputs, scorer), nn.ReLU(), nn.Linear(scorer, outputs)]
    else:
        layers += [nn.Linear(inputs, outputs)]
    network = nn.Sequential(*layers, nn.Flatten(0) if outputs == 1 else nn.Identity())
    return network.to(memory_format=torch.channels_last)


def draw_batches(rows: Rows, case: Case, batch: int, steps: int) -> Iterator[tuple[Tensor, ...]]:
    """Each batch's inputs, labels and row numbers. With mixup, those of the greater part."""
    mixing = torch.distributions.Beta(MIXUP, MIXUP).sample((steps,))
    for drawn, share in zip(torch.randint(len(rows.labels), (steps, batch)), mixing, strict=True):
        parts = rows.inputs[drawn], rows.labels[drawn]
        if case.recipe == "mixup":
            parts = tuple(part.lerp(part.roll(1, 0), min(share, 1 - share)) for part in parts)
        yield *parts, drawn


def train(
    network: nn.Sequential,
    loss: Loss,
    batches: Iterable[tuple[Tensor, ...]],
    lr: float,
    decay: float = DECAY,
) -> None:
    batches, body, last = list(batches), network[:-2], network[-2:]
    own = loss.parameters() if isinstance(loss, HeadLoss) else []
    parameters = [*network.train().parameters(), *own]
    optimizer = torch.optim.AdamW(parameters, lr, weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for inputs, labels, drawn in batches:
        optimizer.zero_grad()
        features = body(inputs)
        more = (features, drawn) if isinstance(loss, HeadLoss) else ()
        loss(last(features), labels, *more).backward()
        optimizer.step()
        schedule.step()
    network.eval()


def with_noise(rows: Rows, share: float) -> Rows:
    drawn = torch.randint(int(rows.labels.max()) + 1, rows.labels.shape).to(rows.labels)
    return rows._replace(labels=drawn.where(torch.rand(len(drawn)) < share, rows.labels))


def labels_for(case: Case, rows: Rows) -> Tensor:
    """The labels that the case's recipe trains on."""
    if case.recipe == "teacher":
        teacher = build(256, rows)
        train(teacher, cross_entropy, draw_batches(rows, case, BATCH, FIRST_STEPS), lr=0.01)
        return (teacher(rows.inputs).detach() / TEACHER_TEMPERATURE).softmax(1)
    if case.recipe not in ("mixup", "smoothed labels"):
        return rows.labels
    shares = nn.functional.one_hot(rows.labels).float()
    return shares if case.recipe == "mixup" else shares.lerp(shares.mean(1, True), SMOOTHING)


@functools.lru_cache(maxsize=8)
def first_stage(case: Case, seed: int) -> tuple[nn.Sequential, Rows, Rows]:
    """The network that every loss starts from, its training rows and the held-out ones."""
    rows, held_out = split(case.data, seed)
    rows = with_noise(rows, case.noise) if case.noise else rows
    network = build(case.scorer, rows)
    rows = rows._replace(labels=labels_for(case, rows))
    lr = 0.003 if case.scorer == DEEP else 0.02
    train(network, cross_entropy, draw_batches(rows, case, case.batch, FIRST_STEPS), lr)
    return network, rows, held_out


def run(
    case: Case, loss: Loss, lr: float, seed: int, halvings: int, decay: float = DECAY
) -> Result:
    start, rows, (inputs, labels) = first_stage(case, seed)
    network = copy.deepcopy(start)
    torch.manual_seed(seed)  # every loss meets the same batches and the same halves
    if case.recipe == "micro-batches":
        batches = list(draw_batches(rows, case, MICRO_BATCH, MICRO_STEPS))
    else:
        batches = list(draw_batches(rows, case, case.batch, SECOND_STEPS))
    halves = [torch.randperm(len(labels)).chunk(2) for _ in range(halvings)]
    if isinstance(loss, HeadLoss):
        layer = network[-2]
        loss.prepare(layer.in_features, max(layer.out_features, 2), len(rows.labels))
    with warnings.catch_warnings(action="ignore"):  # that our loss has stayed off
        train(network, loss, batches, lr, decay)

    def measured(logits: Tensor, **options: Any) -> float:
        return np.mean([measure(logits, labels, dict(case.target), *h, **options) for h in halves])

    with torch.no_grad():
        features = network[:-2](inputs)
        logits = network[-2:](features)
        of_classes, classes = as_classes(logits, labels)
        top, by_head = of_classes.argmax(1), 0.0
        if isinstance(loss, HeadLoss) and not case.has_edges():
            confidence = loss.eval().confidence(of_classes, features)
            # Logits that keep the network's answers, and whose softmax ranks as the head does.
            lead = (confidence - confidence.min() + 1)[:, None]
            ranked = lead * nn.functional.one_hot(top, of_classes.shape[1])
            by_head = measured(ranked, rank_by="softmax")
    return Result(measured(logits), by_head, float((top == classes).float().mean()))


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
