"""The exact solver: the paper's linear program by order statistics and roots, on any device.

This file, ``hard`` and ``smooth`` avoid ``[]`` and ``~`` on a device's tensors. A CPU build of
torch refuses them on the fake CUDA tensors which show that nothing leaves the device.
"""

from typing import Unpack

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.mistakes import warn_if_one_hot, warn_if_reversed
from torch_cutoff._input.rows import Rows, read_sample
from torch_cutoff._input.targets import (
    LinearTargets,
    Target,
    read_target,
    read_temperature,
    spell_out_targets,
)
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.hard import Select, hard_edges, hard_edges_cpu
from torch_cutoff._solvers.problem import Rivals, Solved, Temperature, build_problem, find_heat
from torch_cutoff._solvers.smooth import smooth_edges, soft_quantile


@spell_out_targets
def cutoff_interval(
    scores: Values,
    labels: Values,
    *,
    weight: Values | None = None,
    temperature: float = 0.0,
    validate_args: bool = True,
    **target: Unpack[LinearTargets],
) -> Band:
    """Solve ``min d + gamma * sum(w * max(0, -y (r - c) - d))`` over c and d >= 0.

    The band ``[c - d, c + d]`` is differentiable in the scores r; a smooth one also in a tensor
    ``gamma`` and in ``weight``. Pass exactly one target.

    Args:
        scores: ``(n,)``, ``(n, 1)`` or ``(n, tasks)``. Higher means positive.
        labels: Bool, {0, 1} or {-1, +1}, one for each score.
        weight: How many rows each row counts for. 0 masks a row.
        temperature: Above 0, in the scores' units, smooths the hinge so that every row has a
            gradient. Only the hard band, at 0, keeps the error budgets exactly.
        validate_args: False skips the checks of values, which wait for the device.
        gamma: The paper's penalty. It allows ``1 / (2 gamma)`` errors on each side.
        error_rate: The share of all rows that may be decided wrongly, half on each side.
        miss_rate: The share of positives that may fall below the band.
        false_alarm_rate: The share of negatives that may fall above it. Goes with ``miss_rate``.

    Returns:
        The ``Band``, on the scores' device.

    Examples:
        >>> cutoff_interval([1, 2, 3, 4, 5, 6], [0, 1, 0, 1, 0, 1], gamma=1.0)
        Band(lower=tensor(2., dtype=torch.float64), upper=tensor(5., dtype=torch.float64))
    """
    goal = read_target(target, LinearTargets, validate_args)
    goal.require_both_edges()
    temperature = read_temperature(temperature, goal)
    rows = read_sample(scores, labels, weight, check_values=validate_args)
    # Not in a training loop, where it would cost time and an untrained scorer may run either way.
    if validate_args and is_on_host(rows.scores) and not rows.scores.requires_grad:
        warn_if_one_hot(rows)
        warn_if_reversed(rows, deviations=3)
    return exact_band(rows, goal, temperature)


def exact_edges(rows: Rows, target: Target, temperature: Temperature) -> Solved:
    """The optimum, for float32 or float64 scores. Of many, the narrowest."""
    if temperature.is_smooth():
        return smooth_edges(rows, target, temperature)
    is_one_hard_task = rows.scores.ndim == 1 and rows.labels.dtype == torch.bool
    is_plain = is_one_hard_task and target.only_side is None
    has_tensors = isinstance(target.gamma, Tensor) or isinstance(target.miss_rate, Tensor)
    if is_plain and is_on_host(rows.scores) and not has_tensors:
        edges, has_band = hard_edges_cpu(rows, target)
        return Solved(edges, torch.tensor(has_band, device="cpu"))
    with torch.no_grad():
        problem = build_problem(rows, target)
    return Solved(hard_edges(rows.scores, problem), problem.has_both_classes())


def exact_band(rows: Rows, target: Target, temperature: float = 0.0) -> Band:
    """The same as a band, in the scores' dtype."""
    edges, has_band = exact_edges(rows.widened(), target, Temperature(temperature))
    if temperature > 0:
        # A single class pushes a smooth band as far as it can go.
        positives = rows.labels if rows.weight is None else rows.labels.logical_and(rows.weight)
        farthest = torch.full_like(edges, torch.finfo(edges.dtype).max)
        edges = torch.where(has_band, edges, torch.where(positives.any(-1), -farthest, farthest))
    return Band(*edges.to(rows.scores.dtype).unbind())


def class_edges(rivals: Rivals, temperature: Temperature) -> Tensor:
    """The many-class optimum, ``(edges,)``. Of several, the lowest."""
    if temperature.is_smooth():
        return _smooth_class_edges(rivals, temperature)
    return _hard_class_edges(rivals)


def _smooth_class_edges(rivals: Rivals, temperature: Temperature) -> Tensor:
    margins, mass, budget, rounding = rivals
    heat = find_heat(margins, mass.sum(0), temperature)
    roots = soft_quantile(margins.expand_as(mass), mass, budget, budget * rounding, heat)
    is_raised = roots > 0  # False too if the budget covers every rival, so that the root is NaN
    return torch.where(is_raised, roots, 0.0).squeeze(-1)


def _hard_class_edges(rivals: Rivals) -> Tensor:
    margins, mass, budget, rounding = rivals
    with torch.no_grad():
        ordered, order = margins.sort(descending=True)
        wrong = mass.index_select(-1, order).cumsum(-1, dtype=budget.dtype)
        places = (wrong <= budget * (1 + rounding)).sum(-1)
        edges = ordered.gather(0, places.clamp(max=len(margins) - 1))
    edges = Select.apply(margins, edges, edges, mass, edges.new_zeros((), dtype=torch.bool))
    return edges.masked_fill(places == len(margins), 0).relu()
