"""The root x of ``sum(mass * sigmoid((scores - x) / heat)) = level``, at any temperature.

At a low temperature the sum is a staircase, on which Newton's method stalls. So the mass is split
into the top part that fills the level and the rest, and the equation becomes a balance: what the
top still lacks equals what the rest has gained. The logarithm of that ratio rises by 1 to 2 for
each temperature that x rises, so a few Newton steps solve it.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_cutoff._runtime.tracing import constant, is_on_host
from torch_cutoff._solvers.exact.split import Split, split_by_selection, split_by_sort

# On batches with ties, gaps and heavy tails, these steps reach the dtype's precision.
STEPS = {torch.float32: 4, torch.float64: 6}
TYPICAL_SLOPE = 1.35
# In temperatures. A wider gap is closed to this, which keeps sigmoids from underflowing and moves
# the root by less than exp(-25) temperatures.
WIDEST_HALF_GAP = 25.0
SELECT_ABOVE = 1 << 13  # rows; the CPU sorts fewer more quickly than it takes one root at a time


def soft_quantile(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor
) -> Tensor:
    """The root along the last dimension, which is kept.

    A level within ``slack`` of a step counts as on it. One that leaves no mass above or below has
    no root: that is NaN, and has no gradient.
    """
    return _Implicit.apply(scores, mass, level, slack, heat)[0]


def _solve(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor, inwards: Tensor
) -> tuple[Tensor, Tensor]:
    if not (is_on_host(scores) and scores.shape[-1] > SELECT_ABOVE):
        split = split_by_sort(scores, mass, level, slack, inwards)
        root, pull = _balance(split, heat, inwards)
        return root, pull.scatter(-1, split.rows, pull)
    roots, pulls = mass.new_full(level.shape, torch.nan), torch.zeros_like(mass)
    for at in np.ndindex(*scores.shape[:-1]):
        arrays = scores[at].numpy(force=True), mass[at].numpy(force=True)
        if found := split_by_selection(*arrays, level[at].item(), slack[at].item()):
            roots[at], pull = _balance(found, heat.expand_as(level)[at], inwards.view(2, 1))
            pulls[at].scatter_(-1, found.rows, pull)
    return roots, pulls


def _balance(split: Split, heat: Tensor, inwards: Tensor) -> tuple[Tensor, Tensor]:
    """Each side is measured ``inwards``, towards the other, from its row that is nearest to it."""
    places = (inwards * split.scores).masked_fill(split.outside, -torch.inf)
    nearest = places.amax(-1, keepdim=True)
    start = (nearest.mean(0) / heat).clamp(min=-WIDEST_HALF_GAP)  # the middle of any gap
    margins = torch.addcdiv(start, places.sub_(nearest), heat)

    for step in range(STEPS[places.dtype]):
        tails = margins.sigmoid()
        terms = split.sides * tails
        amounts = terms.sum(-1, keepdim=True)
        imbalance = inwards.xlogy(torch.div(*amounts.unbind()))
        if step == 0:  # from so far away, the true slope is no better a guide
            margins.add_(imbalance, alpha=1 / TYPICAL_SLOPE)
            continue
        slopes = torch.addcmul(terms, terms, tails, value=-1).div_(amounts)
        slope = slopes.sum((0, -1)).unsqueeze(-1)
        margins = margins.addcdiv(imbalance, slope)

    top, rest = torch.addcmul(nearest, margins.amax(-1, keepdim=True), heat, value=-1).unbind()
    return rest.lerp(-top, 0.5), (slopes.sum(0) / slope).nan_to_num_(0.0)


class _Implicit(torch.autograd.Function):
    """Differentiate the equation rather than the steps, to any order.

    Autograd through the steps would be only as exact as they are, and would keep them all.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor
    ) -> tuple[Tensor, Tensor]:
        solver = _opaque if torch.compiler.is_compiling() else _solve
        if mass.element_size() < scores.element_size():
            mass = mass.to(scores.dtype)
        root, pull = solver(scores, mass, level, slack, heat, constant((-1, 1), scores))
        if root.dtype != scores.dtype:  # wider weights widen the steps
            root, pull = root.to(scores.dtype), pull.to(scores.dtype)
        return root, pull

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
        scores, mass, _, _, heat = inputs
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(scores, mass, heat, *output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        scores, mass, heat, root, pull = ctx.saved_tensors
        margins = _margins(root, scores, heat)
        if torch.is_grad_enabled():
            pull = _with_graph(pull, mass, margins)
        in_scores = grad * pull
        in_heat = -(in_scores * margins).sum_to_size(heat.shape)
        if not any(ctx.needs_input_grad[1:3]):
            return in_scores, None, None, None, in_heat
        density = (mass * _log_density(margins).exp()).sum(-1, keepdim=True)
        per_mass = grad * heat / torch.threshold(density, 0.0, 1.0)
        return in_scores, per_mass * margins.sigmoid(), -per_mass, None, in_heat


def _margins(root: Tensor, scores: Tensor, heat: Tensor) -> Tensor:
    """In temperatures. Rows further away than the limit have no density."""
    return (scores - root).nan_to_num(0.0).clamp(-1e3 * heat, 1e3 * heat) / heat


def _log_density(margins: Tensor) -> Tensor:
    return logsigmoid(margins) + logsigmoid(-margins)


def _with_graph(pull: Tensor, mass: Tensor, margins: Tensor) -> Tensor:
    """The solver's pulls, which are precise at any temperature, with the derivatives of theirs."""
    logarithm = torch.threshold(mass, 0.0, 1.0).log().to(pull.dtype) + _log_density(margins)
    density = pull * (logarithm - logarithm.detach()).exp()
    return density / torch.threshold(density.sum(-1, keepdim=True), 0.0, 1.0)


# One opaque call compiles in seconds; the unrolled Newton steps would take minutes.
@torch.library.custom_op("torch_cutoff::soft_root", mutates_args=())
def _opaque(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor, inwards: Tensor
) -> tuple[Tensor, Tensor]:
    root, pull = _solve(scores, mass, level, slack, heat, inwards)
    return root.contiguous(), pull.contiguous()


@_opaque.register_fake
def _(scores: Tensor, mass: Tensor, level: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    return mass.new_empty(level.shape), mass.new_empty(mass.shape)
