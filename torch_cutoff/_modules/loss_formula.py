"""The loss for two classes, of checked rows. docs/training.md gives the evidence for it."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_cutoff._input.rows import Rows
from torch_cutoff._solvers.known_gradient import with_known_gradient
from torch_cutoff._solvers.moments import mean, moments

EDGE_SOFTNESS = 0.6  # in deviations of the logits
ERROR_SOFTNESS = 0.25  # in their root mean square
ERROR_WEIGHT = 0.6
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows
# The scale-free terms have gradients in 1 / deviation, so below this variance they fade out. With
# a floor on the variance instead, the loss could fall by shrinking the logits to a constant.
FADE_VARIANCE = 0.1
TINY = 1e-12


def entropy(rows: Rows, share: Tensor, smoothing: float, class_weight: Tensor | None) -> Tensor:
    """With smoothing and class weights as in ``cross_entropy`` of two classes."""
    labels = rows.labels.to(rows.scores.dtype)
    target = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
    if class_weight is not None:
        negative, positive = class_weight.unbind()
        own = negative.lerp(positive, target).clamp(min=TINY)
        total = mean(negative.lerp(positive, labels), share).clamp(min=TINY)
        target, share = target * positive / own, share * own / total
    losses = binary_cross_entropy_with_logits(rows.scores, target, reduction="none") * share
    return losses.sum() if losses.ndim == 1 else losses.sum(-1).mean()


def band_term(rows: Rows, share: Tensor, edges: Tensor) -> Tensor:
    """The mean over tasks, for ``(2, tasks)`` edges."""
    scores = rows.scores
    edges = edges.to(scores.dtype).reshape(2, -1, *[1] * (scores.ndim - 1))
    term = with_known_gradient(_band_term, (scores, edges), rows.labels.to(scores.dtype), share)
    return term.squeeze() if scores.ndim == 1 else term.mean()


def _band_term(scores: Tensor, edges: Tensor, labels: Tensor, share: Tensor) -> tuple[Tensor, ...]:
    """Each task's term, and its derivatives in the scores and in the edges."""
    center, variance, leverage = moments(scores, share)
    variance = variance + TINY
    mean_square = torch.addcmul(variance, center, center)

    # Three soft counts: of rows past the lower edge, past the upper, and past 0.
    edge_scale = variance * EDGE_SOFTNESS**2
    sharpness = torch.stack([edge_scale, edge_scale, mean_square * ERROR_SOFTNESS**2]).rsqrt()
    arguments = torch.cat([scores - edges, scores.unsqueeze(0)]) * sharpness
    counts = arguments.sigmoid()
    positive = mean(labels, share)
    with torch.no_grad():
        on_band, on_errors = _costs(arguments.select(0, 2), labels, positive, variance, share)
    # A row past 0 is an error as far as it is negative, and spares one as far as it is positive.
    on_band, on_errors_past_zero = (
        on_band * share,
        on_errors * share * torch.rsub(labels, 1, alpha=2),
    )
    terms = counts * torch.stack([on_band, -on_band, on_errors_past_zero])
    term = torch.addcmul(terms.sum((0, -1)).unsqueeze(-1), on_errors, positive)

    slopes = torch.addcmul(terms, terms, counts, value=-1)
    pulls = slopes * sharpness
    # The scores also set the two scales.
    at_lower, at_upper, at_zero = mean(slopes, arguments).unbind()
    gradient = pulls.sum(0).addcmul(leverage, (at_lower + at_upper) / variance, value=-1)
    gradient = gradient.addcmul(scores * share, at_zero / mean_square, value=-1)
    return term, gradient, -pulls.narrow(0, 0, 2).sum(-1, keepdim=True)


def _costs(
    relative: Tensor, labels: Tensor, positive: Tensor, variance: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    """What an abstention and an error cost."""
    confident = relative.abs() > 1 / ERROR_SOFTNESS  # beyond the logits' root mean square
    mistaken = (labels - (relative > 0).to(labels.dtype)).abs() * confident
    wrong, sure = mean(torch.stack([mistaken, confident]), share).unbind()
    noise = ((wrong / sure.clamp(min=TINY)).clamp(CLEAN, NOISY) - CLEAN) / (NOISY - CLEAN)
    balance = torch.addcmul(positive, positive, positive, value=-1)
    strength = balance * (variance.clamp(max=FADE_VARIANCE) * (4 / FADE_VARIANCE))
    on_errors = strength * noise
    return strength - on_errors, ERROR_WEIGHT * on_errors
