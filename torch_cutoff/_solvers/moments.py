"""Weighted moments along the rows. Each keeps that dimension."""

import torch
from torch import Tensor


def shares(scores: Tensor, weight: Tensor | None) -> Tensor:
    """Each row's share of the weight, or 0 if every row is masked."""
    if weight is None:
        return torch.full_like(scores, 1 / scores.shape[-1])
    total = weight.sum(-1, keepdim=True)
    return (weight / total.clamp(min=torch.finfo(total.dtype).tiny)).to(scores.dtype)


def mean(values: Tensor, share: Tensor) -> Tensor:
    return (values * share).sum(-1, keepdim=True)


def moments(scores: Tensor, share: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the variance, and half the variance's derivative in each score."""
    center = mean(scores, share)
    centred = scores - center
    leverage = centred * share
    return center, mean(centred, leverage), leverage
