"""The paper's LP for cvxpylayers, restated to have one optimum: the narrowest.

Where that band can still slide sideways, both ends are solved for and averaged. The solver sees
each edge as a distance from the exact solver's, in units of the scores' spread.
"""

import functools
import math
from typing import NamedTuple

import cvxpy as cp
import torch
from torch import Tensor

from torch_cutoff._solvers.cvxpylayers.bins import solve_on_bins
from torch_cutoff._solvers.cvxpylayers.constraints import Constraints, SymbolicBand
from torch_cutoff._solvers.cvxpylayers.running import STEP_FRACTIONS, Program
from torch_cutoff._solvers.problem import Problem, class_penalties

# It breaks ties under binding constraints, relative to the cost of width. Under a lesser one, the
# derivative can miss the row that holds an edge.
TILT = 1e-4
TOLERANCE = 1e-6  # relative to the scores' spread
# How far from the origin, in spreads, scores are clipped on each attempt. Clipping rows that stay
# MARGIN from the answer leaves it unchanged, and outliers would ruin the gradient's accuracy.
RADII = (40.0, 1000.0, math.inf)
MARGIN = 20.0


class Primal(NamedTuple):
    """``min center_cost c + width_cost d + penalty @ hinge(-y (r - c) - d)``.

    Without a cost for d, the band has no width.
    """

    scores: Tensor
    labels: Tensor
    penalty: Tensor
    origin: Tensor
    scale: Tensor
    center_cost: float = 0.0
    width_cost: float | None = 1.0
    limits: Constraints | None = None


def solve_band(
    scores: Tensor, problem: Problem, exact: Tensor, limits: Constraints | None
) -> Tensor | None:
    """The best band, under any constraints that the exact one breaks. None if it is not found."""

    def solve(scores: Tensor, mass: Tensor, origin: Tensor) -> Tensor | None:
        rows = problem._replace(mass=mass, budget=problem.budget.detach())
        return (
            _free(scores, rows, origin) if limits is None else _bound(scores, rows, origin, limits)
        )

    # A soft label is a row of each class, and a masked row is none.
    mass = problem.mass.detach()
    kept, side = mass.T.nonzero(as_tuple=True)
    mass = torch.stack([side == 0, side == 1]) * mass[:, kept]
    return solve_on_bins(solve, scores[kept], mass, exact)


def _free(scores: Tensor, problem: Problem, exact: Tensor) -> Tensor | None:
    """No constraint binds, so the answer must be the exact band."""
    if exact[0] == exact[1]:
        penalty = torch.stack(class_penalties(*positive_budget(problem))) @ problem.mass
        primal = _state(scores, problem, penalty, exact)._replace(width_cost=None)
        edges = _solve_centered(primal, _least_slope(primal) / 2)
    else:
        penalty = (0.5 / _mid_step_budget(scores, problem)) @ problem.mass
        primal = _state(scores, problem, penalty, exact)
        edges = _solve(primal)
    if edges is None or (edges - exact).abs().max() > TOLERANCE * primal.scale:
        return None
    # The band is closed: an edge a hair off its support row would decide that row wrongly.
    return exact + (edges - edges.detach())


def _bound(scores: Tensor, problem: Problem, origin: Tensor, limits: Constraints) -> Tensor | None:
    penalty = (0.5 / positive_budget(problem)) @ problem.mass
    tilt = min(TILT, float(penalty.min()) / 2)
    primal = _state(scores, problem, penalty, origin)._replace(width_cost=1 + tilt, limits=limits)
    edges = _solve_centered(primal, tilt / 2)
    tolerance = TOLERANCE * float(primal.scale)
    if edges is None or not limits.allow(edges, tolerance):
        return None
    if edges[1] - edges[0] <= tolerance:
        edges = edges.mean().expand(2)
    return snapped(edges, scores, tolerance)


def snapped(edges: Tensor, scores: Tensor, tolerance: float) -> Tensor:
    """An edge that lies within the tolerance of a score takes its value, and keeps its gradient."""
    distance, nearest = (edges.detach()[:, None] - scores.detach()).abs().min(-1)
    values = scores[nearest].where(distance <= tolerance, edges).detach()
    return values + (edges - edges.detach())


def positive_budget(problem: Problem) -> Tensor:
    """A budget of 0 becomes so small that one such error outweighs all of the other class's."""
    budget = problem.budget
    if budget.all():
        return budget
    share = float((budget / problem.total).detach().max()) or 1.0
    return budget.where(budget > 0, problem.mass[problem.mass > 0].min() * share / 2)


