"""The band through cvxpylayers: the exact solver's answer, or the best that meets constraints.

An interior-point solver returns the middle of a flat optimum and a misleading gradient. So each
problem is restated to have one optimum, the narrowest; where that can still slide sideways, both
ends are solved for and averaged. The exact band centres the coordinates, tells whether the
constraints bind, and checks the answer where they do not.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.notices import warn
from torch_cutoff._solvers.cvxpylayers.primal import (
    LOCK,
    Constraints,
    Primal,
    on_single_cut,
    solve_primal,
)
from torch_cutoff._solvers.exact import exact_edges
from torch_cutoff._solvers.problem import (
    Problem,
    Solved,
    Temperature,
    build_problem,
    class_penalties,
    find_heat_or_zero,
)

TILT = 1e-5  # breaks ties under binding constraints, relative to the cost of width
TOLERANCE = 1e-6  # relative to the scores' spread
BINNED_TOLERANCE = 1e-4  # in temperatures: a smooth hinge of condensed rows is not exact
LEAST_CURVATURE = 0.05  # in rows; on a flatter objective Clarabel cannot place a smooth edge
MOST_ROWS = 10**7  # at about 200 bytes each
REFINEMENTS = 12

DIRECT_ROWS = 2048  # up to here, cvxpylayers gets every row
SIZE_STEP = 256  # condensed sizes are multiples of it, so that few problems are compiled
BINS_PER_FOLD = 32  # each time the distance grows e-fold
FINE_RANKS, FINE_TEMPERATURES = 16.0, 2.0  # within these distances, bins are of one width


@torch.compiler.disable
def convex_edges(
    rows: Rows,
    target: Target,
    temperature: Temperature,
    constraints: Callable[..., Any] | None,
) -> Solved:
    """Solve each task on the CPU in float64. One that defines no band gets a placeholder."""
    scores = rows.scores
    if scores.shape[-1] > MOST_ROWS:
        raise ValueError(
            f'solver="cvxpylayers" takes at most {MOST_ROWS:,} rows, got {scores.shape[-1]:,}. '
            'Pass a sample of them, or use solver="exact" without constraints.'
        )
    weight = None if rows.weight is None else rows.weight.cpu()
    host = Rows(scores.cpu().double(), rows.labels.cpu(), weight)
    mass, total, budget, _, rounding = build_problem(host, target)
    mass = mass.double()
    exact, has_band = exact_edges(host, target, temperature)
    heats = find_heat_or_zero(host.scores, weight, temperature)
    if constraints is not None and target.only_side is not None:
        constraints = on_single_cut(constraints, target.only_side)
    solved = []
    with LOCK:
        limits = None if constraints is None else Constraints(constraints)
        for task in np.ndindex(*scores.shape[:-1]):
            # A soft label is a row of each class.
            kept, side = mass[:, *task].T.nonzero(as_tuple=True)
            score, edges = host.scores[task][kept], exact[:, *task]
            own = torch.stack([side == 0, side == 1]) * mass[:, *task][:, kept]
            problem = Problem(own, total[:, *task], budget[:, *task], None, rounding)
            heat = heats.expand_as(host.scores)[task][0]
            if not (has_band[task] and score.isfinite().all()):
                solved.append(edges)
            elif limits is None or limits.violation(*edges.tolist()) == 0:
                few, masses = condensed(score, problem.mass, edges.detach(), heat)
                solved.append(_free_edges(few, problem._replace(mass=masses), heat, edges))
            else:
                solved.append(_refined_edges(score, problem, heat, edges.detach(), limits))
                outwards = score.new_tensor([[-1], [1]])
                free, bound = (outwards * (score - e[:, None]) > 0 for e in (edges, solved[-1]))
                warn_if_over_budget(problem.mass, problem.budget, free, bound)
    stacked = torch.stack(solved, -1).reshape(2, *scores.shape[:-1])
    return Solved(stacked.to(scores.dtype).to(scores.device), has_band.to(scores.device))


def _free_edges(scores: Tensor, problem: Problem, temperature: Tensor, exact: Tensor) -> Tensor:
    """No constraint binds, so the answer must be the exact band."""
    origin = exact.detach()
    primal = _state(scores, problem, problem.budget, temperature, origin)
    sideways = 0.0
    if origin[0] == origin[1]:
        penalty = torch.stack(class_penalties(*_positive_budget(problem))) @ problem.mass
        primal = primal._replace(penalty=penalty, width_cost=None)
        sideways = 0.0 if primal.smooth else _least_slope(primal) / 2
    elif not primal.smooth:
        primal = _state(scores, problem, _mid_step_budget(scores, problem), temperature, origin)

    tolerance = BINNED_TOLERANCE if primal.smooth else TOLERANCE
    if primal.smooth and _is_flat(primal, origin):
        return _unresolved(exact)
    edges = _solve_centered(primal, sideways)
    if edges is None or (edges - origin).abs().max() > tolerance * primal.scale:
        return _unresolved(exact)
    # The band is closed: an edge a hair off its support row would decide that row wrongly.
    return origin + (edges - edges.detach())


def _unresolved(exact: Tensor) -> Tensor:
    """Where the objective is flat to Clarabel's rounding, the exact solver still resolves it."""
    return exact


