"""The many-class LP: ``min sum(t) / 2 + gamma * sum(hinge(m[i, k] - t[k]))`` over t >= 0.

The sum runs over each row's wrong classes. At most one margin of a row is positive, so only its
best wrong class can count, and each edge is a quantile of those rivals' margins.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._solvers.problem import rounding_of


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
    if per_class:
        mass = mass * (classes == torch.arange(count, device=mass.device).unsqueeze(-1))
    return Rivals(margins, torch.atleast_2d(mass), budget, rounding_of(rows, target))
