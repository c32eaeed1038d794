"""Weighted means along the rows, which are the last dimension. Results keep that dimension."""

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


def variance(values: Tensor, share: Tensor) -> Tensor:
    deviations = values - mean(values, share)
    return mean(deviations * deviations, share)
