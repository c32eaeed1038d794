"""A class's margin is its log-odds: its logit less the logsumexp of the others.

Unlike a softmax, it does not round to a tie where the network is very sure. It ignores a shift of
the row, so log-probabilities serve as logits. Classes lie along the last dimension. A class's gap
is its logit less the row's top logit.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._runtime.tracing import at_least_float32

FARTHEST = 1e4  # a logit of minus infinity counts as this far below the top
# A term this far below the greatest is lost to rounding. Stopping there spares ``exp`` its slow
# path on a CPU, which takes up to three times as long.
NEGLIGIBLE = 50.0


class Top(NamedTuple):
    """Each keeps the last dimension."""

    logit: Tensor  # NaN for a row that overflowed
    column: Tensor
    others: Tensor  # every class's gap, with minus infinity for the top class


def find_top(logits: Tensor) -> Top:
    """``others`` is a new tensor, which the caller may overwrite rather than copy."""
    logits = at_least_float32(logits)
    best, index = logits.max(-1, keepdim=True)
    best = best.masked_fill(best.isinf(), torch.nan)
    return Top(best, index, logits.scatter(-1, index, -torch.inf).sub_(best))


def exp_in_place(values: Tensor) -> Tensor:
    """For values whose greatest in each row is 0."""
    return values.clamp_min_(-NEGLIGIBLE).exp_()


def log_sum(odds: Tensor, shift: Tensor, farthest: float = FARTHEST) -> Tensor:
    """The logsumexp of the other classes' gaps, from their ``odds = exp(gap - shift)``.

    It is at least what it would be with every gap at ``-farthest``.
    """
    least = math.log(odds.shape[-1] - 1) - farthest
    return (odds.sum(-1, keepdim=True).log() + shift).clamp(min=least)


def top_margin(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The top class's margin, and that class."""
    _, top, others = find_top(logits)
    second = others.detach().amax(-1, keepdim=True).clamp(min=-FARTHEST)
    margin = -log_sum(exp_in_place(others.sub_(second)), second)
    return margin.squeeze(-1), top.squeeze(-1)


def lesser_margin(log_p: Tensor) -> Tensor:
    """The margin of a class that is not the top one. Its p is at most 1/2, so 1 - p is precise."""
    return log_p - torch.log1p(-log_p.exp())


def class_margins(logits: Tensor) -> Tensor:
    """Every class's margin."""
    _, top, others = find_top(logits)
    others = others.clamp(min=-FARTHEST).scatter(-1, top, -torch.inf)
    margin = -others.logsumexp(-1, keepdim=True)
    top_log_p = torch.nn.functional.logsigmoid(margin)
    return lesser_margin(others + top_log_p).scatter(-1, top, margin)
