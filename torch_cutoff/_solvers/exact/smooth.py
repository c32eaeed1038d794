"""The smooth band: the hinge becomes ``t softplus(. / t)`` at temperature t.

Each edge is then where a soft count of errors meets its budget:

    sum over positives of w sigmoid((lower - r) / t) = the budget of misses
    sum over negatives of w sigmoid((r - upper) / t) = the budget of false alarms

If those edges would cross, the band is the point at which misses and false alarms balance. There,
the soft count of all rows above it equals the weight of the positives.
"""

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._solvers.exact.soft_quantile import soft_quantile
from torch_cutoff._solvers.heat import Temperature, find_heat
from torch_cutoff._solvers.problem import (
    FLOAT32_ROUNDING,
    Problem,
    Solved,
    build_problem,
    penalised,
)


def smooth_edges(rows: Rows, target: Target, temperature: Temperature) -> Solved:
    """The edges are NaN where a class is missing."""
    scores, problem = rows.scores, build_problem(rows, target)
    heat = find_heat(scores, rows.weight, temperature)
    # One batch solves all three equations. Mirrored, the lower edge's counts from above too.
    roots = soft_quantile(torch.stack([-scores, scores, scores]), *_equations(problem), heat)
    mirrored_lower, upper, center = roots.squeeze(-1).unbind()
    lower = -mirrored_lower
    is_open = lower <= upper  # False too if a budget covers its class, whose root is then NaN
    edges = torch.where(is_open, torch.stack([lower, upper]), center)
    return Solved(edges, problem.has_both_classes())


def _equations(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The mass, the level and the slack of the lower edge, the upper edge and the centre."""
    all_rows = penalised(problem, problem.mass).sum(0, keepdim=True)
    positives, negatives = penalised(problem, problem.total.unsqueeze(-1)).chunk(2)
    budgets = problem.budget.unsqueeze(-1)
    # However light the negatives, the centre's slack may take only a sliver of them.
    sliver = negatives * max(problem.rounding, FLOAT32_ROUNDING)
    center_slack = torch.minimum(positives * problem.rounding, sliver)
    return (
        torch.cat([problem.mass, all_rows]),
        torch.cat([budgets, positives]),
        torch.cat([budgets * problem.rounding, center_slack]),
    )
