"""The fitted confidence: a weighted sum of a few features of a row's logits.

The features follow temperature scaling, and Cattelan and Silva's MaxLogit-pNorm. Saved weights are
for exactly these, in this order.
"""

import torch
from torch import Tensor

from torch_cutoff._logits.margins import FARTHEST, exp_in_place, find_top, log_sum

FEATURES = 8
WARM = 3  # the temperature of a second margin


def features(logits: Tensor) -> tuple[Tensor, Tensor]:
    """``(FEATURES, ...)``, with the margin first, and the top class."""
    _, top, others = find_top(logits)
    margin, warm, lead = _leads(others)
    height, spread, peak = _shape(others, top)
    tamed = _tamed(torch.stack([margin, warm, lead, lead / spread, height / spread])).unbind()
    return torch.stack([margin, *tamed, height / peak, spread.log()]).squeeze(-1), top.squeeze(-1)


def _leads(others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The top class's margin, the same at a warm temperature, and its lead over the runner-up."""
    second = others.amax(-1, keepdim=True).clamp(min=-FARTHEST)
    shift = second.detach()
    behind = others - shift
    warm = -log_sum(exp_in_place(behind / WARM), shift / WARM, FARTHEST / WARM)
    margin = -log_sum(exp_in_place(behind), shift)
    return margin, warm, -second


def _shape(others: Tensor, top: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The top logit's height above the mean, and the 2-norm and 4-norm of the deviations."""
    # Classes that are ruled out would swamp the spread, so they count as the least of the rest.
    least = torch.threshold(others, -FARTHEST, 0.0).amin(-1, keepdim=True)
    gaps = others.maximum(least).scatter(-1, top, 0.0)
    height = -gaps.mean(-1, keepdim=True)
    squares = gaps.add_(height).square()
    spread = (squares.mean(-1, keepdim=True) + 1e-6).sqrt()
    peak = (squares.square().mean(-1, keepdim=True) + 1e-12) ** 0.25
    return height, spread, peak


def weighed(values: Tensor, top: Tensor, weights: Tensor) -> Tensor:
    """The fitted confidence. ``weights`` has a row for each class: its slopes, then its offset."""
    count = len(values)
    own = weights.to(values.dtype).index_select(0, top.flatten()).view(*top.shape, count + 1)
    slopes, offset = own.narrow(-1, 0, count), own.select(-1, count)
    return (slopes * values.movedim(0, -1)).sum(-1) + offset


def margin_weights(num_classes: int, device: torch.device | str | None = None) -> Tensor:
    """The weights whose confidence is the margin alone."""
    weights = torch.zeros(num_classes, FEATURES + 1, dtype=torch.float32, device=device)
    weights.select(1, 0).fill_(1)
    return weights


def is_margin(weights: Tensor) -> Tensor:
    return (weights == margin_weights(len(weights), weights.device)).all()


def _tamed(values: Tensor) -> Tensor:
    """A logarithm far out, so that no huge logit outweighs the other features."""
    return values.sign() * (values.abs() / 2).log1p()
