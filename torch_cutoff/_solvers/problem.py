"""The LP in the terms that every solver shares: masses, error budgets and a temperature.

For two classes it is the paper's problem. For many it is
``min sum(t) / 2 + gamma * sum(hinge(m[i, k] - t[k]))`` over t >= 0, where the sum runs over each
row's wrong classes. At most one margin of a row is positive, so only its best wrong class can
count, and each edge is a quantile of those rivals' margins.

A heat is a temperature in the scores' own units. Rows run along the last dimension, and weighted
means keep that dimension.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import widest_float

# Relative slack on budgets, so that 1 / (2 * 0.1) allows five errors however it rounds.
ROUNDING, FLOAT32_ROUNDING = 1e-12, 2**-23


class Problem(NamedTuple):
    """Index 0 is the positive class and the lower edge, index 1 the negative and the upper."""

    mass: Tensor  # (2, ..., n): each row's weight in its own class, 0 in the other
    total: Tensor  # (2, ...), in the widest float
    budget: Tensor  # (2, ...)
    penalty: Tensor | None  # (2, ...): ``class_penalties``, or None where they are equal
    rounding: float

    def has_both_classes(self) -> Tensor:
        return self.total.all(0)


class Solved(NamedTuple):
    edges: Tensor  # stacked
    has_band: Tensor  # for each task: whether its rows define one


def build_problem(rows: Rows, target: Target) -> Problem:
    dtype = widest_float(rows.scores.device)
    if dtype == torch.float32 and rows.scores.shape[-1] > 2**24:
        raise ValueError(
            f"scores has {rows.scores.shape[-1]} rows, more than float32 can count on "
            f"{rows.scores.device}. Move them to the CPU."
        )
    positive = rows.labels.to(rows.scores.dtype)
    classes = [positive, 1 - positive]
    if (side := target.only_side) is not None:
        # One edge alone is that of a band whose other edge lies further along the same class.
        classes, target = [classes[side]] * 2, _with_spare_edge(target)
    mass = torch.stack(classes)
    if rows.weight is not None:
        mass = mass * rows.weight
    total = mass.sum(-1, dtype=dtype)
    misses, alarms = target.budgets(*total.unbind())
    if misses is alarms:
        return Problem(mass, total, misses.expand_as(total), None, rounding_of(rows, target))
    penalty = torch.stack(class_penalties(misses, alarms))
    return Problem(mass, total, torch.stack([misses, alarms]), penalty, rounding_of(rows, target))


def _with_spare_edge(target: Target) -> Target:
    """The spare edge allows half of what the other leaves, so that the two never cross."""
    if target.miss_rate is None:
        rate = target.false_alarm_rate
        return Target(miss_rate=(1 - rate) / 2, false_alarm_rate=rate)
    return Target(miss_rate=target.miss_rate, false_alarm_rate=(1 - target.miss_rate) / 2)


def rounding_of(rows: Rows, target: Target) -> float:
    """How much of a budget the precision of its inputs leaves in doubt."""
    if widest_float(rows.scores.device) == torch.float32:
        return 2 * FLOAT32_ROUNDING
    given = (v for v in (rows.weight, target.gamma) if isinstance(v, Tensor))
    is_narrow = any(v.is_floating_point() and v.element_size() <= 4 for v in given)
    return FLOAT32_ROUNDING if is_narrow else ROUNDING


def class_penalties(miss_budget: Any, alarm_budget: Any) -> tuple[Any, Any]:
    """Each class's gamma, scaled to sum to 1. Their ratio places a band of no width."""
    both = miss_budget + alarm_budget
    # A budget of 0 outweighs the other, but not infinitely. Two of 0 weigh alike.
    floor = both * 1e-20 + (both == 0)
    both = both + 2 * floor
    return (alarm_budget + floor) / both, (miss_budget + floor) / both


def penalised(problem: Problem, by_class: Tensor) -> Tensor:
    """``(2, ..., n)`` values, each class's in proportion to its penalty."""
    return by_class if problem.penalty is None else by_class * problem.penalty.unsqueeze(-1)


class Rivals(NamedTuple):
    """The margins that could be decided wrongly, for one shared edge or one for each class."""

    margins: Tensor  # (m,)
    mass: Tensor  # (edges, m)
    budget: Tensor  # (edges, 1), in the widest float
    rounding: float


def pose_rivals(rows: Rows, total: Tensor, target: Target, count: int, per_class: bool) -> Rivals:
    """``rows`` holds each rival's margin, class and weight, among ``count`` classes.

    ``total`` is the weight of the whole batch, of which the target allows a share to be wrong.
    """
    margins, classes, mass = rows
    assert mass is not None
    budget = target.class_budget(total, count, per_class).expand(count if per_class else 1, 1)
    mass = split_by_class(mass, classes, count) if per_class else mass.unsqueeze(0)
    return Rivals(margins, mass, budget, rounding_of(rows, target))


def split_by_class(weight: Tensor, classes: Tensor, count: int) -> Tensor:
    """``(count, n)``: each row's weight in its own class, and 0 in the others."""
    return weight * (classes == torch.arange(count, device=weight.device).unsqueeze(-1))


class Temperature(NamedTuple):
    value: float | Tensor = 0.0  # a tensor in compiled code, so that one graph serves a schedule
    relative: bool = False  # in deviations of the scores

    def is_smooth(self) -> bool:
        return isinstance(self.value, Tensor) or self.value > 0


def find_heat(scores: Tensor, weight: Tensor | None, temperature: Temperature) -> Tensor:
    """The temperature in the scores' units. It is never 0, however it rounds."""
    tiny = torch.finfo(scores.dtype).tiny
    if not temperature.relative:
        return scores.new_ones(1) * (temperature.value + tiny)
    # Constant scores count as having a deviation of 1.
    deviation = torch.threshold(variance(scores, shares(scores, weight)), tiny, 1.0).sqrt()
    return deviation * (temperature.value + tiny**0.5)


def find_heat_or_zero(scores: Tensor, weight: Tensor | None, temperature: Temperature) -> Tensor:
    """The same, but 0 for the hard band."""
    heat = find_heat(scores, weight, temperature)
    return heat if temperature.is_smooth() else torch.zeros_like(heat)


def shares(scores: Tensor, weight: Tensor | None) -> Tensor:
    """Each row's share of the weight, or 0 if every row is masked."""
    if weight is None:
        return torch.full_like(scores, 1 / scores.shape[-1])
    return (weight / at_least_tiny(weight.sum(-1, keepdim=True))).to(scores.dtype)


def at_least_tiny(weight: Tensor) -> Tensor:
    """A divisor that is not 0 where every row is masked."""
    return weight.clamp(min=torch.finfo(weight.dtype).tiny)


def mean(values: Tensor, share: Tensor) -> Tensor:
    return (values * share).sum(-1, keepdim=True)


def variance(values: Tensor, share: Tensor) -> Tensor:
    deviations = values - mean(values, share)
    return mean(deviations * deviations, share)
