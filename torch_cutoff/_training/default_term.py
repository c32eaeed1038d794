"""Cross-entropy, the rightness that can take its place, and the default band's term.

With t the edge, m the true class's margin, and q and s the margins' root mean square and deviation:

    many classes: cross-entropy + progress * 2 * mean of sigmoid(((1 - noise) t - m) / 0.6q)
    two classes:  cross-entropy + progress * balance * ((1 - noise) * short + 0.6 * noise * wrong)

- progress rises to 1 as the scorer learns. Any earlier, the term would reward a constant guess.
- noise rises to 1 with the surer rows' error rate. The edge pulls in the worst errors, which under
  label noise means memorising them.
- short, the mean of sigmoid((t - m) / 0.6s), is a smooth share of the rows not decided rightly.
- wrong, the mean of sigmoid(-m / 0.25q), is a bounded count of errors, which ignores outliers.
- balance is 4p(1 - p) for a share p of positives, since few positives place an edge badly.

With two classes, rows run along the last dimension, and each step gives one value for each task.
With many classes and ``sync``, means span all ranks.
"""

from typing import NamedTuple

import torch
from torch import Tensor, sigmoid
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_cutoff._input.rows import Rows
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.distributed import over_ranks, total
from torch_cutoff._solvers.problem import at_least_tiny, mean, shares
from torch_cutoff._training.class_batch import RULED_OUT, ClassBatch
from torch_cutoff._training.loss_input import Weights

TINY = 1e-12  # keeps a division finite where every row is masked, or every score is equal
SOFTNESS = 0.6  # of an edge, in the batch's own scale
# The term comes in as the scorer explains from this much to that much of the labels' entropy.
EARLIEST, FULLY = 0.5, 0.75

# For two classes:
SHARPNESS = 0.25  # of the step from right to wrong, in the scores' root mean square
WRONG_WEIGHT = 0.6
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows

# For many classes:
SMOOTHING = 0.05
BAND_WEIGHT = 2.0
NOISY_CLASSES = 0.06  # an error rate among the surer rows


class Mean(NamedTuple):
    value: Tensor
    divisor: Tensor  # the weight that it is a mean over


def ramp(value: Tensor, start: float, end: float) -> Tensor:
    """From 0 to 1, as the value goes from ``start`` to ``end``."""
    return ((value - start) / (end - start)).clamp(0, 1)


def two_class_entropy(rows: Rows, smoothing: float, weights: Weights) -> Mean:
    """As torch's ``cross_entropy`` of the logits 0 and the score, or as its binary one."""
    class_weight, divides_by_rows, pos_weight, score_weight = weights
    scores, labels = rows.scores, rows.labels.to(rows.scores.dtype)
    weight = torch.ones_like(scores) if rows.weight is None else rows.weight.to(scores.dtype)
    counted = weight
    target = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
    if class_weight is not None:
        negative, positive = class_weight.unbind()
        row_weight = torch.lerp(negative, positive, target).clamp(min=TINY)
        counted = weight if divides_by_rows else weight * torch.lerp(negative, positive, labels)
        target, weight = positive * target / row_weight, weight * row_weight
    losses = binary_cross_entropy_with_logits(
        scores, target, reduction="none", pos_weight=pos_weight
    )
    divisor = counted.sum(-1, keepdim=True)
    weight = weight if score_weight is None else weight * score_weight
    return Mean(mean(losses, weight / at_least_tiny(divisor)), divisor)


def two_class_term(rows: Rows, band: Band) -> Tensor:
    """The soft share of rows that the band does not decide rightly."""
    scores, labels = rows.scores, rows.labels.to(rows.scores.dtype)
    share = shares(scores, rows.weight)
    center = mean(scores, share)
    deviations = scores - center
    variance = mean(deviations * deviations, share) + TINY
    root_mean_square = (variance + center * center).sqrt()
    softness, sharpness = SOFTNESS * variance.sqrt(), SHARPNESS * root_mean_square

    edges = torch.stack([band.lower, band.upper]).unsqueeze(-1)
    above_lower, above_upper = sigmoid((scores - edges) / softness).unbind()
    falls_short = torch.lerp(above_lower, 1 - above_upper, labels)
    says_positive = sigmoid(scores / sharpness)
    wrong = torch.lerp(says_positive, 1 - says_positive, labels)
    with torch.no_grad():
        noise = _two_class_noise(scores, labels, share, root_mean_square)
        strength = _two_class_strength(scores, labels, share)
    return strength * mean((1 - noise) * falls_short + WRONG_WEIGHT * noise * wrong, share)


