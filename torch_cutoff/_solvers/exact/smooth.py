"""The smooth band: the hinge becomes ``t softplus(. / t)`` at temperature t.

Its lower edge solves ``sum_pos w sigmoid((l - r) / t) = budget``, the upper edge mirrors it, and
a third such equation gives the centre where they would cross. The three are solved as one batch.
"""

from functools import partial

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.known_gradient import with_known_gradient
from torch_cutoff._runtime.tracing import constant
from torch_cutoff._solvers.exact.soft_quantile import soft_quantile
from torch_cutoff._solvers.heat import Temperature, find_heat
from torch_cutoff._solvers.moments import by_label
from torch_cutoff._solvers.problem import (
    FLOAT32_ROUNDING,
    Problem,
    Solved,
    build_problem,
    penalised,
)

# The lower edge counts rows from below; the upper edge and the centre count them from above.
DIRECTIONS = (-1, 1, 1)


def smooth_edges(rows: Rows, target: Target, temperature: Temperature) -> Solved:
    """The edges are 0 where a class is missing."""
    mass = by_label(rows, (0, 1, 1), (1, 0, 1))
    problem = build_problem(rows, target, mass.narrow(0, 0, 2))
    if problem.penalty is not None:
        mass = torch.cat([problem.mass, penalised(problem, problem.mass).sum(0, keepdim=True)])
    positives, negatives = penalised(problem, problem.total.unsqueeze(-1)).chunk(2)
    level = torch.cat([problem.budget.unsqueeze(-1), positives])
    slack = level.minimum(_slack_cap(problem, negatives)) * problem.rounding
    formula = partial(_edges, temperature=temperature)
    edges = with_known_gradient(formula, (rows.scores,), rows.weight, mass, level, slack)
    return Solved(edges.squeeze(-1), slack.select(0, 2).squeeze(-1))  # 0 if a class is missing


def _slack_cap(problem: Problem, negatives: Tensor) -> Tensor:
    """However light the negatives, the centre's slack may take only a sliver of them."""
    if problem.rounding < FLOAT32_ROUNDING:
        negatives = negatives * (FLOAT32_ROUNDING / problem.rounding)
    if problem.penalty is None:  # a budget above the cap leaves only the centre
        return negatives
    return torch.cat([problem.budget.unsqueeze(-1), negatives])


def _edges(
    scores: Tensor,
    weight: Tensor | None,
    mass: Tensor,
    level: Tensor,
    slack: Tensor,
    temperature: Temperature,
) -> tuple[Tensor, Tensor]:
    heat, directions = find_heat(scores, weight, temperature), constant(DIRECTIONS, scores)
    roots, pulls = soft_quantile(directions * scores, mass, level, slack, heat.value)
    (edges, center), (edge_pulls, center_pull) = (roots * directions).split(2), pulls.split(2)
    is_open = torch.le(*edges.unbind())  # not if a budget covers its class, and so has no root
    edges = edges.where(is_open, center).nan_to_num(0.0)
    return edges, heat.derivative(edges, scores, edge_pulls.where(is_open, center_pull))
