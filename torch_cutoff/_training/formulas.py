"""The loss for two classes, and then for many. docs/training.md gives the reason for each part.

With two classes, rows run along the last dimension, and each step gives one value for each task.
"""

from typing import NamedTuple

import torch
from torch import Tensor, sigmoid
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_cutoff._input.rows import Rows
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.distributed import total
from torch_cutoff._solvers.problem import mean, shares
from torch_cutoff._training.class_batch import ClassBatch

TINY = 1e-12  # keeps a division finite where every row is masked, or every score is equal

# For two classes:
SOFTNESS = 0.6  # of the band's edges, in deviations of the scores
SHARPNESS = 0.25  # of the step from right to wrong, in the scores' root mean square
WRONG_WEIGHT = 0.6
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows
# The scale-free terms have gradients in 1 / deviation, so below this variance they fade out. With
# a floor on the variance instead, the loss could fall by shrinking the logits to a constant.
FADE_VARIANCE = 0.1

# For many classes:
SMOOTHING = 0.05
BAND_WEIGHT = 2.0
EDGE_SOFTNESS = 0.6  # of the edge, in the margins' root mean square
NOISY_CLASSES = 0.06  # an error rate among the surer rows


class Entropy(NamedTuple):
    """The options of ``cross_entropy``."""

    smoothing: float
    class_weight: Tensor | None


def two_class_loss(rows: Rows, entropy: Entropy | None, band: Band | None) -> Tensor:
    """The cross-entropy, the band's term or their sum, as a mean over tasks."""
    scores, labels = rows.scores, rows.labels.to(rows.scores.dtype)
    share = shares(scores, rows.weight)
    terms = []
    if entropy is not None:
        terms.append(_two_class_entropy(scores, labels, share, entropy))
    if band is not None:
        terms.append(_two_class_band_term(scores, labels, share, band))
    return sum(terms[1:], terms[0]).mean()


def _two_class_entropy(scores: Tensor, labels: Tensor, share: Tensor, entropy: Entropy) -> Tensor:
    """As torch's ``cross_entropy`` of the two logits 0 and ``scores``."""
    smoothing, class_weight = entropy
    target = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
    if class_weight is not None:
        negative, positive = class_weight.unbind()
        own_weight = (positive * target + negative * (1 - target)).clamp(min=TINY)
        mean_weight = mean(positive * labels + negative * (1 - labels), share).clamp(min=TINY)
        target, share = positive * target / own_weight, share * own_weight / mean_weight
    return mean(binary_cross_entropy_with_logits(scores, target, reduction="none"), share)


def _two_class_band_term(scores: Tensor, labels: Tensor, share: Tensor, band: Band) -> Tensor:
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
        noise = _two_class_noise(scores, labels, share, root_mean_square)
        strength = _strength(labels, share, variance)
    return strength * mean((1 - noise) * inside + WRONG_WEIGHT * noise * wrong, share)


def _chance_of_error(says_positive: Tensor, labels: Tensor) -> Tensor:
    """A negative guess is wrong as far as the label is positive, and the reverse."""
    return torch.lerp(labels, 1 - labels, says_positive)


def _two_class_noise(
    scores: Tensor, labels: Tensor, share: Tensor, root_mean_square: Tensor
) -> Tensor:
    """From 0 to 1, as the error rate of the confident rows goes from ``CLEAN`` to ``NOISY``."""
    confident = share * (scores.abs() >= root_mean_square)
    errors = torch.where(scores > 0, 1 - labels, labels)
    error_rate = mean(errors, confident) / confident.sum(-1, keepdim=True).clamp(min=TINY)
    return ((error_rate - CLEAN) / (NOISY - CLEAN)).clamp(0, 1)


def _strength(labels: Tensor, share: Tensor, variance: Tensor) -> Tensor:
    """1 for balanced classes and scores that vary, and less as either fails."""
    positives = mean(labels, share)
    return 4 * positives * (1 - positives) * (variance / FADE_VARIANCE).clamp(max=1)


def many_class_loss(
    batch: ClassBatch, entropy: Entropy | None, edge: Tensor | None, sync: bool
) -> Tensor:
    """The cross-entropy, the band's term or their sum. With ``sync``, means span all ranks."""
    terms = []
    if entropy is not None:
        terms.append(_many_class_entropy(batch, entropy, sync))
    if edge is not None:
        terms.append(_many_class_band_term(batch, edge, sync))
    return sum(terms[1:], terms[0])


def _many_class_entropy(batch: ClassBatch, entropy: Entropy, sync: bool) -> Tensor:
    """As torch's ``cross_entropy``, but it does not smooth over classes that are ruled out."""
    smoothing, class_weight = entropy
    log_p = batch.true_log_p(class_weight)
    if smoothing:
        log_p = torch.lerp(log_p, batch.mean_log_p(class_weight), smoothing)
    counted = batch.weight if class_weight is None else batch.weight * batch.at_labels(class_weight)
    share = batch.weight / _divisor(counted, sync)
    return -total(share * log_p, sync)


def _many_class_band_term(batch: ClassBatch, edge: Tensor, sync: bool) -> Tensor:
    """The soft share of rows whose true class falls short of its edge."""
    margin, edge, weight = batch.true_margins(edge)
    all_weight = _divisor(batch.weight, sync)
    share = weight / all_weight
    root_mean_square = (total(share * margin * margin, sync) + TINY).sqrt()
    # The edge pulls in the worst errors. Under label noise, those are the rows to ignore.
    edge = (1 - _many_class_noise(batch, all_weight, sync)) * edge
    falls_short = sigmoid((edge - margin) / (EDGE_SOFTNESS * root_mean_square))
    return BAND_WEIGHT * total(share * falls_short, sync)


@torch.no_grad()
def _many_class_noise(batch: ClassBatch, all_weight: Tensor, sync: bool) -> Tensor:
    """From 0 to 1, as the error rate of the surer rows goes from 0 to ``NOISY_CLASSES``."""
    margin, wrong = batch.guesses()
    mean_margin = total(batch.weight * margin, sync) / all_weight
    surer = batch.weight * (margin >= mean_margin)
    error_rate = total(surer * wrong, sync) / _divisor(surer, sync)
    return (error_rate / NOISY_CLASSES).clamp(max=1)


def _divisor(weight: Tensor, sync: bool) -> Tensor:
    """The total weight, but not 0 where every row is masked."""
    return total(weight, sync).clamp(min=torch.finfo(weight.dtype).tiny)
