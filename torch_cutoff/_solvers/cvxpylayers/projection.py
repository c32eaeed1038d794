"""Find the nearest rule that meets a layer's constraints, for certifying it."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from torch_cutoff._rules.confidence import FARTHEST
from torch_cutoff._solvers.cvxpylayers.constraints import (
    SymbolicBand,
    SymbolicEdges,
    greatest_violation,
)
from torch_cutoff._solvers.cvxpylayers.running import LOCK

INFINITE = 1e12  # stands for an infinite edge, in checking a constraint
TOLERANCE = 1e-6  # relative to the edges


class Projection:
    """Constraints on a rule's *extents*: how far out each edge lies, so that more abstains more.

    A band has the two extents ``(-lower, upper)``. A rule for classes has its ``free`` edges, which
    are one shared edge or one for each class.
    """

    def __init__(self, build: Callable[..., Any], classes: int | None, free: int) -> None:
        self.is_band, size = classes is None, 2 if classes is None else free
        self.extents = cp.Variable(size, name="edge")
        if classes is None:
            lower, upper = -self.extents[0], self.extents[1]
            self.constraints = [*build(SymbolicBand.between(lower, upper)), lower <= upper]
        else:
            self.constraints = [*build(SymbolicEdges(self.extents, classes))]
        # A parameter cannot be infinite, so a bound that is missing gets a factor of 0.
        self.given = [cp.Parameter(size) for _ in range(6)]
        weight, aim, has_least, least, has_most, most = self.given
        bounds = [
            cp.multiply(has_least, self.extents) >= least,
            cp.multiply(has_most, self.extents) <= most,
        ]
        distance = cp.norm(cp.multiply(weight, self.extents) - aim)
        self.problem = cp.Problem(cp.Minimize(distance), [*self.constraints, *bounds])

    def allow(self, extents: np.ndarray) -> bool:
        size = np.abs(extents[np.isfinite(extents)]).max(initial=0)
        self.extents.value = extents.clip(-INFINITE, INFINITE)
        return greatest_violation(self.constraints) <= TOLERANCE * size

    def nearest(
        self, aim: np.ndarray, least: np.ndarray, most: np.ndarray, weight: np.ndarray | float = 1.0
    ) -> np.ndarray | None:
        """The allowed extents within these bounds that lie nearest to a finite ``aim``, if any do.

        An extent whose least value is infinite stays so. The constraints take it to be very far.
        """
        if (least > most).any():
            return None
        floor = np.where(least == np.inf, FARTHEST, least)
        has_least, has_most = np.isfinite(floor), np.isfinite(most)
        values = (
            *(weight * np.ones(len(aim)), weight * aim),
            *(has_least, np.where(has_least, floor, -1), has_most, np.where(has_most, most, 1)),
        )
        with LOCK:
            for parameter, value in zip(self.given, values, strict=True):
                parameter.value = value.astype(np.float64)
            self.problem.solve(solver=cp.CLARABEL)
        if self.problem.status != cp.OPTIMAL:
            return None
        found = np.clip(self.problem.solution.primal_vars[self.extents.id], least, most)
        if self.is_band:  # whose edges the solver's rounding may have crossed
            found[1] = max(found[1], -found[0])
        return found
