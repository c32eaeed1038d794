"""Weighted statistics along the rows."""

import torch
from torch import Tensor


def mean(values: Tensor, weight: Tensor | None) -> Tensor:
    """The mean over the last dimension, which is kept. It is 0 where every row is masked."""
    if weight is None:
        return values.mean(-1, keepdim=True)
    total = weight.sum(-1, keepdim=True)
    return (values * (weight / total.masked_fill(total == 0, 1)).to(values.dtype)).sum(
        -1, keepdim=True
    )


def deviation(scores: Tensor, weight: Tensor | None) -> Tensor:
    """The standard deviation, or 1 for constant scores."""
    variance = mean((scores - mean(scores, weight)).square(), weight)
    return variance.masked_fill(variance < torch.finfo(scores.dtype).tiny, 1).sqrt()
