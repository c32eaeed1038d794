"""The LP in the terms that every solver shares: class masses and error budgets."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import widest_float

# Relative slack on budgets, so that 1 / (2 * 0.1) allows five errors however it rounds.
ROUNDING = 1e-12


class Problem(NamedTuple):
    """Index 0 is the positive class and the lower edge, index 1 the negative and the upper."""

    mass: Tensor  # (2, ..., n): each row's weight in its own class, 0 in the other
    total: Tensor  # (2, ...)
    budget: Tensor  # (2, ...)
    rounding: float


def build_problem(rows: Rows, target: Target) -> Problem:
    dtype = widest_float(rows.scores.device)
    if dtype == torch.float32 and rows.scores.shape[-1] > 2**24:
        raise ValueError(
            f"scores has {rows.scores.shape[-1]} rows, more than float32 can count on "
            f"{rows.scores.device}. Move them to the CPU."
        )
    mass = torch.stack([rows.labels, rows.labels.logical_not()]).to(dtype)
    if rows.weight is not None:
        mass = mass * rows.weight
    total = mass.sum(-1)
    rounding = ROUNDING if dtype == torch.float64 else 2**-22
    for given in (rows.weight, target.gamma):
        if isinstance(given, Tensor) and given.is_floating_point() and given.element_size() <= 4:
            rounding = max(rounding, 2**-23)
    return Problem(mass, total, torch.stack(target.budgets(*total.unbind())), rounding)


def class_penalties(miss_budget: Any, alarm_budget: Any) -> tuple[Any, Any]:
    """Each class's gamma, scaled to sum to 1. Their ratio places a band of no width."""
    both = miss_budget + alarm_budget
    floor = both * 1e-20 + (both == 0)  # a budget of 0 outweighs the other, but not infinitely
    return (alarm_budget + floor) / (both + 2 * floor), (miss_budget + floor) / (both + 2 * floor)
