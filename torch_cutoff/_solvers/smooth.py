"""The smooth band: the hinge becomes ``t softplus(. / t)`` at temperature t.

Its lower edge solves ``sum_pos w sigmoid((l - r) / t) = budget``, the upper edge mirrors it, and
a third such equation gives the centre where they would cross. The three are solved as one batch.
"""

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._solvers.known_gradient import with_known_gradient
from torch_cutoff._solvers.moments import moments, shares
from torch_cutoff._solvers.problem import Problem, penalised
from torch_cutoff._solvers.soft_quantile import SoftQuantile

# On batches with ties, gaps and heavy tails, four Newton steps reach float32's precision from a
# relative temperature of 0.25 up, and eight at any. The tests check both.
WARM, WARM_STEPS, STEPS = 0.25, 4, 8


def smooth_edges(
    rows: Rows, problem: Problem, temperature: float | Tensor, relative: bool
) -> Tensor:
    """Both edges, stacked. With ``relative``, the temperature is in deviations of the scores."""
    scores, (mass, total, budget, _, rounding) = rows.scores, problem
    total, budget = total.unsqueeze(-1), budget.unsqueeze(-1)
    # An edge whose budget covers its whole class has no root; the band then has no width.
    spent = budget * (1 + rounding) >= total
    lower, negated_upper, center = SoftQuantile.apply(
        torch.stack([scores, -scores, scores]),
        torch.cat([mass, penalised(problem, mass).sum(0, keepdim=True)]),
        torch.cat([budget.minimum(total), penalised(problem, total).narrow(0, 1, 1)]),
        sharpness(rows, temperature, relative),
        rounding,
        newton_steps(scores.dtype, temperature, relative),
    )[0].unbind()
    edges = torch.stack([lower, -negated_upper])
    return center.where(spent.any(0) | torch.gt(*edges.unbind()), edges).squeeze(-1)


def newton_steps(dtype: torch.dtype, temperature: float | Tensor, relative: bool) -> int:
    is_warm = relative and isinstance(temperature, float) and temperature >= WARM
    return WARM_STEPS if is_warm and dtype == torch.float32 else STEPS


def sharpness(rows: Rows, temperature: float | Tensor, relative: bool) -> Tensor:
    """One over the temperature, in the scores' units."""
    inverse = 1 / (temperature + torch.finfo(rows.scores.dtype).tiny)
    if not relative:
        return rows.scores.new_ones(1) * inverse
    return with_known_gradient(_precision, (rows.scores,), rows.weight) * inverse


def _precision(scores: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """One over the standard deviation, or 1 for constant scores, and its gradient."""
    _, variance, leverage = moments(scores, shares(scores, weight))
    variance = torch.threshold(variance, torch.finfo(scores.dtype).tiny, 1.0)
    precision = variance.rsqrt()
    return precision, -precision * (leverage / variance)
