"""How sure a row of logits is of its top class: its margin, and the features of a fitted ranking.

Everything here ignores a shift of the row, so log-probabilities serve as logits.
"""

import torch
from torch import Tensor

from torch_cutoff._runtime.known_gradient import with_known_gradient
from torch_cutoff._runtime.tracing import at_least_float32

FARTHEST = 1e4  # a logit of minus infinity counts as this far below the top
FEATURES = 8


def margin_of(logits: Tensor, chosen: Tensor) -> Tensor:
    """One class's log-odds in each row: its logit less the logsumexp of the others.

    Unlike a softmax, it does not round to a tie where the network is very sure.
    """
    return with_known_gradient(_margin_and_slope, (logits,), chosen)


def class_margins(logits: Tensor) -> Tensor:
    """Every class's margin. The top class's gives the rest."""
    gaps, top = _gaps_and_top(logits)
    margin, others = _margin(gaps, top)
    rest = (-margin).exp() - others.exp()
    return (gaps - rest.log1p()).scatter(-1, top, margin)


def top_margin(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The top class's margin, and that class."""
    gaps, top = _gaps_and_top(logits)
    return _margin(gaps, top)[0].squeeze(-1), top.squeeze(-1)


def features(logits: Tensor) -> tuple[Tensor, Tensor]:
    """``(..., FEATURES)``, with the margin first, and the top class.

    They follow temperature scaling, and Cattelan and Silva's MaxLogit-pNorm.
    """
    gaps, top = _gaps_and_top(logits)
    margin, others = _margin(gaps, top)
    margin, warm = margin.squeeze(-1), -(others / 3).logsumexp(-1)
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


def _margin(gaps: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The margin, and the gaps without the chosen class."""
    others = gaps.scatter(-1, chosen, -torch.inf)
    return gaps.gather(-1, chosen) - others.logsumexp(-1, keepdim=True), others


def _margin_and_slope(logits: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    margin, others = _margin(_gaps(logits, logits.amax(-1, keepdim=True)), chosen)
    return margin, others.softmax(-1).neg().scatter(-1, chosen, 1)


def _gaps_and_top(logits: Tensor) -> tuple[Tensor, Tensor]:
    best, top = logits.max(-1, keepdim=True)
    return _gaps(logits, best), top


def _gaps(logits: Tensor, best: Tensor) -> Tensor:
    return (at_least_float32(logits) - best).clamp(min=-FARTHEST)
