"""The many-class LP for cvxpylayers, restated to have one optimum: the lowest."""

import functools

import cvxpy as cp
import torch
from torch import Tensor

from torch_cutoff._solvers.cvxpylayers.bins import solve_on_bins
from torch_cutoff._solvers.cvxpylayers.constraints import Constraints
from torch_cutoff._solvers.cvxpylayers.hard_band import TOLERANCE, is_finished, snapped
from torch_cutoff._solvers.cvxpylayers.running import STEP_FRACTIONS, Program
from torch_cutoff._solvers.problem import Rivals

FREE_TOLERANCE = 1e-4  # in margins, from the exact edges
MOST_TERMS = 8192  # after condensing; memory grows with their square


def solve_classes(rivals: Rivals, exact: Tensor, limits: Constraints | None) -> Tensor | None:
    """The best edges, under any constraints that the exact ones break. None if none are found."""

    def solve(margins: Tensor, mass: Tensor, origin: Tensor) -> Tensor | None:
        return _solve(rivals._replace(margins=margins, mass=mass), origin, limits)

    mass = rivals.mass.detach() * (rivals.margins > 0)  # no other rival can pass an edge
    if mass.any():
        edges = solve_on_bins(solve, rivals.margins, mass, exact)
    else:  # there is nothing to put in a bin
        edges = solve(rivals.margins, mass, exact)
    if edges is None:
        return None
    if limits is not None:
        is_allowed = limits.allow(edges, TOLERANCE)
        return snapped(edges, rivals.margins, TOLERANCE) if is_allowed else None
    if (edges - exact).abs().max() > FREE_TOLERANCE:
        return None
    # An edge a hair off its support row would decide that row wrongly.
    return exact + (edges - edges.detach()) * (exact > 0)


def positive_budget(rivals: Rivals) -> Tensor:
    """A budget of 0 becomes far less than one row."""
    return rivals.budget.where(rivals.budget > 0, _least(rivals.mass) / 1000)


def _least(mass: Tensor) -> float:
    return float(mass.detach()[mass > 0].min()) if mass.any() else 1.0


def _solve(rivals: Rivals, origin: Tensor, limits: Constraints | None) -> Tensor | None:
    """``min cost * sum(t) + sum(penalty * hinge(margins - t))`` over t >= 0."""
    # A table with a row for each edge, padded by margins below the floor, which cannot count.
    # They get an ordinary penalty, since Clarabel stalls on slacks that cost next to nothing.
    width = 1 << max(int((rivals.mass > 0).sum(-1).max()) - 1, 3).bit_length()
    if len(origin) * width > MOST_TERMS:
        return None
    margins, mass = (torch.nn.functional.pad(part, (0, width)) for part in rivals[:2])
    mass, columns = mass.topk(width)
    offsets = margins[columns].masked_fill(mass == 0, -1) - origin[:, None]
    least = _least(mass)
    budget = rivals.budget.detach().clamp(min=least / 1000)  # any less allows the same errors
    penalty = mass.masked_fill(mass == 0, least) / budget
    # A slightly dearer edge picks the lowest of a flat optimum.
    cost = 1 + 1e-4 * least / budget.max()
    # A mean penalty of 1 keeps the solver's tolerances meaningful.
    penalty, cost = penalty / penalty.mean(), cost / penalty.mean()

    program = _compile(len(origin), width, limits)
    for fraction in STEP_FRACTIONS:
        move, slack = program(fraction, offsets=offsets, penalty=penalty, cost=cost, origin=origin)
        if is_finished(slack, offsets - move[:, None], penalty):
            return origin + move
    return None


@functools.lru_cache(maxsize=16)
def _compile(edges: int, width: int, limits: Constraints | None) -> Program:
    move, slack = cp.Variable(edges), cp.Variable((edges, width))
    offsets, penalty = (cp.Parameter((edges, width), name=name) for name in ("offsets", "penalty"))
    cost, origin = cp.Parameter(name="cost"), cp.Parameter(edges, name="origin")
    constraints = [
        origin + move >= 0,
        slack >= 0,
        slack >= offsets - cp.outer(move, [1.0] * width),
    ]
    if limits is not None:
        constraints += limits.on_classes(origin + move)
    objective = cp.Minimize(cost * cp.sum(move) + cp.sum(cp.multiply(penalty, slack)))
    return Program(cp.Problem(objective, constraints), move, slack)
