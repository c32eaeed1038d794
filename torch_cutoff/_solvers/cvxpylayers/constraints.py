"""The user's constraints: check them once, state them in a program, and test edges against them."""

import functools
from collections.abc import Callable
from typing import Any, Self

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

Build = Callable[..., Any]
ROUNDING = 1e-9  # relative to the edges: how far Clarabel's answer may break a constraint


class SymbolicEdges:
    """The many-class rule as cvxpy expressions: ``edge`` has one for each class."""

    def __init__(self, free: Any, classes: int) -> None:
        self.edge = cp.multiply(free, np.ones(classes))


class SymbolicBand:
    """A band of cvxpy expressions."""

    def __init__(self, center: Any, half_width: Any) -> None:
        self.center, self.half_width = center, half_width
        self.lower, self.upper = center - half_width, center + half_width

    @classmethod
    def between(cls, lower: Any, upper: Any) -> Self:
        band = cls((lower + upper) / 2, (upper - lower) / 2)
        band.lower, band.upper = lower, upper  # so that a far edge does not swamp the other
        return band


class Constraints:
    """Checked constraints on a vector of edges. Two are equal if they state the same.

    The edges are a band's lower and upper, or with ``classes`` the ``free`` edges to solve for:
    one, or one for each class. With a ``side``, the user's band is the single cut at that edge.
    """

    def __init__(
        self,
        build: Build | None,
        classes: int | None = None,
        free: int = 1,
        side: int | None = None,
    ) -> None:
        self.build, self.classes, self.side = build, classes, side
        if classes is None:
            self.size = 2
            self.variables = [cp.Variable(name="center"), cp.Variable(name="half_width")]
        else:
            self.size = free
            self.variables = [cp.Variable(free, name="edge")]
        self.given = self._read()
        # By content: the function may read a limit that has changed since it was compiled.
        values = [np.asarray(c.value).tobytes() for given in self.given for c in given.constants()]
        self.key = (str(self), classes is None, self.size, *values)
        self.nearest_zero = _nearest_zero(self)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraints) and self.key == other.key

    def __str__(self) -> str:
        return "; ".join(map(str, self.given))

    def on_band(self, band: SymbolicBand) -> Any:
        """What the user asks of a band."""
        if self.side is not None:
            band = SymbolicBand((band.lower, band.upper)[self.side], 0 * band.half_width)
        return [] if self.build is None else self.build(band)

    def on_classes(self, edges: Any) -> Any:
        """What the user asks of the free edges of classes."""
        assert self.classes is not None
        return [] if self.build is None else self.build(SymbolicEdges(edges, self.classes))

    def on_edges(self, edges: Any) -> list[Any]:
        """All that a vector of edges must meet, with the LP's own limit."""
        if self.classes is None:
            return [edges[0] <= edges[1], *self.on_band(SymbolicBand.between(edges[0], edges[1]))]
        return [edges >= 0, *self.on_classes(edges)]

    def violation(self, edges: Tensor) -> float:
        """How far finite edges break the user's constraints. It is 0 if they meet them."""
        values = edges.numpy(force=True)
        if self.classes is None:
            center, half_width = self.variables
            center.value, half_width.value = values.mean(), (values[1] - values[0]) / 2
        else:
            self.variables[0].value = values
        return greatest_violation(self.given)

    def allow(self, edges: Tensor, tolerance: float) -> bool:
        """Whether a solver's answer meets them, to within its rounding and this tolerance."""
        if not edges.isfinite().all():
            return False
        edges = edges.detach()
        outside = edges[0] - edges[1] if self.classes is None else -edges.min()
        rounding = ROUNDING * float(edges.abs().max())
        return max(self.violation(edges), float(outside)) <= tolerance + rounding

    def _read(self) -> list[Any]:
        try:
            if self.classes is None:
                given = self.on_band(SymbolicBand(*self.variables))
            else:
                given = self.on_classes(self.variables[0])
        except (AttributeError, RuntimeError, TypeError) as error:
            names = "band.edge" if self.classes else "band.lower, .upper, .center and .half_width"
            raise TypeError(
                f"constraints may use only {names}, and plain numbers. No gradient reaches a "
                f"tensor in them, so pass its .item(). They raised: {error}"
            ) from error
        if not isinstance(given, list | tuple) or not all(
            isinstance(constraint, cp.Constraint) for constraint in given
        ):
            raise TypeError(
                f"constraints must return a list of cvxpy constraints, got {given!r}. "
                "For instance: lambda band: [band.half_width >= 0.5]."
            )
        return list(given)


def greatest_violation(constraints: list[Any]) -> float:
    """At their variables' present values."""
    # Outside its domain, a function such as inv_pos can seem to meet a limit.
    domains = [limit for given in constraints for side in given.args for limit in side.domain]
    with np.errstate(all="ignore"):
        amounts = [np.max(limit.violation()) for limit in (*constraints, *domains)]
    return float(np.nanmax([0.0, *amounts]))


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)  # autograd could not use an inference tensor
def _nearest_zero(limits: Constraints) -> Tensor:
    """The allowed edges that lie nearest to 0. It refuses constraints that allow none.

    The LP's slack absorbs any data, so feasibility depends on the constraints alone.
    """
    stated = cp.Problem(cp.Minimize(0), limits.given)
    known = {variable.id for variable in limits.variables}
    if stated.parameters() or any(variable.id not in known for variable in stated.variables()):
        raise ValueError(f"constraints may use only the band and plain numbers, got {limits}.")
    if not stated.is_dcp():
        raise ValueError(f"constraints must be convex by cvxpy's DCP rules, got {limits}.")
    zero = torch.zeros(limits.size, dtype=torch.float64, device="cpu")
    if limits.violation(zero) == 0:
        return zero

    edges = cp.Variable(limits.size)
    problem = cp.Problem(cp.Minimize(cp.norm(edges)), limits.on_edges(edges))
    problem.solve(solver=cp.CLARABEL)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        if limits.side is not None:
            raise ValueError(
                "constraints are infeasible: a target for one edge gives a single cut, whose "
                f"half_width is 0, and no cut meets {limits}. Add a target for the other edge, or "
                "limit only where the cut lies."
            )
        raise ValueError(
            f"constraints are infeasible: no band with lower <= upper, or edges from 0 up, meets "
            f"{limits}. Loosen or remove one."
        )
    found = torch.from_numpy(edges.value)
    return found.sort().values if limits.classes is None else found.relu()
