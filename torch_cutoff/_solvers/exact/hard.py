"""The LP's exact solution: two order statistics.

The lower edge is the first positive score at which the positives' cumulative weight exceeds
their budget, and the upper edge mirrors it. Where the two would cross, the band shrinks to the
midpoint of the scores between which penalised misses and false alarms balance.
"""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._rules.band import midpoint
from torch_cutoff._solvers.problem import Problem, penalised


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
        shares = claims / claims.sum(-1, keepdim=True).clamp(min=torch.finfo(mass.dtype).tiny)
        pulls = grad.mean(0).where(crossed, grad).unsqueeze(-1)
        return (shares.to(grad.dtype) * pulls).sum(0), None, None, None, None
