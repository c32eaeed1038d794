"""Every method, as a function from a split to a ranking, with the ladder of its own setting."""

import functools
from typing import Any

import torch
from torch import Tensor

from benchmarks.training import baselines
from benchmarks.training.data import Split
from benchmarks.training.ensemble import Loss, Ranking, train
from torch_cutoff import CutoffLoss


def count_classes(split: Split) -> int | None:
    labels = split.train.labels
    return None if labels.dtype == torch.bool else int(labels.max()) + 1


def with_logits(loss: Loss, split: Split, **options: Any) -> Ranking:
    heads = count_classes(split) or 1
    ranking = baselines.by_softmax if heads > 1 else baselines.by_logit
    return train(loss, ranking, heads, split.train, split.validation, **options)


def cross_entropy(split: Split, smoothing: float = 0.0, **options: Any) -> Ranking:
    return with_logits(
        functools.partial(baselines.cross_entropy, smoothing=smoothing), split, **options
    )


def end_to_end(split: Split, **options: Any) -> Ranking:
    """The default loss. Runs are tasks, or with many classes go through ``vmap``."""
    criterion, has_two_classes = CutoffLoss(), count_classes(split) is None

    def loss(outputs: Tensor, labels: Tensor) -> Tensor:
        if has_two_classes:
            return criterion(outputs[..., 0].T, labels.T)
        return torch.vmap(criterion)(outputs, labels).mean()

    return with_logits(loss, split, **options)


# Tuning climbs these ladders from the middle rung. The run says so if it stops at an end.
LADDERS = {
    "lr": (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1),
    "decay": (1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0),
    "smoothing": (0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6),
}
METHODS = {
    "cross-entropy": (cross_entropy, ()),
    "label smoothing": (cross_entropy, ("smoothing",)),
    "ours": (end_to_end, ()),
}
