"""The losses that ours is compared with. Each takes logits, labels and a setting of its own."""

import math

import torch
from torch import Tensor
from torch.nn import functional


def cross_entropy(logits: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    if logits.ndim > 1:
        return functional.cross_entropy(logits, labels, label_smoothing=smoothing)
    target = labels * (1 - smoothing) + smoothing / 2
    return functional.binary_cross_entropy_with_logits(logits, target)


def uniform(logits: Tensor, labels: Tensor, pull: float) -> Tensor:
    """Cross-entropy on the rows that are right, and a pull towards uniform on the others."""
    if logits.ndim == 1:
        logits, labels = torch.stack([torch.zeros_like(logits), logits], 1), labels.long()
    log_p = logits.log_softmax(1)
    own = log_p.gather(1, labels[:, None])[:, 0]
    is_right = logits.argmax(1) == labels
    return -torch.where(is_right, own, torch.lerp(own, log_p.mean(1), pull)).mean()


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
