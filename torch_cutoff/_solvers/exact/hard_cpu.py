"""The band of ``hard.py`` for one task on the CPU, by selection rather than a sort."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import midpoint
from torch_cutoff._solvers.exact.selection import select, weigh
from torch_cutoff._solvers.problem import class_penalties, rounding_of


def hard_edges_cpu(rows: Rows, target: Target) -> tuple[Tensor, bool]:
    """Both edges, stacked, and whether there were both classes."""
    scores, labels = rows.scores.numpy(force=True), rows.labels.numpy()
    if rows.weight is None:
        positive, negative = labels, ~labels
    else:
        weight = rows.weight.numpy(force=True)
        positive = weight * labels
        negative = weight - positive
    positives, negatives = weigh(positive), weigh(negative)
    misses, alarms = target.budgets(positives, negatives)
    rounding = rounding_of(rows, target)

    if misses * (1 + rounding) < positives and alarms * (1 + rounding) < negatives:
        (lower,) = select(scores, positive, misses * (1 + rounding))
        (upper,) = select(scores, negative, alarms * (1 + rounding), sign=-1)
        if lower <= upper:
            return _Select.apply(rows.scores, (lower, upper), (positive, negative)), True

    # Errors balance where the penalised mass below is that of the negatives. Counting from the
    # lighter class's side keeps the precision.
    miss, alarm = class_penalties(misses, alarms)
    if miss == alarm:  # the mass may then stay bool, which is quicker to select from
        mass, from_below, from_above = positive + negative, negatives, positives
    else:
        mass = miss * positive + alarm * negative
        from_below, from_above = alarm * negatives, miss * positives
    level, sign = (from_below, 1) if from_below < from_above else (from_above, -1)
    if level == 0:  # one class, which is decided from its extreme score on
        extreme = scores.min() if positives else scores.max()
        return _Select.apply(rows.scores, (extreme, extreme), (mass, mass)), False
    # Where the balance is flat, these two levels give its lower end and its upper.
    levels = level * (1 - sign * rounding), level * (1 + sign * rounding)
    anchors = select(scores, mass, *levels, sign=sign)
    return midpoint(*_Select.apply(rows.scores, anchors, (mass, mass))).repeat(2), True


class _Select(torch.autograd.Function):
    """Scores found by value. Tied rows share the gradient by mass."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, anchors: Any, masses: Any) -> Tensor:
        if ctx.needs_input_grad[0]:
            view = scores.numpy(force=True)
            rows = ((view == anchors[0]) | (view == anchors[1])).nonzero()[0]
            claims = [m[rows] * (view[rows] == a) for a, m in zip(anchors, masses, strict=True)]
            shares = np.array([claim / (claim.sum() or 1) for claim in claims], view.dtype)
            ctx.size, ctx.claims = len(view), (rows, shares.T)
        return torch.from_numpy(np.array(anchors))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        rows, shares = map(torch.from_numpy, ctx.claims)
        return grad.new_zeros(ctx.size).index_put_((rows,), (shares * grad).sum(-1)), None, None