def _refined_edges(
    scores: Tensor, problem: Problem, temperature: Tensor, edges: Tensor, limits: Constraints
) -> Tensor:
    """Condense the rows about the last answer, until the next one stays near it."""
    for _ in range(REFINEMENTS):
        few, mass = condensed(scores, problem.mass, edges, temperature)
        moved = _bound_edges(few, problem._replace(mass=mass), temperature, edges, limits)
        if is_resolved(scores, problem.mass, edges, moved.detach(), temperature):
            return moved
        edges = moved.detach()
    raise not_converged(limits)


def warn_if_over_budget(mass: Tensor, budget: Tensor, free: Tensor, bound: Tensor) -> None:
    """For each edge, ``free`` and ``bound`` mask the rows past it, without and with constraints."""
    if ((mass * bound).sum(-1) > torch.maximum(budget, (mass * free).sum(-1))).any():
        warn(
            "The constraints override the target: under them, more rows are decided wrongly than "
            "it allows. A network can also escape a limit on the band's width by scaling its "
            "scores up. Prefer constraints that widen the band, or bound the scores."
        )


def not_converged(limits: Constraints | None) -> RuntimeError:
    return RuntimeError(
        f"cvxpylayers did not converge under the constraints {limits}. Clip extreme scores or "
        "weights, or use a temperature nearer the scores' spread, or 0."
    )


def _bound_edges(
    scores: Tensor, problem: Problem, temperature: Tensor, exact: Tensor, limits: Constraints
) -> Tensor:
    primal = _state(scores, problem, _positive_budget(problem), temperature, exact.detach())
    primal = primal._replace(limits=limits)
    sideways = 0.0
    if not primal.smooth:
        tilt = min(TILT, float(primal.penalty.detach().min()) / 2)
        primal, sideways = primal._replace(width_cost=1 + tilt), tilt / 2
    edges = _solve_centered(primal, sideways)
    if edges is None and primal.smooth:
        # The answer may be many temperatures from the free band. The hard one lies near it.
        hard = _bound_edges(scores.detach(), problem, 0 * temperature, exact, limits)
        edges = solve_primal(primal._replace(origin=hard.detach()))
    if edges is not None and primal.smooth and _is_flat(primal, edges.detach()):
        edges = None  # the point, and above all its gradient, would be arbitrary
    tolerance = TOLERANCE * primal.scale
    if edges is None or not limits.violation(*edges.tolist()) <= tolerance:
        raise not_converged(limits)
    if edges[1] - edges[0] <= tolerance:
        edges = edges.mean().expand(2)
    distance, nearest = (edges.detach()[:, None] - scores.detach()).abs().min(-1)
    snapped = scores[nearest].where(distance <= tolerance, edges).detach()
    return snapped + (edges - edges.detach())


def _state(
    scores: Tensor, problem: Problem, budget: Tensor, temperature: Tensor, origin: Tensor
) -> Primal:
    """The paper's problem, with gamma = 1 / (2 budget) for each class."""
    penalty = (0.5 / budget) @ problem.mass
    smooth = bool(temperature > 0)
    scale = temperature if smooth else _spread(scores.detach())
    labels = problem.mass[0] > 0
    return Primal(scores, labels, penalty, 0.0, 1.0, origin, scale, smooth, None)


def _solve_centered(primal: Primal, sideways: float) -> Tensor | None:
    """The middle of the optima, from the two that a cost on the centre picks out."""
    if not primal.smooth:
        primal = primal._replace(penalty=primal.penalty.detach())
    if sideways == 0:
        return solve_primal(primal)
    left, right = (solve_primal(primal._replace(center_cost=s * sideways)) for s in (1, -1))
    return None if left is None or right is None else (left + right) / 2


def _positive_budget(problem: Problem) -> Tensor:
    """A budget of 0 becomes so small that one such error outweighs all of the other class's."""
    budget = problem.budget
    if budget.all():
        return budget
    share = float((budget / problem.total).detach().max()) or 1.0
    return budget.where(budget > 0, problem.mass[problem.mass > 0].min() * share / 2)