def spread_of(scores: Tensor) -> Tensor:
    """The median distance from the median, among the scores that differ from it."""
    distances = (scores - scores.median()).abs().detach()
    return distances[distances > 0].median() if distances.any() else scores.new_ones(())


def _state(scores: Tensor, problem: Problem, penalty: Tensor, origin: Tensor) -> Primal:
    return Primal(scores, problem.mass[0] > 0, penalty, origin, spread_of(scores))


def _mid_step_budget(scores: Tensor, problem: Problem) -> Tensor:
    """Budgets that allow the same errors, but end halfway through a row: no optimum is flat."""
    order = scores.detach().numpy().argsort()
    mass, middles = problem.mass.numpy(), []
    for side, inwards in enumerate((order, order[::-1])):
        steps = mass[side, inwards]
        reached = steps.cumsum()
        edge = reached.searchsorted(problem.budget[side].item() * (1 + problem.rounding), "right")
        middles.append(reached[edge] - steps[edge] / 2)
    return scores.new_tensor(middles)


def _least_slope(primal: Primal) -> float:
    """The objective's least slope in c between two scores, but for a flat stretch."""
    penalty = primal.penalty
    passed = torch.cat([penalty.new_zeros(1), penalty[primal.scores.argsort()].cumsum(0)])
    slopes = (passed - penalty[~primal.labels].sum()).abs()
    return float(slopes.where(slopes > 1e-6 * penalty.mean(), penalty.mean()).min())


def _solve_centered(primal: Primal, sideways: float) -> Tensor | None:
    """The middle of the optima, from the two that a cost on the centre picks out."""
    left, right = (_solve(primal._replace(center_cost=way * sideways)) for way in (1, -1))
    return None if left is None or right is None else (left + right) / 2


def _solve(primal: Primal) -> Tensor | None:
    """The edges, or None if Clarabel did not finish."""
    scores, labels, penalty, origin, scale, center_cost, width_cost, limits = primal
    program = _compile(len(scores), width_cost is None, limits)
    lower, upper = origin
    signs = 2 * labels.double() - 1
    margins = signs * (scores - origin[(~labels).long()]) / scale
    # The solver's tolerances are absolute, so small penalties are scaled up to a mean of 1.
    unit = min(float(penalty.mean()), 1.0)
    penalty, costs = penalty / unit, scores.new_tensor([center_cost, width_cost or 0.0]) / unit
    frame = torch.stack([(lower + upper) / 2, (upper - lower) / 2, scale])
    given = {"signs": signs, "penalty": penalty, "costs": costs, "frame": frame}
    for fraction in STEP_FRACTIONS:
        for radius in RADII:
            clipped, room = margins.clamp(-radius, radius), (frame[1] / scale).clamp(max=radius)
            move, slack = program(fraction, margins=clipped, room=room, **given)
            center, half_width = move.unbind()
            if move.abs().sum() < radius - MARGIN:
                break
        if is_finished(slack, signs * center - half_width - clipped, penalty):
            return origin + scale * torch.stack([center - half_width, center + half_width])
    return None


@functools.lru_cache(maxsize=16)
def _compile(size: int, no_width: bool, limits: Constraints | None) -> Program:
    move, slack = cp.Variable(2), cp.Variable(size)
    margins, signs, penalty = (
        cp.Parameter(size, name=name) for name in ("margins", "signs", "penalty")
    )
    costs, room = cp.Parameter(2, name="costs"), cp.Parameter(name="room")
    center, half_width = move[0], move[1]
    constraints = [
        half_width == 0 if no_width else half_width >= -room,
        slack >= 0,
        slack >= signs * center - half_width - margins,
    ]
    if limits is not None:
        frame = cp.Parameter(3, name="frame")
        band = SymbolicBand(frame[0] + frame[2] * center, frame[1] + frame[2] * half_width)
        constraints += limits.on_band(band)
    objective = cp.Minimize(costs @ move + penalty @ slack)
    return Program(cp.Problem(objective, constraints), move, slack)


@torch.no_grad()
def is_finished(slack: Tensor, excess: Tensor, penalty: Tensor) -> bool:
    """An unfinished interior-point iterate keeps its slack away from the hinge."""
    hinge, penalty = excess.relu(), penalty / penalty.mean()
    return bool((penalty * (slack - hinge).abs()).sum() <= 1e-7 * (1 + (penalty * hinge).sum()))
