"""The paper's linear program as a function."""

from typing import Unpack

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.mistakes import warn_if_one_hot, warn_if_reversed
from torch_cutoff._input.rows import read_sample
from torch_cutoff._input.targets import (
    LinearTargets,
    read_target,
    read_temperature,
    spell_out_targets,
)
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.exact.band import exact_band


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
    temperature = read_temperature(temperature, goal)
    rows = read_sample(scores, labels, weight, check_values=validate_args)
    # Not in a training loop, where it would cost time and an untrained scorer may run either way.
    if validate_args and is_on_host(rows.scores) and not rows.scores.requires_grad:
        warn_if_one_hot(rows)
        warn_if_reversed(rows, deviations=3)
    return exact_band(rows, goal, temperature)
