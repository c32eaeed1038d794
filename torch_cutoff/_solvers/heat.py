"""A temperature as the user gave it, and as a heat: the same in the scores' own units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._solvers.moments import shares, variance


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
