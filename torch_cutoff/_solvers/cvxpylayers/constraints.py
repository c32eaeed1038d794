"""The user's own convex constraints on the band, written in cvxpy."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np


class SymbolicEdges:
    """The many-class rule as cvxpy expressions: ``edge`` has one for each class."""

    def __init__(self, edge: Any) -> None:
        self.edge = edge


class SymbolicBand:
    """A band of cvxpy expressions."""

    def __init__(self, center: Any, half_width: Any) -> None:
        self.center, self.half_width = center, half_width
        self.lower, self.upper = center - half_width, center + half_width


class Constraints:
    """Checked constraints. Two are equal if they state the same.

    With many classes, ``free`` counts the edges to solve for: one, or one for each class.
    """

    def __init__(
        self, build: Callable[..., Any], classes: int | None = None, free: int = 1
    ) -> None:
        self.build, self.classes = build, classes
        if classes is None:
            self.variables = [cp.Variable(name="center"), cp.Variable(name="half_width")]
            self.constraints = build(SymbolicBand(*self.variables))
        else:
            self.variables = [cp.Variable(free, name="edge")]
            self.constraints = self.on_edges(self.variables[0])
        if not isinstance(self.constraints, list | tuple) or not all(
            isinstance(constraint, cp.Constraint) for constraint in self.constraints
        ):
            raise TypeError(
                f"constraints must return a list of cvxpy constraints, got {self.constraints!r}. "
                "For instance: lambda band: [band.half_width <= 0.5]."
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
