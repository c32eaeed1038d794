"""Weigh rows, and average along them. A mean keeps that dimension."""

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime.tracing import constant


def shares(scores: Tensor, weight: Tensor | None) -> Tensor:
    """Each row's share of the weight, or 0 if every row is masked."""
    if weight is None:
        return torch.full_like(scores, 1 / scores.shape[-1])
    total = weight.sum(-1, keepdim=True)
    return (weight / total.clamp(min=torch.finfo(total.dtype).tiny)).to(scores.dtype)


def mean(values: Tensor, share: Tensor) -> Tensor:
    return (values * share).sum(-1, keepdim=True)


def by_label(rows: Rows, of_negative: tuple[float, ...], of_positive: tuple[float, ...]) -> Tensor:
    """Each row's weight times its class's constants, which run along a new first dimension."""
    rise = tuple(high - low for low, high in zip(of_negative, of_positive, strict=True))
    values = constant(of_negative, rows.scores).addcmul(constant(rise, rows.scores), rows.labels)
    return values if rows.weight is None else values * rows.weight
