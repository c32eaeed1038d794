"""The losses that ours is compared with. Each takes logits, labels and a setting of its own."""

import math

import torch
from torch import Tensor
from torch.nn import functional

RIGHTNESS_ENTROPY = 0.05  # the share of the cross-entropy that goes with it, as in our own loss


def as_classes(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """One score becomes the logits of two classes."""
    if logits.ndim > 1:
        return logits, labels
    return torch.stack([torch.zeros_like(logits), logits], 1), labels.long()


def greatest_class(labels: Tensor) -> Tensor:
    return labels.argmax(1) if labels.is_floating_point() else labels


def cross_entropy(logits: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    if logits.ndim > 1:
        return functional.cross_entropy(logits, labels, label_smoothing=smoothing)
    target = labels * (1 - smoothing) + smoothing / 2
    return functional.binary_cross_entropy_with_logits(logits, target)


def uniform(logits: Tensor, labels: Tensor, pull: float) -> Tensor:
    """Cross-entropy on the rows that are right, and a pull towards uniform on the others."""
    logits, labels = as_classes(logits, labels)
    own = functional.cross_entropy(logits, labels, reduction="none")
    to_uniform = -logits.log_softmax(1).mean(1)
    is_right = logits.argmax(1) == greatest_class(labels)
    return torch.where(is_right, own, torch.lerp(own, to_uniform, pull)).mean()


def rightness(logits: Tensor, labels: Tensor, wrong_weight: float) -> Tensor:
    """The binary cross-entropy of the top class's margin, against whether that class is right."""
    logits, labels = as_classes(logits, labels)
    best, top = logits.max(1)
    margin = best - logits.scatter(1, top[:, None], -torch.inf).logsumexp(1)
    is_right = top == greatest_class(labels)
    weight = torch.where(is_right, 1.0, wrong_weight)
    knows = functional.binary_cross_entropy_with_logits(margin, is_right.float(), weight)
    return knows + RIGHTNESS_ENTROPY * functional.cross_entropy(logits, labels)


def weighted(logits: Tensor, labels: Tensor, pos_weight: float) -> Tensor:
    weight = torch.tensor(pos_weight)
    return functional.binary_cross_entropy_with_logits(logits, labels.float(), pos_weight=weight)


def partial_auc(logits: Tensor, labels: Tensor, share: float) -> Tensor:
    """A logistic loss on the pairs of each negative and each of the lowest-scored positives."""
    positives, negatives = logits[labels], logits[~labels]
    if not (len(positives) and len(negatives)):
        return 0 * logits.sum()
    lowest = positives.topk(math.ceil(share * len(positives)), largest=False).values
    return functional.softplus(negatives - lowest[:, None]).mean()
