"""The loss for two classes. docs/loss.md gives its formula, and the reason for each part.

Rows run along the last dimension, and each function returns one value for each task.
"""

import torch
from torch import Tensor, sigmoid
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_cutoff._input.rows import Rows
from torch_cutoff._loss.options import TINY, Entropy
from torch_cutoff._rules.band import Band
from torch_cutoff._solvers.problem import mean, shares

SOFTNESS = 0.6  # of the band's edges, in deviations of the scores
SHARPNESS = 0.25  # of the step from right to wrong, in the scores' root mean square
WRONG_WEIGHT = 0.6
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows
# The scale-free terms have gradients in 1 / deviation, so below this variance they fade out. With
# a floor on the variance instead, the loss could fall by shrinking the logits to a constant.
FADE_VARIANCE = 0.1


def two_class_loss(rows: Rows, entropy: Entropy | None, band: Band | None) -> Tensor:
    """The cross-entropy, the band's term or their sum, as a mean over tasks."""
    scores, labels = rows.scores, rows.labels.to(rows.scores.dtype)
    share = shares(scores, rows.weight)
    terms = []
    if entropy is not None:
        terms.append(_cross_entropy(scores, labels, share, entropy))
    if band is not None:
        terms.append(_band_term(scores, labels, share, band))
    return sum(terms[1:], terms[0]).mean()


def _cross_entropy(scores: Tensor, labels: Tensor, share: Tensor, entropy: Entropy) -> Tensor:
    """As torch's ``cross_entropy`` of the two logits 0 and ``scores``."""
    smoothing, class_weight = entropy
    target = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
    if class_weight is not None:
        negative, positive = class_weight.unbind()
        own_weight = (positive * target + negative * (1 - target)).clamp(min=TINY)
        mean_weight = mean(positive * labels + negative * (1 - labels), share).clamp(min=TINY)
        target, share = positive * target / own_weight, share * own_weight / mean_weight
    return mean(binary_cross_entropy_with_logits(scores, target, reduction="none"), share)


def _band_term(scores: Tensor, labels: Tensor, share: Tensor, band: Band) -> Tensor:
    center = mean(scores, share)
    deviations = scores - center
    variance = mean(deviations * deviations, share) + TINY
    root_mean_square = (variance + center * center).sqrt()
    softness, sharpness = SOFTNESS * variance.sqrt(), SHARPNESS * root_mean_square

    edges = torch.stack([band.lower, band.upper]).unsqueeze(-1)
    above_lower, above_upper = sigmoid((scores - edges) / softness).unbind()
    inside = above_lower - above_upper
    wrong = _chance_of_error(sigmoid(scores / sharpness), labels)
    with torch.no_grad():
        noise = _noise(scores, labels, share, root_mean_square)
        strength = _strength(labels, share, variance)
    return strength * mean((1 - noise) * inside + WRONG_WEIGHT * noise * wrong, share)


def _chance_of_error(says_positive: Tensor, labels: Tensor) -> Tensor:
    """A negative guess is wrong as far as the label is positive, and the reverse."""
    return torch.lerp(labels, 1 - labels, says_positive)


def _noise(scores: Tensor, labels: Tensor, share: Tensor, root_mean_square: Tensor) -> Tensor:
    """From 0 to 1, as the error rate of the confident rows goes from ``CLEAN`` to ``NOISY``."""
    confident = share * (scores.abs() >= root_mean_square)
    errors = torch.where(scores > 0, 1 - labels, labels)
    error_rate = mean(errors, confident) / confident.sum(-1, keepdim=True).clamp(min=TINY)
    return ((error_rate - CLEAN) / (NOISY - CLEAN)).clamp(0, 1)


def _strength(labels: Tensor, share: Tensor, variance: Tensor) -> Tensor:
    """1 for balanced classes and scores that vary, and less as either fails."""
    positives = mean(labels, share)
    return 4 * positives * (1 - positives) * (variance / FADE_VARIANCE).clamp(max=1)
