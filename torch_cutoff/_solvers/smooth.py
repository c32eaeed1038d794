"""The smooth band: the hinge becomes ``t softplus(. / t)`` at temperature t.

Each edge is then where a soft count of errors meets its budget:

    sum over positives of w sigmoid((lower - r) / t) = the budget of misses
    sum over negatives of w sigmoid((r - upper) / t) = the budget of false alarms

If those edges would cross, the band is the point at which misses and false alarms balance. There,
the soft count of all rows above it equals the weight of the positives.

Each is a soft quantile: the root x of ``sum(mass * sigmoid((scores - x) / heat)) = level``.
At a low temperature the sum is a staircase, on which Newton's method stalls. So the mass is split
into the top part that fills the level and the rest, and the equation becomes a balance: what the
top still lacks equals what the rest has gained. The logarithm of that ratio rises by 1 to 2 for
each temperature that x rises, so a few Newton steps solve it.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.problem import (
    FLOAT32_ROUNDING,
    Problem,
    Solved,
    Temperature,
    build_problem,
    find_heat,
    penalised,
)
from torch_cutoff._solvers.selection import mass_around, weigh

# On batches with ties, gaps and heavy tails, these steps reach the dtype's precision.
STEPS = {torch.float32: 4, torch.float64: 6}
TYPICAL_SLOPE = 1.35
# In temperatures. A wider gap is closed to this, which keeps sigmoids from underflowing and moves
# the root by less than exp(-25) temperatures.
WIDEST_HALF_GAP = 25.0
SELECT_ABOVE = 1 << 13  # rows; the CPU sorts fewer more quickly than it takes one root at a time


def smooth_edges(rows: Rows, target: Target, temperature: Temperature) -> Solved:
    """The edges are NaN where a class is missing."""
    scores, problem = rows.scores, build_problem(rows, target)
    heat = find_heat(scores, rows.weight, temperature)
    # One batch solves all three equations. Mirrored, the lower edge's counts from above too.
    roots = soft_quantile(torch.stack([-scores, scores, scores]), *_equations(problem), heat)
    mirrored_lower, upper, center = roots.squeeze(-1).unbind()
    lower = -mirrored_lower
    is_open = lower <= upper  # False too if a budget covers its class, whose root is then NaN
    edges = torch.where(is_open, torch.stack([lower, upper]), center)
    return Solved(edges, problem.has_both_classes())


def _equations(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The mass, the level and the slack of the lower edge, the upper edge and the centre."""
    all_rows = penalised(problem, problem.mass).sum(0, keepdim=True)
    positives, negatives = penalised(problem, problem.total.unsqueeze(-1)).chunk(2)
    budgets = problem.budget.unsqueeze(-1)
    # However light the negatives, the centre's slack may take only a sliver of them.
    sliver = negatives * max(problem.rounding, FLOAT32_ROUNDING)
    center_slack = torch.minimum(positives * problem.rounding, sliver)
    return (
        torch.cat([problem.mass, all_rows]),
        torch.cat([budgets, positives]),
        torch.cat([budgets * problem.rounding, center_slack]),
    )


def soft_quantile(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor
) -> Tensor:
    """The root along the last dimension, which is kept.

    A level within ``slack`` of a step counts as on it. One that leaves no mass above or below has
    no root: that is NaN, and has no gradient.
    """
    return _Implicit.apply(scores, mass, level, slack, heat)[0]


def find_root(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor
) -> tuple[Tensor, Tensor]:
    """The root, and each row's pull: the root's derivative in that row's score."""
    if is_on_host(scores) and scores.shape[-1] > SELECT_ABOVE:
        return _solve_by_selection(scores, mass, level, slack, heat)
    split = split_by_sort(scores, mass, level, slack)
    root, sorted_pull = _balance(split, heat)
    return root, sorted_pull.scatter(-1, split.rows, sorted_pull)


def _solve_by_selection(
    scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor
) -> tuple[Tensor, Tensor]:
    roots, pulls = mass.new_full(level.shape, torch.nan), torch.zeros_like(mass)
    for at in np.ndindex(*scores.shape[:-1]):
        arrays = scores[at].numpy(force=True), mass[at].numpy(force=True)
        if split := split_by_selection(*arrays, level[at].item(), slack[at].item()):
            roots[at], pull = _balance(split, heat.expand_as(level)[at])
            pulls[at].scatter_(-1, split.rows, pull)
    return roots, pulls


class TwoSides(NamedTuple):
    """The mass in two sides: the top scores that fill a level, and the rest.

    The row at which the level is reached gives each side a part. With a level on a step no row is
    shared, and a gap may lie between the sides.
    """

    scores: Tensor
    rows: Tensor  # where they came from
    sides: Tensor  # (2, ..., n): the mass in the top, and in the rest
    outside: Tensor  # (2, ..., n): the rows that are not on that side, whatever ``sides`` holds


def split_by_sort(scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor) -> TwoSides:
    ordered, order = scores.sort(descending=True)
    step, rows = mass.gather(-1, order), scores.shape[-1]
    reached = pad(step, (1, 0)).cumsum(-1, dtype=level.dtype)
    before, after = reached.narrow(-1, 0, rows), reached.narrow(-1, 1, rows)
    # At each row, the top has room for what the level still lacks, and the rest for the excess.
    room = torch.stack([level - before, after - level])
    return TwoSides(ordered, order, room.to(step.dtype).minimum(step), room <= slack)


