"""The smooth program, by Newton's method. cvxpylayers solves each step under the constraints.

At the temperature t, the objective has one term for each edge. For an upper edge u, that is

    u + sum over rows of penalty * t softplus((score - u) / t)

So torch can give its slope and curvature, and cvxpylayers gets a quadratic program in the edges
alone, however many rows there are. At the optimum that program's answer is to stay, and its
derivative is the smooth program's own.

Moves are measured in temperatures. Everything is in float64 on the CPU.
"""

import functools
import math
from typing import NamedTuple

import cvxpy as cp
import torch
from scipy.optimize import brentq
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_cutoff._solvers.cvxpylayers.constraints import Constraints
from torch_cutoff._solvers.cvxpylayers.running import STEP_FRACTIONS, Program

MOST_STEPS = 100
# Of a step. Clarabel's error grows with it, but in too small a one it would lose the curvature.
LEAST_RADIUS, PRECISE_RADIUS = 0.5, 20.0
SHORT_MOVE = 0.01  # it surely descends, and rounding would mislead a search along it
LAST_MOVE = 2e-4  # the error that it leaves is about its square
TOLERANCE = 1e-6  # of the constraints
FLAT, FLATTEST = 1e-7, 1e-9  # the greatest curvature is lifted to the first, and all to the second
# How many times the least curvature a slope may be, on each attempt. Clarabel is most precise with
# the first, but may then stall on a constraint that is not linear.
STEEPEST = (1e7, 1e3, 1.0)


