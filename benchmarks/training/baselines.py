"""Cross-entropy with any label smoothing, and how a network's outputs rank its rows."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_cutoff import ClassRule


def by_logit(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return outputs[..., 0].abs(), outputs[..., 0] > 0


def by_softmax(outputs: Tensor) -> tuple[Tensor, Tensor]:
    return ClassRule(torch.zeros(outputs.shape[-1])).rank(outputs)


def cross_entropy(outputs: Tensor, labels: Tensor, smoothing: float = 0.0) -> Tensor:
    if labels.dtype != torch.bool:
        return functional.cross_entropy(
            outputs.flatten(0, 1), labels.flatten(), label_smoothing=smoothing
        )
    return functional.binary_cross_entropy_with_logits(
        outputs[..., 0], labels * (1 - smoothing) + smoothing / 2
    )
