"""The root x of ``sum(mass * sigmoid((x - scores) / t)) = level``, at any temperature t.

At a low temperature the sum is a staircase, on which Newton's method stalls. So the rows are split
at the hard quantile, and the equation becomes a balance: what the later rows have gained equals
what the earlier rows still lack, up to a remainder of at most half a step. The logarithm of that
ratio is almost linear in x, and Newton's method solves it in a few steps.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers import selection

# In temperatures. A wider gap is closed to this, which keeps sigmoids from underflowing and moves
# the root by less than exp(-25) temperatures.
WIDEST_HALF_GAP = 25.0


class SoftQuantile(torch.autograd.Function):
    """The root along the last dimension, differentiated implicitly, and each row's margin.

    ``level`` and ``sharpness``, which is 1 / t, have one value for each root, as the root has.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        scores: Tensor, mass: Tensor, level: Tensor, sharpness: Tensor, rounding: float, steps: int
    ) -> tuple[Tensor, Tensor]:
        solver = _opaque if torch.compiler.is_compiling() else solve
        return solver(scores, mass, level, sharpness, rounding, steps)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        scores, mass, _, sharpness, *_ = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(scores, mass, sharpness, *output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        grads: list[Tensor | None] = [None] * 6
        if grad is None:
            return tuple(grads)
        scores, mass, sharpness, root, margin = ctx.saved_tensors
        if torch.is_grad_enabled():  # the same margins, with a graph for higher derivatives
            gap = root - scores
            change = (gap - gap.detach()) * sharpness
            margin = margin * (sharpness / sharpness.detach()) + change
        tail = margin.copysign(-1).sigmoid()  # the smaller of two, which keeps its precision
        density = mass * torch.addcmul(tail, tail, tail, value=-1)
        scaled = grad / torch.threshold(density.sum(-1, keepdim=True), 0.0, 1.0)
        grads[0] = pull = (density * scaled).to(scores.dtype)
        if ctx.needs_input_grad[1]:
            grads[1] = -scaled / sharpness * margin.sigmoid()
        if ctx.needs_input_grad[2]:
            grads[2] = scaled / sharpness
        if ctx.needs_input_grad[3]:
            grads[3] = (pull * margin).sum_to_size(sharpness.shape) / (-sharpness * sharpness)
        return tuple(grads)


def solve(
    scores: Tensor, mass: Tensor, level: Tensor, sharpness: Tensor, rounding: float, steps: int
) -> tuple[Tensor, Tensor]:
    dtype, on_host = scores.dtype, is_on_host(scores)
    is_large = on_host and scores.shape[-1] > selection.SAMPLE_ABOVE
    low, high, early = (_split_by_selection if is_large else _split)(scores, mass, level, rounding)
    passed = mass * early
    remainder = (level - passed.sum(-1, keepdim=True, dtype=level.dtype)) / level
    half_gap = (high - low) * sharpness / 2
    remainder = remainder.masked_fill(half_gap > 0, 0)  # a flat optimum, whatever rounding says
    constant = torch.stack([-remainder, remainder]).to(dtype).clamp(min=torch.finfo(dtype).tiny)
    sides = torch.stack([mass - passed, passed]).div_(level.to(mass.dtype)).to(dtype)

    # Measure each row from the nearest end of the hard quantile, in temperatures.
    depth = (scores - scores.clamp(low, high)).abs_()
    offset = torch.addcmul(half_gap.clamp(max=WIDEST_HALF_GAP), depth, sharpness).neg_()
    direction = torch.rsub(early.to(dtype), 1, alpha=2)
    shift, tolerance = torch.zeros_like(low), 1e-3 if dtype == torch.float32 else 1e-9
    for done in range(1, steps + 1):
        tail = torch.addcmul(offset, direction, shift).sigmoid_()
        terms = sides * tail
        amount = terms.sum(-1, keepdim=True) + constant
        slope = (torch.addcmul(terms, terms, tail, value=-1).sum(-1, keepdim=True) / amount).sum(0)
        imbalance = torch.div(*amount.unbind()).log()
        shift = torch.addcdiv(shift, imbalance, slope, value=-1)
        if on_host and 2 < done < steps and not (imbalance.abs() > tolerance).any():
            break  # convergence is quadratic
    root = torch.addcdiv(low.lerp(high, 0.5), shift, sharpness)
    return root.nan_to_num(0.0), torch.addcmul(shift, direction, offset).nan_to_num_(0.0)


def _split(scores: Tensor, mass: Tensor, level: Tensor, rounding: float) -> tuple[Tensor, ...]:
    """The hard quantile's two ends, and the rows that are more than half within the level."""
    ordered, order = scores.sort(-1)
    step = mass.gather(-1, order)
    reached = step.cumsum(-1, dtype=level.dtype)
    bounds = torch.stack([level * (1 - rounding), level * (1 + rounding)], -2)
    places = (reached.narrow(-1, 0, scores.shape[-1] - 1).unsqueeze(-2) <= bounds).sum(-1)
    early = torch.add(reached, step, alpha=-0.5) <= level
    return *ordered.gather(-1, places).chunk(2, -1), early.scatter(-1, order, early)


def _split_by_selection(
    scores: Tensor, mass: Tensor, level: Tensor, rounding: float
) -> tuple[Tensor, ...]:
    """The same in linear time, with tied rows as one step."""
    ends = scores.new_zeros(2, *level.shape)
    early = torch.zeros_like(scores, dtype=torch.bool)
    for root in np.ndindex(*scores.shape[:-1]):
        score, weight = scores[root].numpy(force=True), mass[root].numpy(force=True)
        within = level[root].item()
        bounds = within * (1 - rounding), within * (1 + rounding)
        ladder = selection.ladder_around(score, weight, *bounds)
        low, high = map(ladder.first_above, bounds)
        ends[:, *root, 0] = torch.from_numpy(np.array([low, high]))
        is_past_half = ladder.mass_to(high, "left") + ladder.mass_to(high, "right") <= 2 * within
        early[root] = torch.from_numpy(score <= high if is_past_half else score < high)
    return *ends, early


# One opaque call compiles in seconds; the unrolled Newton steps would take minutes.
_opaque = torch.library.custom_op("torch_cutoff::soft_root", solve, mutates_args=())
_opaque.register_fake(solve)