class Objective(NamedTuple):
    scores: Tensor  # (n,)
    penalty: Tensor  # (edges, n): each row's weight at an edge, over that edge's budget
    outwards: Tensor  # (edges,): -1 for a lower edge, and +1 for an upper one
    heat: Tensor

    def distances(self, edges: Tensor) -> Tensor:
        """How far each row lies past each edge, in the scores' units."""
        return self.outwards[:, None] * (self.scores - edges[:, None])

    def slope_and_curvature(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is the hard program's, and a tail from each row that fades with its distance.

        Far from every score, the tails alone decide where a band of a given width lies, but they
        vanish in the hard slope's rounding. Magnifying them all alike keeps the point at which they
        balance, and its derivative. Any other optimum moves as if a slope were off by ``FLAT``.
        """
        past = self.distances(edges) / self.heat
        is_past, is_absent = past > 0, self.penalty == 0
        side = torch.where(is_past, 1, -1)
        log_penalty = self.penalty.masked_fill(is_absent, 1).log()
        log_tails = (log_penalty + logsigmoid(-side * past)).masked_fill(is_absent, -torch.inf)
        log_densities = (log_tails + logsigmoid(side * past)).masked_fill(is_absent, -1e12)
        log_curvature = log_densities.logsumexp(-1)

        together = (math.log(FLAT) - log_curvature.max()).relu()
        lift = torch.maximum(together, math.log(FLATTEST) - log_curvature)
        tails = (side * (log_tails + lift[:, None]).exp()).sum(-1)
        hard_slope = 1 - (self.penalty * is_past).sum(-1)
        return self.outwards * (hard_slope + tails), (log_curvature + lift).exp().detach()


@torch.no_grad()
def descend(objective: Objective, limits: Constraints, free: Tensor) -> Tensor:
    """The best edges under constraints that the ``free`` optimum breaks. They always meet them."""
    heat, allowed = objective.heat, limits.nearest_zero
    move = _newton_move(objective, limits, free, radius=2 * _length((allowed - free) / heat))
    edges = allowed if move is None else free + heat * move

    radius, length = _length((edges - free) / heat), math.inf
    for _ in range(MOST_STEPS):
        move = _newton_move(objective, limits, edges, max(radius, LEAST_RADIUS))
        if move is None:
            break
        last_length, length = length, _length(move)
        multiple = _best_multiple(objective, limits, edges, move) if length > SHORT_MOVE else 1.0
        edges = edges + heat * multiple * move
        is_only_rounding = last_length <= length <= SHORT_MOVE
        if is_only_rounding or (length <= LAST_MOVE and radius <= PRECISE_RADIUS):
            break
        radius = 4 * min(multiple, 1) * length
    return edges


def with_gradient(objective: Objective, limits: Constraints, edges: Tensor) -> Tensor | None:
    """The optimum, with the gradient of one more step. None if that step keeps leaving it."""
    heat = objective.heat.detach()
    for fraction in STEP_FRACTIONS:
        slope, curvature = objective.slope_and_curvature(edges)
        # The derivative is most precise in these units, in which every edge has one curvature.
        stride = 0.1 * curvature.rsqrt()
        slope, unit = slope / (curvature * stride), heat * stride
        (move,) = _last_step(limits)(fraction, slope=slope, origin=edges, unit=unit)
        moved = edges + unit * move.detach()
        if _length(stride * move) <= LEAST_RADIUS and _is_allowed(objective, limits, moved):
            edges = moved  # on a flat objective, this step is more precise than those before it
        if _length(move) <= 0.01:  # which would gain less than a millionth of a temperature
            return edges + unit * (move - move.detach())
    return None


def _newton_move(
    objective: Objective, limits: Constraints, edges: Tensor, radius: float
) -> Tensor | None:
    """The allowed move within this radius that the quadratic model likes best, if one is found."""
    slope, curvature = objective.slope_and_curvature(edges)
    curvature = radius * curvature  # the program measures its move in radii
    unit = (radius * objective.heat).expand_as(edges)
    for fraction, steepest in zip(STEP_FRACTIONS, STEEPEST, strict=True):
        size = max(float(curvature.min()), _length(slope) / steepest)
        (move,) = _step(limits)(
            fraction, slope=slope / size, curvature=curvature / size, origin=edges, unit=unit
        )
        if _length(move) <= 1.01 and _is_allowed(objective, limits, edges + unit * move):
            return radius * move
    return None


def _best_multiple(objective: Objective, limits: Constraints, edges: Tensor, move: Tensor) -> float:
    """The multiple of a move at which the objective stops falling, as far as that is allowed."""

    def moved(multiple: float) -> Tensor:
        return edges + objective.heat * multiple * move

    @functools.cache
    def slope_at(multiple: float) -> float:
        slope, _ = objective.slope_and_curvature(moved(multiple))
        return float(slope @ move)

    # Along a tail, Newton's own step covers only one temperature.
    short, long = 0.0, 1.0
    while slope_at(long) < 0:
        if not _is_allowed(objective, limits, moved(2 * long)):
            return long
        short, long = long, 2 * long
    if slope_at(short) >= 0:  # the move mends a constraint's rounding, which raises the objective
        return min(1.0, LEAST_RADIUS / _length(move))
    return brentq(slope_at, short, long, xtol=LAST_MOVE / 2 / _length(move), disp=False)


def _is_allowed(objective: Objective, limits: Constraints, edges: Tensor) -> bool:
    return limits.allow(edges, TOLERANCE * objective.heat.item())


def _length(move: Tensor) -> float:
    return float(move.detach().abs().max())


@functools.lru_cache(maxsize=16)
def _step(limits: Constraints) -> Program:
    move, slope, allowed = _unknowns(limits)
    curvature = cp.Parameter(limits.size, name="curvature", nonneg=True)
    model = slope @ move + curvature @ cp.square(move) / 2
    return Program(cp.Problem(cp.Minimize(model), [move >= -1, move <= 1, *allowed]), move)


@functools.lru_cache(maxsize=16)
def _last_step(limits: Constraints) -> Program:
    move, slope, allowed = _unknowns(limits)
    model = slope @ move + cp.sum_squares(move) / 2
    return Program(cp.Problem(cp.Minimize(model), allowed), move, is_small=True)


def _unknowns(limits: Constraints) -> tuple[cp.Variable, cp.Parameter, list[cp.Constraint]]:
    """The move, its slope, and the constraints on the edges at which it ends."""
    move = cp.Variable(limits.size)
    slope, origin, unit = (
        cp.Parameter(limits.size, name=name) for name in ("slope", "origin", "unit")
    )
    return move, slope, limits.on_edges(origin + cp.multiply(unit, move))
