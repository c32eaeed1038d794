"""Hand a layer's problem to its solver. cvxpy is slow to import, so that waits until it is used."""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._solvers.exact.band import exact_edges
from torch_cutoff._solvers.exact.classes import class_edges
from torch_cutoff._solvers.heat import Temperature
from torch_cutoff._solvers.problem import Solved
from torch_cutoff._solvers.rivals import Rivals


class Options(Protocol):
    solver: Any
    constraints: Any
    num_classes: Any


def solve_band(layer: Options, rows: Rows, target: Target, temperature: Temperature) -> Solved:
    if layer.solver == "exact":
        return exact_edges(rows, target, temperature)
    from torch_cutoff._solvers.cvxpylayers.band import convex_edges

    return convex_edges(rows, target, temperature, layer.constraints)


def solve_classes(layer: Options, rivals: Rivals, temperature: Temperature) -> Tensor:
    if layer.solver == "exact":
        return class_edges(rivals, temperature)
    from torch_cutoff._solvers.cvxpylayers.classes import convex_class_edges

    return convex_class_edges(rivals, temperature, layer.constraints, layer.num_classes)


def check_solver(
    solver: str, constraints: Callable[..., Any] | None, classes: int | None, per_class: bool
) -> None:
    if solver not in ("exact", "cvxpylayers"):
        raise ValueError(f'solver must be "exact" or "cvxpylayers", got {solver!r}.')
    if constraints is None:
        return
    if solver != "cvxpylayers":
        raise ValueError(f'constraints need solver="cvxpylayers", got solver={solver!r}.')
    if not callable(constraints):
        raise TypeError(
            f"constraints must be a function of the band, got {constraints!r}. "
            "For instance: lambda band: [band.half_width <= 0.5]."
        )
    from torch_cutoff._solvers.cvxpylayers.constraints import Constraints

    Constraints(constraints, classes, classes if classes and per_class else 1)
