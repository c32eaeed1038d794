"""The loss as a function of checked rows. docs/training.md gives the evidence for it."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_cutoff._band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._solvers.known_gradient import with_known_gradient
from torch_cutoff._solvers.moments import mean, moments, shares

EDGE_SOFTNESS = 0.6  # in deviations of the logits
ERROR_SOFTNESS = 0.25  # in their root mean square
ERROR_WEIGHT = 0.6
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows
# The scale-free terms have gradients in 1 / deviation, so below this variance they fade out. With
# a floor on the variance instead, the loss could fall by shrinking the logits to a constant.
FADE_VARIANCE = 0.1
TINY = 1e-12


def selective_loss(rows: Rows, band: Band) -> Tensor:
    """The mean over tasks."""
    scores = rows.scores
    edges = torch.stack(band).to(scores.dtype).reshape(2, -1, *[1] * (scores.ndim - 1))
    loss = with_known_gradient(_loss, (scores, edges), rows.labels, rows.weight)
    return loss.squeeze() if scores.ndim == 1 else loss.mean()


def _loss(
    scores: Tensor, edges: Tensor, labels: Tensor, weight: Tensor | None
) -> tuple[Tensor, ...]:
    """Each task's loss, and its derivatives in the scores and in the edges."""
    share, labels = shares(scores, weight), labels.to(scores.dtype)
    center, variance, leverage = moments(scores, share)
    variance = variance + TINY
    mean_square = torch.addcmul(variance, center, center)
    sign = torch.rsub(labels, 1, alpha=2)
    mistake = sign * scores  # positive where the best guess is wrong

    # Three soft counts: of rows past the lower edge, past the upper, and on the wrong side of 0.
    edge_scale = variance * EDGE_SOFTNESS**2
    sharpness = torch.stack([edge_scale, edge_scale, mean_square * ERROR_SOFTNESS**2]).rsqrt()
    arguments = torch.cat([scores - edges, mistake.unsqueeze(0)]) * sharpness
    counts = arguments.sigmoid()
    relative = arguments.detach().select(0, 2)
    terms = counts * (_factors(relative, labels, variance.detach(), share.detach()) * share)
    loss = torch.addcmul(terms.sum(0), softplus(mistake), share).sum(-1, keepdim=True)

    slopes = torch.addcmul(terms, terms, counts, value=-1)
    pulls = slopes * sharpness
    past_lower, past_upper, wrong = pulls.unbind()
    gradient = torch.addcmul(past_lower + past_upper, sign, wrong.addcmul(mistake.sigmoid(), share))
    # The scores also set the two scales.
    at_lower, at_upper, at_zero = mean(slopes, arguments).unbind()
    gradient = gradient.addcmul(leverage, (at_lower + at_upper) / variance, value=-1)
    gradient = gradient.addcmul(scores * share, at_zero / mean_square, value=-1)
    return loss, gradient, -pulls.narrow(0, 0, 2).sum(-1, keepdim=True)


def _factors(mistake: Tensor, labels: Tensor, variance: Tensor, share: Tensor) -> Tensor:
    """What each soft count costs. Confident rows lie beyond the logits' root mean square."""
    sure = 1 / ERROR_SOFTNESS
    counted = torch.stack([labels, mistake > sure, mistake.abs() > sure])
    positive, wrong, confident = mean(counted, share).unbind()
    noise = ((wrong / confident.clamp(min=TINY)).clamp(CLEAN, NOISY) - CLEAN) / (NOISY - CLEAN)
    balance = torch.addcmul(positive, positive, positive, value=-1)
    strength = balance * (variance.clamp(max=FADE_VARIANCE) * (4 / FADE_VARIANCE))
    on_errors = strength * noise
    on_band = strength - on_errors
    return torch.stack([on_band, -on_band, ERROR_WEIGHT * on_errors])
