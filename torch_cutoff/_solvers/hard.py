"""The LP's exact solution: two order statistics.

The lower edge is the first positive score at which the positives' cumulative weight exceeds
their budget, and the upper edge mirrors it. Where the two would cross, the band shrinks to the
midpoint of the scores between which penalised misses and false alarms balance.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import midpoint
from torch_cutoff._solvers.problem import (
    Problem,
    at_least_tiny,
    class_penalties,
    penalised,
    rounding_of,
)
from torch_cutoff._solvers.selection import select, weigh


def hard_edges(scores: Tensor, problem: Problem) -> Tensor:
    """Both edges, stacked, from one sort on any device."""
    with torch.no_grad():
        anchors, crossed = _anchors(scores.detach(), problem)
        mass = penalised(problem, problem.mass).sum(0).where(crossed.unsqueeze(-1), problem.mass)
        edges = midpoint(*anchors.unbind()).where(crossed, anchors)
    return Select.apply(scores, edges, anchors, mass, crossed)


def _anchors(scores: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The two scores that fix the band, and whether it has no width."""
    ordered, order = scores.sort(-1)
    positive, negative = problem.mass.gather(-1, order.expand_as(problem.mass)).unbind()
    dtype, slack = problem.total.dtype, 1 + problem.rounding
    misses = positive.cumsum(-1, dtype=dtype)  # if the band began just above this row
    alarms = negative.flip(-1).cumsum(-1, dtype=dtype).flip(-1)  # if it ended just below it
    errors = torch.stack([misses, alarms])
    lower, kept = (errors <= (problem.budget * slack).unsqueeze(-1)).sum(-1).unbind()
    last = scores.shape[-1] - 1
    upper = last - kept

    miss_cost, alarm_cost = penalised(problem, errors).unbind()
    miss_cost, alarm_cost = miss_cost.narrow(-1, 0, last), alarm_cost.narrow(-1, 1, last)
    balance_from = (miss_cost * slack < alarm_cost).sum(-1)
    balance_to = (miss_cost <= alarm_cost * slack).sum(-1)

    places = torch.stack([lower, upper, balance_from, balance_to], -1).clamp(0, last)
    edges, balance = ordered.gather(-1, places).movedim(-1, 0).chunk(2)
    crossed = (lower.maximum(kept) > last) | torch.gt(*edges.unbind())
    return balance.where(crossed, edges), crossed


class Select(torch.autograd.Function):
    """Edges found by value. Tied rows share the gradient by mass, so row order plays no part."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        scores: Tensor, edges: Tensor, anchors: Tensor, mass: Tensor, crossed: Tensor
    ) -> Tensor:
        return edges.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        scores, _, anchors, mass, crossed = ctx.saved_tensors
        claims = mass * (scores == anchors.unsqueeze(-1))
        shares = claims / at_least_tiny(claims.sum(-1, keepdim=True))
        pulls = grad.mean(0).where(crossed, grad).unsqueeze(-1)
        return (shares.to(grad.dtype) * pulls).sum(0), None, None, None, None


def hard_edges_cpu(rows: Rows, target: Target) -> tuple[Tensor, bool]:
    """The same for one task on the CPU, by selection. Also whether there were both classes."""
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
            return _SelectOnHost.apply(rows.scores, (lower, upper), (positive, negative)), True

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
        return _SelectOnHost.apply(rows.scores, (extreme, extreme), (mass, mass)), False
    # Where the balance is flat, these two levels give its lower end and its upper.
    levels = level * (1 - sign * rounding), level * (1 + sign * rounding)
    anchors = select(scores, mass, *levels, sign=sign)
    return midpoint(*_SelectOnHost.apply(rows.scores, anchors, (mass, mass))).repeat(2), True


class _SelectOnHost(torch.autograd.Function):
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
