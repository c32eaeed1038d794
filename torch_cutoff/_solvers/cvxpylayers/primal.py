"""The paper's primal and the user's constraints in cvxpy: the one file that knows cvxpylayers."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

SOLVER = "DIFFCP"  # which these options are for, whatever cvxpylayers makes its default
# At Clarabel's default of 1e-8, the gradient can land on the wrong row.
SOLVER_ARGS: dict[str, Any] = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
}
# How far from the origin, in units of scale, scores are clipped on each attempt. Clipping rows that
# stay MARGIN from the answer leaves it unchanged, and outliers would ruin the gradient's accuracy.
REACHES = (40.0, 1000.0, math.inf)
MARGIN = 20.0
# Clarabel's own long steps stall on some smooth problems, which shorter ones then solve.
STEP_FRACTIONS = (0.99, 0.8, 0.5)
LOCK = threading.Lock()  # neither cvxpy's compiler nor a CvxpyLayer is thread-safe


class SymbolicEdges:
    """The many-class rule as cvxpy expressions: ``edge`` has one for each class."""

    def __init__(self, edge: Any) -> None:
        self.edge = edge


class SymbolicBand:
    """A band of cvxpy expressions."""

    def __init__(self, center: Any, half_width: Any) -> None:
        self.center, self.half_width = center, half_width
        self.lower, self.upper = center - half_width, center + half_width


def on_single_cut(build: Callable[..., Any], side: int) -> Callable[..., Any]:
    """The same constraints, on the band of no width that lies at one edge."""
    return lambda band: build(SymbolicBand((band.lower, band.upper)[side], 0 * band.half_width))


class Constraints:
    """Checked constraints. Two are equal if they state the same.

    With many classes, ``free`` counts the edges to solve for: one, or one for each class.
    """

    def __init__(
        self, build: Callable[..., Any], classes: int | None = None, free: int = 1
    ) -> None:
        self.build, self.classes = build, classes
        try:
            if classes is None:
                self.variables = [cp.Variable(name="center"), cp.Variable(name="half_width")]
                self.constraints = build(SymbolicBand(*self.variables))
            else:
                self.variables = [cp.Variable(free, name="edge")]
                self.constraints = self.on_edges(self.variables[0])
        except (AttributeError, RuntimeError, TypeError) as error:
            names = "band.edge" if classes else "band.lower, .upper, .center and .half_width"
            raise TypeError(
                f"constraints may use only {names}, and plain numbers. No gradient reaches a "
                f"tensor in them, so pass its .item(). They raised: {error}"
            ) from error
        if not isinstance(self.constraints, list | tuple) or not all(
            isinstance(constraint, cp.Constraint) for constraint in self.constraints
        ):
            raise TypeError(
                f"constraints must return a list of cvxpy constraints, got {self.constraints!r}. "
                "For instance: lambda band: [band.half_width >= 0.5]."
            )
        self.problem = cp.Problem(cp.Minimize(0), [self.variables[-1] >= 0, *self.constraints])
        # By content: the function may read a limit that has changed since it was compiled.
        values = [np.asarray(constant.value).tobytes() for constant in self.problem.constants()]
        self.key = (str(self), self.variables[0].size, *values)
        _require_feasible(self)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraints) and self.key == other.key

    def __str__(self) -> str:
        return "; ".join(map(str, self.constraints))

    def on_edges(self, free: Any) -> Any:
        return self.build(SymbolicEdges(cp.multiply(free, np.ones(self.classes or 1))))

    def violation(self, lower: float, upper: float) -> float:
        return self.violation_at((lower + upper) / 2, (upper - lower) / 2)

    def violation_at(self, *values: Any) -> float:
        for variable, value in zip(self.variables, values, strict=True):
            variable.value = value
        return max((float(np.max(c.violation())) for c in self.constraints), default=0.0)


@functools.lru_cache(maxsize=32)
def _require_feasible(limits: Constraints) -> None:
    """The LP's slack absorbs any data, so feasibility depends on the constraints alone."""
    problem = limits.problem
    own = {variable.id for variable in limits.variables}
    if problem.parameters() or any(variable.id not in own for variable in problem.variables()):
        raise ValueError(f"constraints may use only the band and plain numbers, got {limits}.")
    if not problem.is_dcp():
        raise ValueError(f"constraints must be convex by cvxpy's DCP rules, got {limits}.")
    problem.solve(solver=cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise ValueError(
            f"constraints are infeasible: no band with lower <= upper, or edges from 0 up, meets "
            f"{limits}. Loosen or remove one."
        )


class Primal(NamedTuple):
    """``min costs @ (c, d) + penalty @ hinge(-y (r - c) - d)``, in float64 on the CPU.

    The solver sees each edge as a distance from ``origin``, in units of ``scale``, which is also
    the temperature of a smooth hinge. Without a cost for d, the band has no width.
    """

    scores: Tensor
    labels: Tensor
    penalty: Tensor
    center_cost: float
    width_cost: float | None
    origin: Tensor
    scale: Tensor
    smooth: bool
    limits: Constraints | None


def solve_primal(primal: Primal) -> Tensor | None:
    """The edges, or None if Clarabel did not finish: it returns finite numbers either way."""
    scores, labels, penalty, center_cost, width_cost, origin, scale, smooth, limits = primal
    layer, used = _compile(len(scores), smooth, width_cost is None, limits)
    lower, upper = origin
    signs = 2 * labels.double() - 1
    margins = signs * (scores - origin[(~labels).long()]) / scale
    # A mean penalty of 1 keeps the solver's tolerances meaningful.
    mean = float(penalty.detach().mean())
    penalty, costs = penalty / mean, scores.new_tensor([center_cost, width_cost or 0.0]) / mean
    frame = torch.stack([(lower + upper) / 2, (upper - lower) / 2, scale])
    for stepping in _with_ever_shorter_steps(layer):
        for reach in REACHES:
            clipped = margins.clamp(-reach, reach)
            room = (frame[1] / scale).clamp(max=reach)
            given = [clipped, signs, penalty, costs, room, frame]
            move, slack = _run(stepping, *(given[index] for index in used))
            center, half_width = move.unbind()
            if move.abs().sum() < reach - MARGIN:
                break
        if _is_finished(slack, signs * center - half_width - clipped, penalty, smooth):
            return origin + scale * torch.stack([center - half_width, center + half_width])
    return None


# Outside any module, since a CvxpyLayer breaks deepcopy and would add buffers to the state_dict.
@functools.lru_cache(maxsize=16)
def _compile(
    size: int, smooth: bool, no_width: bool, limits: Constraints | None
) -> tuple[Any, list[int]]:
    """The layer, and which of the parameters it takes."""
    move, slack = cp.Variable(2), cp.Variable(size)
    margins, signs, penalty = (cp.Parameter(size) for _ in range(3))
    costs, room, frame = cp.Parameter(2), cp.Parameter(), cp.Parameter(3)
    center, half_width = move[0], move[1]
    excess = signs * center - half_width - margins
    constraints = [half_width == 0 if no_width else half_width >= -room]
    constraints += _hinge(slack, excess, smooth)
    if limits is not None:
        band = SymbolicBand(frame[0] + frame[2] * center, frame[1] + frame[2] * half_width)
        constraints += limits.build(band)
    problem = cp.Problem(cp.Minimize(costs @ move + penalty @ slack), constraints)
    parameters = [margins, signs, penalty, costs, room, frame]
    present = {parameter.id for parameter in problem.parameters()}
    used = [index for index, parameter in enumerate(parameters) if parameter.id in present]
    layer = CvxpyLayer(
        problem,
        [parameters[index] for index in used],
        [move, slack],
        solver=SOLVER,
        solver_args=SOLVER_ARGS,
    )
    return layer, used


def solve_class_primal(
    margins: Tensor,
    penalty: Tensor,
    cost: float,
    origin: Tensor,
    scale: Tensor,
    smooth: bool,
    limits: Constraints | None,
) -> Tensor | None:
    """``min cost * sum(t) + sum(penalty * hinge(margins - t))`` over t >= 0, one for each row."""
    layer = _compile_classes(*margins.shape, smooth, limits)
    offsets, mean = (margins - origin[:, None]) / scale, float(penalty.detach().mean())
    values = [offsets, penalty / mean, margins.new_tensor(cost / mean), origin / scale]
    if limits is not None:
        values += [origin, scale]
    for stepping in _with_ever_shorter_steps(layer):
        move, slack = _run(stepping, *values)
        if _is_finished(slack, offsets - move[:, None], penalty / mean, smooth):
            return origin + scale * move
    return None


@functools.lru_cache(maxsize=16)
def _compile_classes(edges: int, size: int, smooth: bool, limits: Constraints | None) -> Any:
    move, slack = cp.Variable(edges), cp.Variable((edges, size))
    offsets, penalty = cp.Parameter((edges, size)), cp.Parameter((edges, size))
    cost, room = cp.Parameter(), cp.Parameter(edges)
    constraints = [move >= -room, *_hinge(slack, offsets - cp.outer(move, [1.0] * size), smooth)]
    parameters = [offsets, penalty, cost, room]
    if limits is not None:
        origin, scale = cp.Parameter(edges), cp.Parameter()
        constraints += limits.on_edges(origin + scale * move)
        parameters += [origin, scale]
    objective = cp.Minimize(cost * cp.sum(move) + cp.sum(cp.multiply(penalty, slack)))
    return CvxpyLayer(
        cp.Problem(objective, constraints),
        parameters,
        [move, slack],
        solver=SOLVER,
        solver_args=SOLVER_ARGS,
    )


def _hinge(slack: Any, excess: Any, smooth: bool) -> list[Any]:
    return [slack >= cp.logistic(excess)] if smooth else [slack >= 0, slack >= excess]


@torch.no_grad()
def _is_finished(slack: Tensor, excess: Tensor, penalty: Tensor, smooth: bool) -> bool:
    """An unfinished interior-point iterate keeps its slack away from the hinge."""
    hinge = torch.logaddexp(excess, excess.new_zeros(())) if smooth else excess.relu()
    return bool((penalty * (slack - hinge).abs()).sum() <= 1e-7 * (1 + (penalty * hinge).sum()))


def _with_ever_shorter_steps(layer: Any) -> list[Any]:
    options = (SOLVER_ARGS | {"max_step_fraction": fraction} for fraction in STEP_FRACTIONS)
    return [functools.partial(layer, solver_args=own) for own in options]


def _run(layer: Any, *values: Tensor) -> tuple[Tensor, Tensor]:
    if torch.is_grad_enabled() and any(value.requires_grad for value in values):
        return _UnitGradient.apply(layer, *values)
    return layer(*values)


class _UnitGradient(torch.autograd.Function):
    """Run the layer's backward pass at unit size: it flushes gradients near 1e-9 to zero."""

    @staticmethod
    def forward(ctx: Any, layer: Any, *values: Tensor) -> tuple[Tensor, Tensor]:
        ctx.values = [value.detach().requires_grad_() for value in values]
        with torch.enable_grad():
            ctx.point, slack = layer(*ctx.values)
        slack = slack.detach()
        ctx.mark_non_differentiable(slack)
        return ctx.point.detach(), slack

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError('cvxpylayers has no second derivatives. Use solver="exact".')
        size = grad.abs().max()
        if size == 0 or not size.isfinite():
            return None, *(torch.zeros_like(value) * size for value in ctx.values)
        grads = torch.autograd.grad(ctx.point, ctx.values, grad / size, retain_graph=True)
        return None, *(part * size for part in grads)
