"""The multipliers of the paper's KKT conditions."""

from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.mistakes import warn_if_one_hot, warn_if_reversed
from torch_cutoff._input.rows import read_sample
from torch_cutoff._input.targets import LinearTargets, read_target, spell_out_targets
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.exact import exact_band
from torch_cutoff._solvers.problem import build_problem


class Duals(NamedTuple):
    """An optimal band, and the multipliers that prove it optimal. ``dual_weights`` lists them."""

    band: Band
    mu: Tensor
    alpha: Tensor
    support: Tensor


@torch.no_grad()
@spell_out_targets
def dual_weights(
    scores: Values, labels: Values, *, weight: Values | None = None, **target: Unpack[LinearTargets]
) -> Duals:
    """Solve the linear program as ``cutoff_interval`` does, and return its dual solution too.

    Args:
        scores: ``(n,)`` or ``(n, tasks)``. Higher means positive.
        labels: One for each score.
        weight: How many rows each row counts for. A weight of 0 leaves a row out.
        **target: ``gamma``, ``error_rate``, or both ``miss_rate`` and ``false_alarm_rate``, as in
            ``cutoff_interval``.

    Returns:
        A named tuple. ``band`` is the optimal band. ``mu`` is each row's dual weight: gamma times
        its weight if it is decided wrongly, between 0 and that for a support vector, and otherwise
        0. ``alpha`` is the multiplier of ``d >= 0``, which is ``1 - mu.sum()``. ``support`` marks
        the support vectors: positives on the lower edge, and negatives on the upper.

    Examples:
        >>> import torch
        >>> dual_weights(torch.arange(6.0), [0, 1, 0, 1, 0, 1], gamma=1.0).mu
        tensor([0.0000, 0.5000, 0.0000, 0.0000, 0.5000, 0.0000])
    """
    goal = read_target(target, LinearTargets)
    goal.require_both_edges()
    rows = read_sample(scores, labels, weight)
    warn_if_one_hot(rows)
    warn_if_reversed(rows, deviations=3)
    band = exact_band(rows, goal)
    mass, _, budget, *_ = build_problem(rows, goal)
    mass = mass.to(budget.dtype)
    score = rows.scores.to(widest_float(rows.scores.device))
    excess = torch.stack([band.lower[..., None] - score, score - band.upper[..., None]])

    wrong = (mass / (2 * budget[..., None])).where((excess > 0) & (mass > 0), 0)
    # Each class carries half the weight, or with no width the least that balances the other.
    carried = wrong.sum(-1)
    owed = carried.amax(0).masked_fill(band.lower < band.upper, 0.5) - carried
    on_edge = mass * (excess == 0)
    shares = (on_edge / on_edge.sum(-1, keepdim=True)).nan_to_num(0.0)
    mu = (wrong + owed.clamp(min=0)[..., None] * shares).sum(0)
    alpha = (1 - mu.sum(-1)).clamp(min=0).masked_fill(band.lower < band.upper, 0)
    dtype = torch.promote_types(rows.scores.dtype, torch.float32)
    return Duals(band, mu.to(dtype).movedim(-1, 0), alpha.to(dtype), on_edge.any(0).movedim(-1, 0))
