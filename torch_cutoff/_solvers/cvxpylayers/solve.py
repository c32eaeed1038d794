"""Solve a batch through cvxpylayers, on the CPU in float64. No batch makes that raise.

The exact solver runs first. Its answer is where each program starts, and it tells whether the
constraints bind. If cvxpylayers does not finish, the nearest good answer stands in, with a warning.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.marks import CONSTRAINED, mark
from torch_cutoff._runtime.notices import warn
from torch_cutoff._solvers.cvxpylayers import hard_band, hard_classes
from torch_cutoff._solvers.cvxpylayers.constraints import Build, Constraints
from torch_cutoff._solvers.cvxpylayers.newton import TOLERANCE, Objective, descend, with_gradient
from torch_cutoff._solvers.cvxpylayers.running import LOCK
from torch_cutoff._solvers.exact import class_edges, exact_edges
from torch_cutoff._solvers.problem import (
    Problem,
    Rivals,
    Solved,
    Temperature,
    build_problem,
    find_heat_or_zero,
)

# From the exact edges, and any constraints that they break, to the hard optimum or None.
Hard = Callable[[Tensor, Constraints | None], Tensor | None]

MOST_ROWS = 10**7  # at up to 600 bytes each
MOST_EDGES = 2048  # a step's derivative is a dense system, of four unknowns for each
NEARLY_HARD = 1e-4  # a temperature, in the scores' spread

EXACT_STANDS_IN = (
    "cvxpylayers could not solve a batch, so the exact solver stood in. No constraint was binding, "
    "so the band and its gradient are right."
)
SMOOTH_STANDS_IN = (
    "cvxpylayers could not solve a batch's hard program under its constraints, so the smooth one "
    "stood in, at a very low temperature. Its band meets the constraints, and is nearly the best."
)
NO_GRADIENT = (
    "cvxpylayers could not finish a batch under its constraints. That band meets them, but it may "
    "not be the best, and it has no gradient. If this is common, scale the scores to about 1."
)
OVER_BUDGET = (
    "The constraints override the target: under them, more rows are decided wrongly than it "
    "allows. A network can also escape a limit on the band's width by scaling its scores up. "
    "Prefer constraints that widen the band, or bound the scores."
)


@torch.compiler.disable
def convex_edges(
    rows: Rows, target: Target, temperature: Temperature, constraints: Build | None
) -> Solved:
    """The band of each task. One that defines no band gets the allowed band nearest to 0."""
    scores = rows.scores
    if scores.shape[-1] > MOST_ROWS:
        raise ValueError(
            f'solver="cvxpylayers" takes at most {MOST_ROWS:,} rows, got {scores.shape[-1]:,}. '
            'Pass a sample of them, or use solver="exact" without constraints.'
        )
    weight = None if rows.weight is None else rows.weight.cpu()
    host = Rows(scores.cpu().double(), rows.labels.cpu(), weight)
    given = target.keywords.items()
    target = Target(**{name: v.cpu() if isinstance(v, Tensor) else v for name, v in given})
    mass, total, budget, _, rounding = build_problem(host, target)
    exact, has_band = exact_edges(host, target, temperature)
    heats = find_heat_or_zero(host.scores, weight, temperature).expand_as(host.scores)
    solved = []
    with LOCK:
        limits = Constraints(constraints, side=target.only_side)
        for task in np.ndindex(*scores.shape[:-1]):
            of_task = mass[:, *task].double(), total[:, *task], budget[:, *task]
            problem = Problem(*of_task, None, rounding)
            score, free = host.scores[task], exact[:, *task]
            heat = heats[task][0]
            if not has_band[task]:
                solved.append(_in_graph(limits.nearest_zero, free))
            elif _are_finite(score, problem.mass, problem.budget, free):
                solved.append(_band(score, problem, heat, free, limits))
            else:  # the caller passes an overflow on to the loss
                solved.append(free)
    stacked = torch.stack(solved, -1).reshape(2, *scores.shape[:-1])
    return Solved(_handed_back(stacked, scores, limits), has_band.to(scores.device))


@torch.compiler.disable
def convex_class_edges(
    rivals: Rivals, temperature: Temperature, constraints: Build | None, classes: int
) -> Tensor:
    """The free edges of classes. Rivals that define none get the allowed ones nearest to 0."""
    if len(rivals.mass) > MOST_EDGES:
        raise ValueError(
            f'solver="cvxpylayers" takes at most {MOST_EDGES:,} edges, got {len(rivals.mass):,}. '
            'Leave out per_class, so that the classes share one, or use solver="exact".'
        )
    margins, mass, budget = (part.cpu().double() for part in rivals[:3])
    host = Rivals(margins, mass, budget, rivals.rounding)
    free = class_edges(host, temperature)
    heat = find_heat_or_zero(margins, mass.sum(0), temperature)[0]
    with LOCK:
        limits = Constraints(constraints, classes, len(free))
        if not mass.any():
            edges = _in_graph(limits.nearest_zero, free)
        elif _are_finite(margins, mass, budget, free):
            edges = _class_edges(host, heat, free, limits)
        else:
            edges = free
    return _handed_back(edges, rivals.margins, limits)


def _handed_back(edges: Tensor, scores: Tensor, limits: Constraints) -> Tensor:
    edges = edges.to(scores.dtype).to(scores.device)
    if limits.given:
        mark(edges, CONSTRAINED)
    return edges


def _are_finite(*tensors: Tensor) -> bool:
    return all(tensor.isfinite().all() for tensor in tensors)


def _in_graph(edges: Tensor, free: Tensor) -> Tensor:
    """These edges with a gradient of 0, so that ``backward`` still works."""
    return edges.where(torch.ones_like(free, dtype=torch.bool), free)


def _band(
    scores: Tensor, problem: Problem, heat: Tensor, free: Tensor, limits: Constraints
) -> Tensor:
    penalty = problem.mass / hard_band.positive_budget(problem)[:, None]
    objective = Objective(scores, penalty, scores.new_tensor([-1, 1]), heat)
    edges = _solve(objective, partial(hard_band.solve_band, scores, problem), free, limits)
    return edges if edges[0] < edges[1] else edges.mean().expand(2)


def _class_edges(rivals: Rivals, heat: Tensor, free: Tensor, limits: Constraints) -> Tensor:
    penalty = rivals.mass / hard_classes.positive_budget(rivals)
    objective = Objective(rivals.margins, penalty, torch.ones_like(free), heat)
    return _solve(objective, partial(hard_classes.solve_classes, rivals), free, limits).relu()


def _solve(objective: Objective, solve_hard: Hard, free: Tensor, limits: Constraints) -> Tensor:
    """``free`` is the exact solver's answer. A heat of 0 stands for the hard program."""
    start, is_hard = free.detach(), objective.heat == 0
    if limits.violation(start) == 0:
        edges = solve_hard(start, None) if is_hard else with_gradient(objective, limits, start)
        if edges is None:
            warn(EXACT_STANDS_IN)
            return free
        # The smooth start is the optimum already, and a Newton step could only blur it.
        return edges if is_hard else start + (edges - edges.detach())

    edges = solve_hard(start, limits) if is_hard else _smooth(objective, limits, free)
    if edges is None:
        warn(SMOOTH_STANDS_IN)
        heat = NEARLY_HARD * hard_band.spread_of(objective.scores)
        return _smooth(objective._replace(heat=heat), limits, free)
    if (_budget_used(objective, edges) > _budget_used(objective, free).clamp(min=1 + 1e-9)).any():
        warn(OVER_BUDGET)
    return edges


def _smooth(objective: Objective, limits: Constraints, free: Tensor) -> Tensor:
    best = descend(objective, limits, free.detach())
    edges = with_gradient(objective, limits, best)
    if edges is None:
        warn(NO_GRADIENT)
        return _in_graph(best, free)
    return edges


@torch.no_grad()
def _budget_used(objective: Objective, edges: Tensor) -> Tensor:
    """The share of each edge's budget that the rows past it use."""
    is_past = objective.distances(edges) > TOLERANCE * objective.heat
    return (objective.penalty * is_past).sum(-1)
