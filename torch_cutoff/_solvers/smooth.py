"""The smooth band: the hinge becomes ``t softplus(. / t)`` at temperature t.

Its lower edge solves ``sum_pos w sigmoid((l - r) / t) = budget``, the upper edge mirrors it, and
a third such equation gives the centre where they would cross. The three are solved as one batch.
"""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._solvers.moments import deviation, mean
from torch_cutoff._solvers.problem import Problem, build_problem, class_penalties
from torch_cutoff._solvers.soft_quantile import soft_quantile


def smooth_band(rows: Rows, target: Target, temperature: float, relative: bool) -> Band:
    """With ``relative``, the temperature is in standard deviations of the scores."""
    problem = build_problem(rows, target)
    if not relative:
        return _solve(rows.scores, problem, temperature)
    center, spread = mean(rows.scores.detach(), rows.weight), deviation(rows.scores, rows.weight)
    band = _solve((rows.scores - center) / spread, problem, temperature)
    return Band(*(torch.addcmul(center.squeeze(-1), spread.squeeze(-1), edge) for edge in band))


def _solve(scores: Tensor, problem: Problem, temperature: float) -> Band:
    mass, total, budget, rounding = problem
    penalty = torch.stack(class_penalties(*budget.unbind()))
    both_classes = (mass * penalty.unsqueeze(-1)).sum(0, keepdim=True)
    # An edge whose budget covers its whole class has no root; the band then has no width.
    spent = budget * (1 + rounding) >= total
    level = torch.cat([torch.where(spent, total / 2, budget), (penalty * total).narrow(0, 1, 1)])

    lower, negated_upper, center = _SoftQuantile.apply(
        torch.stack([scores, -scores, scores]),
        torch.cat([mass, both_classes]),
        level,
        max(temperature, torch.finfo(scores.dtype).tiny),
        rounding,
    )[0].unbind()
    upper = -negated_upper
    crossed = spent.any(0) | (lower > upper)
    return Band(center.where(crossed, lower), center.where(crossed, upper))


class _SoftQuantile(torch.autograd.Function):
    """``soft_quantile``, differentiated implicitly."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        scores: Tensor, mass: Tensor, level: Tensor, temperature: float, rounding: float
    ) -> tuple[Tensor, Tensor]:
        return soft_quantile(scores, mass, level, temperature, rounding)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        scores, mass, _, ctx.temperature, _ = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(scores, mass, *output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        scores, mass, root, margin = ctx.saved_tensors
        if torch.is_grad_enabled():  # the same margins, with a graph for higher derivatives
            gap = root.unsqueeze(-1) - scores
            margin = margin + (gap - gap.detach()) / ctx.temperature
        passed = margin.sigmoid()
        density = mass * (passed * (-margin).sigmoid())
        slope = density.sum(-1, keepdim=True)
        scaled = grad.unsqueeze(-1) / slope.masked_fill(slope == 0, 1)
        grad_mass = grad_level = None
        if ctx.needs_input_grad[1]:
            grad_mass = -ctx.temperature * scaled * passed
        if ctx.needs_input_grad[2]:
            grad_level = ctx.temperature * scaled.squeeze(-1)
        return (density * scaled).to(scores.dtype), grad_mass, grad_level, None, None
