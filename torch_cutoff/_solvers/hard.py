"""The LP's exact solution: two order statistics, on any device.

The lower edge is the first positive score at which the positives' cumulative weight exceeds
their budget, and the upper edge mirrors it. Where the two would cross, the band shrinks to the
midpoint of the scores between which penalised misses and false alarms balance.
"""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._band import Band, midpoint
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._solvers.problem import Problem, build_problem, class_penalties


def hard_band(rows: Rows, target: Target) -> Band:
    scores = rows.scores
    with torch.no_grad():
        problem = build_problem(rows, target)
        anchors, crossed, mass = _anchors(scores.detach(), problem)
    low, high = _Select.apply(scores, anchors, mass).unbind()
    center = midpoint(low, high)
    return Band(center.where(crossed, low), center.where(crossed, high))


def _anchors(scores: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The two scores that fix the band, whether it has no width, and each row's claim on them."""
    ordered, order = scores.sort(-1)
    last = scores.shape[-1] - 1
    positive, negative = problem.mass.gather(-1, order.expand_as(problem.mass)).unbind()
    misses = positive.cumsum(-1)  # if the band began just above this row
    alarms = negative.flip(-1).cumsum(-1).flip(-1)  # if it ended just below this row
    slack = 1 + problem.rounding

    miss_budget, alarm_budget = problem.budget.unsqueeze(-1).unbind()
    lower = (misses <= miss_budget * slack).sum(-1)
    upper = (alarms > alarm_budget * slack).sum(-1) - 1

    miss_penalty, alarm_penalty = class_penalties(miss_budget, alarm_budget)
    miss_cost = misses * miss_penalty
    alarm_cost = torch.nn.functional.pad(alarms.narrow(-1, 1, last), (0, 1)) * alarm_penalty
    balance_from = (miss_cost * slack < alarm_cost).sum(-1)
    balance_to = (miss_cost <= alarm_cost * slack).sum(-1)

    places = torch.stack([lower, upper, balance_from, balance_to], -1).clamp(0, last)
    edges, balance = ordered.gather(-1, places).movedim(-1, 0).chunk(2)
    crossed = (lower > last) | (upper < 0) | torch.gt(*edges.unbind())
    both_classes = (problem.mass * torch.stack([miss_penalty, alarm_penalty])).sum(0)
    mass = both_classes.where(crossed.unsqueeze(-1), problem.mass)
    return balance.where(crossed, edges), crossed, mass


class _Select(torch.autograd.Function):
    """Scores found by value. Tied rows share the gradient by mass, so row order plays no part."""

    generate_vmap_rule = True

    @staticmethod
    def forward(scores: Tensor, anchors: Tensor, mass: Tensor) -> Tensor:
        return anchors.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        scores, anchors, mass = ctx.saved_tensors
        claims = mass * (scores == anchors.unsqueeze(-1))
        shares = claims / claims.sum(-1, keepdim=True).clamp(min=torch.finfo(mass.dtype).tiny)
        return (shares.to(grad.dtype) * grad.unsqueeze(-1)).sum(0), None, None
