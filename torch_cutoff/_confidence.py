"""How sure a row of logits is of its top class: its margin, and the features of a fitted ranking.

Everything here ignores a shift of the row, so log-probabilities serve as logits.
"""

import torch
from torch import Tensor

from torch_cutoff._runtime.tracing import at_least_float32

FARTHEST = 1e4  # a logit of minus infinity counts as this far below the top
FEATURES = 8


def class_margins(logits: Tensor) -> Tensor:
    """Each logit less the logsumexp of the others, along the last dimension: its class's log-odds.

    Unlike a softmax, it does not round to a tie where the network is very sure.
    """
    gaps, _, is_top = _gaps(logits)
    others = gaps.masked_fill(is_top, -torch.inf)
    rest = others.logsumexp(-1, keepdim=True)
    return (-rest).where(is_top, gaps - (rest.exp() - others.exp()).log1p())


def top_margin(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The top class's margin alone, and that class."""
    gaps, top, is_top = _gaps(logits)
    return -gaps.masked_fill(is_top, -torch.inf).logsumexp(-1), top.squeeze(-1)


def features(logits: Tensor) -> tuple[Tensor, Tensor]:
    """``(..., FEATURES)``, with the margin first, and the top class.

    They follow temperature scaling, and Cattelan and Silva's MaxLogit-pNorm.
    """
    gaps, top, is_top = _gaps(logits)
    others = gaps.masked_fill(is_top, -torch.inf)
    margin, warm = -others.logsumexp(-1), -(others / 3).logsumexp(-1)
    lead = -others.amax(-1)

    # Classes that are ruled out would swamp the spread, so they count as the least of the rest.
    gaps = gaps.maximum(gaps.masked_fill(gaps <= -FARTHEST, 0).amin(-1, keepdim=True))
    height = -gaps.mean(-1)
    squares = (gaps + height.unsqueeze(-1)).square()
    spread = (squares.mean(-1) + 1e-6).sqrt()
    peak = (squares.square().mean(-1) + 1e-12) ** 0.25
    # A logarithm far out, so that no huge logit outweighs the other features.
    tamed = torch.stack([margin, warm, lead, lead / spread, height / spread])
    tamed = tamed.sign() * (tamed.abs() / 2).log1p()
    return torch.stack([margin, *tamed.unbind(), height / peak, spread.log()], -1), top.squeeze(-1)


def weighed(values: Tensor, top: Tensor, weights: Tensor) -> Tensor:
    """The fitted confidence. ``weights`` has a row for each class: its slopes, then its offset."""
    own = weights.to(values.dtype)[top]
    return (values * own[..., :-1]).sum(-1) + own[..., -1]


def margin_weights(num_classes: int, device: torch.device | str | None = None) -> Tensor:
    """The weights whose confidence is the margin alone."""
    weights = torch.zeros(num_classes, FEATURES + 1, dtype=torch.float32, device=device)
    weights.select(1, 0).fill_(1)
    return weights


def _gaps(logits: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    logits = at_least_float32(logits)
    best, top = logits.max(-1, keepdim=True)
    is_top = top == torch.arange(logits.shape[-1], device=logits.device)
    return (logits - best).clamp(min=-FARTHEST), top, is_top
