"""A temperature in the scores' units, and what it adds to a root's derivative."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._solvers.moments import mean, shares


class Temperature(NamedTuple):
    value: float | Tensor = 0.0  # a tensor in compiled code, so that one graph serves a schedule
    relative: bool = False  # in deviations of the scores

    def is_smooth(self) -> bool:
        return isinstance(self.value, Tensor) or self.value > 0


class Heat(NamedTuple):
    value: Tensor
    growth: Tensor | None  # the derivative of its logarithm in each score, if it follows them

    def derivative(self, root: Tensor, scores: Tensor, pull: Tensor) -> Tensor:
        """A root's derivative in the scores, from ``pull``, which is that at a fixed heat."""
        if self.growth is None:
            return pull
        return pull.addcmul(mean(root - scores, pull), self.growth)


def find_heat(scores: Tensor, weight: Tensor | None, temperature: Temperature) -> Heat:
    """Never 0. Constant scores count as having a deviation of 1."""
    tiny = torch.finfo(scores.dtype).tiny
    if not temperature.relative:
        return Heat(scores.new_ones(1) * (temperature.value + tiny), None)
    share = shares(scores, weight)
    deviations = scores - mean(scores, share)
    leverage = deviations * share
    variance = torch.threshold(mean(deviations, leverage), tiny, 1.0)
    return Heat(variance.sqrt() * (temperature.value + tiny**0.5), leverage / variance)