def _two_class_noise(
    scores: Tensor, labels: Tensor, share: Tensor, root_mean_square: Tensor
) -> Tensor:
    """From 0 to 1, as the error rate of the confident rows goes from ``CLEAN`` to ``NOISY``."""
    confident = share * (scores.abs() >= root_mean_square)
    errors = torch.where(scores > 0, 1 - labels, labels)
    error_rate = mean(errors, confident) / confident.sum(-1, keepdim=True).clamp(min=TINY)
    return ramp(error_rate, CLEAN, NOISY)


def _two_class_strength(scores: Tensor, labels: Tensor, share: Tensor) -> Tensor:
    """1 for balanced classes that the scorer has learned, and less as either fails."""
    positives = mean(labels, share)
    by_class = torch.cat([1 - positives, positives], -1)
    entropy = mean(binary_cross_entropy_with_logits(scores, labels, reduction="none"), share)
    return 4 * positives * (1 - positives) * _progress(entropy, by_class)


def _progress(entropy: Tensor, by_class: Tensor) -> Tensor:
    """From 0 to 1, as the cross-entropy falls below that of the best constant guess.

    Earlier, a term without a scale would reward that guess, and its gradient would be huge.
    """
    of_constant = torch.special.entr(by_class.clamp(min=0)).sum(-1, keepdim=True)
    explained = (of_constant - entropy) / of_constant.clamp(min=TINY)
    return ramp(explained, EARLIEST, FULLY)


def many_class_entropy(batch: ClassBatch, smoothing: float, weights: Weights, sync: bool) -> Mean:
    """As torch's ``cross_entropy``, but it does not smooth over classes that are ruled out."""
    class_weight, divides_by_rows, _, _ = weights
    log_p, counted = batch.true_log_p(class_weight), batch.weight
    if smoothing:
        log_p = torch.lerp(log_p, batch.mean_log_p(class_weight), smoothing)
    if class_weight is not None and not divides_by_rows:
        counted = counted * batch.at_labels(class_weight)
    divisor = total(counted, sync)
    return Mean(-total(batch.weight / at_least_tiny(divisor) * log_p, sync), divisor)


def many_class_rightness(
    batch: ClassBatch, smoothing: float, weights: Weights, sync: bool
) -> Tensor:
    """The binary cross-entropy of the top class's margin, against whether that class is right.

    It teaches a scorer to know when it is right, and does not pull a wrong row towards its label.
    It takes the cross-entropy's place, so it is smoothed and weighted as that is.
    """
    margin, wrong = batch.guesses()
    right = (1 - smoothing) * (1 - wrong.to(margin.dtype)) + smoothing / batch.logits.shape[1]
    losses = binary_cross_entropy_with_logits(margin, right, reduction="none")
    weight = batch.weight * (margin < RULED_OUT)  # a row with one class left has no doubt to learn
    if weights.by_class is not None:
        weight = weight * batch.at_labels(weights.by_class)
    return total(weight * losses, sync) / at_least_tiny(total(weight, sync))


def many_class_term(batch: ClassBatch, edge: Tensor, sync: bool) -> Tensor:
    """The soft share of rows whose true class falls short of its edge."""
    margin, edge, weight = batch.true_margins(edge)
    all_weight = at_least_tiny(total(batch.weight, sync))
    share = weight / all_weight
    root_mean_square = (total(share * margin * margin, sync) + TINY).sqrt()
    with torch.no_grad():
        noise = _many_class_noise(batch, all_weight, sync)
        entropy = -total(batch.weight * batch.true_log_p(None), sync) / all_weight
        progress = _progress(entropy, over_ranks(batch.class_totals(), sync) / all_weight)
    # The edge pulls in the worst errors. Under label noise, those are the rows to ignore.
    falls_short = sigmoid(((1 - noise) * edge - margin) / (SOFTNESS * root_mean_square))
    return BAND_WEIGHT * progress.squeeze(-1) * total(share * falls_short, sync)


def _many_class_noise(batch: ClassBatch, all_weight: Tensor, sync: bool) -> Tensor:
    """From 0 to 1, as the error rate of the surer rows goes from 0 to ``NOISY_CLASSES``."""
    margin, wrong = batch.guesses()
    mean_margin = total(batch.weight * margin, sync) / all_weight
    surer = batch.weight * (margin >= mean_margin)
    error_rate = total(surer * wrong, sync) / at_least_tiny(total(surer, sync))
    return (error_rate / NOISY_CLASSES).clamp(max=1)
