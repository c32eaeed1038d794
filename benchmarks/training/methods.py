"""Every method, as a function from a split to a ranking, with the ladder of its own setting."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.training import baselines
from benchmarks.training.data import Split
from benchmarks.training.ensemble import Loss, Ranking, train
from torch_cutoff import Band, CutoffLoss, SelectiveClassifier


def count_classes(split: Split) -> int | None:
    labels = split.train.labels
    return None if labels.dtype == torch.bool else int(labels.max()) + 1


def with_logits(loss: Loss, split: Split, **options: Any) -> Ranking:
    heads = count_classes(split) or 1
    ranking = baselines.by_softmax if heads > 1 else baselines.by_logit
    return train(loss, (ranking,), heads, split.train, split.validation, **options)


def cross_entropy(split: Split, smoothing: float = 0.0, **options: Any) -> Ranking:
    return with_logits(
        functools.partial(baselines.cross_entropy, smoothing=smoothing), split, **options
    )


def selective_net(split: Split, coverage: float, **options: Any) -> Ranking:
    loss = functools.partial(baselines.selective_net, coverage=coverage)
    rankings = baselines.by_logit, baselines.by_own_head, baselines.by_auxiliary_logit
    return train(loss, rankings, 3, split.train, split.validation, **options)


def deep_gamblers(split: Split, payoff: float, **options: Any) -> Ranking:
    loss = functools.partial(baselines.deep_gamblers, payoff=payoff)
    rankings = baselines.by_logit, baselines.by_own_head
    return train(loss, rankings, 2, split.train, split.validation, **options)


def frozen(edge: Tensor) -> Tensor:
    """With a gradient of 0. The loss would leave out the term of an edge that has none at all."""
    return edge.detach() + 0 * edge


def end_to_end(
    split: Split, detached: bool = False, smoothing: float | None = None, **options: Any
) -> Ranking:
    """The default layer and loss. Runs are tasks, or with many classes go through ``vmap``."""
    classes, criterion = count_classes(split), CutoffLoss(label_smoothing=smoothing)
    tasks = None if classes else len(split.train.labels)
    model = SelectiveClassifier(nn.Identity(), num_classes=classes, num_tasks=tasks)

    def loss_of(logits: Tensor, labels: Tensor) -> Tensor:
        decision = model(logits, labels)
        if detached and classes:
            decision = decision._replace(edge=frozen(decision.edge))
        elif detached:
            decision = decision._replace(band=Band(*map(frozen, decision.band)))
        return criterion(decision, labels)

    def loss(outputs: Tensor, labels: Tensor, epoch: int) -> Tensor:
        return (
            torch.vmap(loss_of)(outputs, labels).mean()
            if classes
            else loss_of(outputs[..., 0].T, labels.T)
        )

    return with_logits(loss, split, **options)


# Tuning climbs these ladders from the middle rung. The run says so if it stops at an end.
LADDERS = {
    "lr": (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "decay": (1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0),
    "smoothing": (0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6),
    "coverage": (0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97),
    "payoff": (1.2, 1.4, 1.6, 1.8, 1.9, 1.95, 1.99),
}
METHODS = {
    "cross-entropy": (cross_entropy, ()),
    "label smoothing": (cross_entropy, ("smoothing",)),
    "SelectiveNet": (selective_net, ("coverage",)),
    "Deep Gamblers": (deep_gamblers, ("payoff",)),
    "ours": (end_to_end, ()),
}