def split_by_selection(
    scores: np.ndarray, mass: np.ndarray, level: float, slack: float
) -> TwoSides | None:
    """The same in linear time for one root, with tied rows as one step. None if a side is empty."""
    rows = (mass > 0).nonzero()[0]
    scores, mass = scores.take(rows), mass.take(rows)
    if not slack < level < weigh(mass) - slack:
        return None
    bounds = np.nextafter(level - slack, 0), level + slack  # apart, however small the slack
    running = mass_around(scores, mass, *bounds, sign=-1)
    ends = [running.first_above(bound) for bound in bounds]
    sides = np.stack([mass, mass])
    for side, end in enumerate(ends):
        before, after = running.mass_to(end, "left"), running.mass_to(end, "right")
        room = after - level if side else level - before
        sides[side, (scores == -end).nonzero()[0]] *= min(room / (after - before), 1)
    outside = np.stack([scores < -ends[0], scores > -ends[1]])
    return TwoSides(*map(torch.from_numpy, (scores, rows, sides, outside)))


def _balance(split: TwoSides, heat: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method on the balance. It returns the root, and the pulls of the split's rows.

    The first dimension holds the two sides. A row's margin is how far it lies past the root,
    towards the other side, in temperatures. Margins are measured from each side's nearest row, so
    that they stay precise however low the temperature.
    """
    signs = torch.arange(-1, 2, 2, dtype=split.scores.dtype, device=split.scores.device)
    inwards = signs.view(2, *[1] * split.scores.ndim)  # down from the top, and up from the rest
    places = (inwards * split.scores).masked_fill(split.outside, -torch.inf)
    nearest = places.amax(-1, keepdim=True)
    middle_of_gap = (nearest.mean(0) / heat).clamp(min=-WIDEST_HALF_GAP)
    margins = torch.addcdiv(middle_of_gap, places - nearest, heat)

    for step in range(STEPS[places.dtype]):
        across = margins.sigmoid()  # the share of each row that counts for the other side
        terms = split.sides * across
        amounts = terms.sum(-1, keepdim=True)
        lacking, gained = amounts.unbind()
        imbalance = torch.log(lacking / gained)
        if step == 0:  # from so far away, the true slope is no better a guide
            margins = margins.addcmul(inwards, imbalance, value=1 / TYPICAL_SLOPE)
            continue
        slopes = terms * (1 - across) / amounts
        slope = slopes.sum((0, -1)).unsqueeze(-1)
        margins = margins.addcmul(inwards, imbalance / slope)

    # Each side's nearest row and its margin tell where the root is. They differ across a wide gap.
    mirrored, from_rest = (nearest - heat * margins.amax(-1, keepdim=True)).unbind()
    return torch.lerp(from_rest, -mirrored, 0.5), (slopes.sum(0) / slope).nan_to_num(0.0)


class _Implicit(torch.autograd.Function):
    """Differentiate the equation rather than the steps, to any order.

    Autograd through the steps would be only as exact as they are, and would keep them all.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(
        scores: Tensor, mass: Tensor, level: Tensor, slack: Tensor, heat: Tensor
    ) -> tuple[Tensor, Tensor]:
        if mass.element_size() < scores.element_size():
            mass = mass.to(scores.dtype)
        root, pull = find_root(scores, mass, level, slack, heat)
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
        root = root.nan_to_num(0.0)
        if torch.is_grad_enabled():
            pull = _with_graph(pull, mass, _margins(root, scores, heat))
        in_scores, in_mass, in_level, in_heat = grad * pull, None, None, None
        if ctx.needs_input_grad[1] or ctx.needs_input_grad[2]:
            margins = _margins(root, scores, heat)
            density = (mass * _log_density(margins).exp()).sum(-1, keepdim=True)
            per_mass = grad * heat / torch.threshold(density, 0.0, 1.0)
            in_mass, in_level = per_mass * margins.sigmoid(), -per_mass
        if ctx.needs_input_grad[4]:
            in_heat = (in_scores * (root - scores)).sum_to_size(heat.shape) / heat
        return in_scores, in_mass, in_level, None, in_heat


def _margins(root: Tensor, scores: Tensor, heat: Tensor) -> Tensor:
    """In temperatures. Rows further away than the limit have no density."""
    limit = 1e3 * heat
    return (scores - root).clamp(-limit, limit) / heat


def _log_density(margins: Tensor) -> Tensor:
    return logsigmoid(margins) + logsigmoid(-margins)


def _with_graph(pull: Tensor, mass: Tensor, margins: Tensor) -> Tensor:
    """The pulls, made differentiable for a second derivative.

    A pull is a row's share of ``mass * density``. The solver's own values are kept, since they are
    precise at any temperature, and are multiplied by a factor of 1 that has that derivative.
    """
    logarithm = torch.threshold(mass, 0.0, 1.0).log().to(pull.dtype) + _log_density(margins)
    density = pull * (logarithm - logarithm.detach()).exp()
    return density / torch.threshold(density.sum(-1, keepdim=True), 0.0, 1.0)