def _mid_step_budget(scores: Tensor, problem: Problem) -> Tensor:
    """Budgets that allow the same errors, but end halfway through a row: no optimum is flat."""
    order = scores.detach().numpy().argsort()
    mass, middles = problem.mass.detach().numpy(), []
    for side, inwards in enumerate((order, order[::-1])):
        steps = mass[side, inwards]
        reached = steps.cumsum()
        edge = reached.searchsorted(problem.budget[side].item() * (1 + problem.rounding), "right")
        middles.append(reached[edge] - steps[edge] / 2)
    return scores.new_tensor(middles)


def _least_slope(primal: Primal) -> float:
    """The objective's least slope in c between two scores, but for a flat stretch."""
    penalty = primal.penalty.detach()
    passed = torch.cat([penalty.new_zeros(1), penalty[primal.scores.argsort()].cumsum(0)])
    slopes = (passed - penalty[~primal.labels].sum()).abs()
    return float(slopes.where(slopes > 1e-6 * penalty.mean(), penalty.mean()).min())


def _is_flat(primal: Primal, edges: Tensor) -> bool:
    """Whether a smooth band can move, either way, too far from every score to feel them."""
    passed = ((edges[:, None] - primal.scores) / primal.scale).sigmoid()
    members = torch.stack([primal.labels, ~primal.labels]) * primal.penalty / primal.penalty.mean()
    curvature = (members * passed * (1 - passed)).sum(-1)

    def is_allowed(moved: Tensor) -> bool:
        lower, upper = moved.tolist()
        slack = TOLERANCE * primal.scale
        kept = primal.limits is None or primal.limits.violation(lower, upper) <= slack
        return bool(kept and upper - lower >= -slack)

    moves = edges.new_tensor([[1, 0], [0, 1], [1, 1], [-1, 1]])
    return any(
        move.abs() @ curvature < LEAST_CURVATURE
        and all(is_allowed(edges + way * primal.scale * move) for way in (-0.01, 0.01))
        for move in moves
    )


def _spread(scores: Tensor) -> Tensor:
    """The median distance from the median, among the scores that differ from it."""
    distances = (scores - scores.median()).abs()
    return distances[distances > 0].median() if distances.any() else scores.new_ones(())


def condensed(
    scores: Tensor, mass: Tensor, edges: Tensor, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    """A few scores and ``(classes, rows)`` masses that act as the given ones near each edge.

    The memory of cvxpylayers grows with the square of its rows. So each class is cut into bins that
    are fine at its edge and grow with the distance from it. A hinge is linear on either side of the
    edge, so a bin that the edge does not enter equals one row at its mean. For a smooth hinge a bin
    becomes two rows, which also match its variance.
    """
    if len(scores) <= DIRECT_ROWS:
        return scores, mass
    parts = [
        _binned(scores[own > 0], own[own > 0], edge, temperature)
        for own, edge in zip(mass, edges, strict=True)
    ]
    values, masses = zip(*parts, strict=True)
    scores, mass = torch.cat(values), torch.block_diag(*(own[None] for own in masses))
    rows = torch.arange(len(scores) + -len(scores) % SIZE_STEP, device="cpu") % len(scores)
    return scores[rows], (mass / rows.bincount())[:, rows]


def is_resolved(
    scores: Tensor, mass: Tensor, edges: Tensor, moved: Tensor, temperature: Tensor
) -> bool:
    """Whether edges that were solved for on condensed rows are still among the fine bins."""
    if len(scores) <= DIRECT_ROWS:
        return True
    if temperature > 0:
        return bool((moved - edges).abs().max() <= FINE_TEMPERATURES * temperature)
    passed = (scores > edges.minimum(moved)[:, None]) & (scores < edges.maximum(moved)[:, None])
    return all(len(scores[rows].detach().unique()) < FINE_RANKS for rows in passed & (mass > 0))


def _binned(
    scores: Tensor, mass: Tensor, edge: Tensor, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    values = scores.detach()
    if temperature > 0:
        distance = (values - edge) / (FINE_TEMPERATURES * temperature.detach())
    else:
        distinct, rank = values.unique(return_inverse=True)
        distance = (rank - (distinct < edge).sum()).double() / FINE_RANKS
    place = (BINS_PER_FOLD * distance.asinh()).floor().long()
    used, bins = place.unique(return_inverse=True)

    def total(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(used)).index_add(0, bins, terms)

    # From a score of each bin, so that tied rows keep their exact value.
    base, weight = values.new_zeros(len(used)).index_copy(0, bins, values), total(mass)
    mean = base + total(mass * (scores - base[bins])) / weight
    if temperature == 0:
        return mean, weight
    variance = total(mass * (scores - mean[bins]).square()) / weight
    deviation = (variance + (1e-4 * temperature.detach()) ** 2).sqrt()
    return torch.cat([mean - deviation, mean + deviation]), weight.repeat(2) / 2
