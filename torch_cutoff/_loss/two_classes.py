"""The loss for two classes, of checked rows. docs/training.md gives the evidence for it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_cutoff._decisions.band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime.known_gradient import with_known_gradient
from torch_cutoff._runtime.tracing import constant
from torch_cutoff._solvers.moments import by_label, mean, shares

# The band's term is made of three soft signs, tanh(x / 2) = 2 sigmoid(x) - 1: of each row's
# distance from the lower edge, the upper edge and 0. The first two differ on the band.
WIDTHS = 1.2, 1.2, 0.5  # in deviations of the logits, or about 0 in their root mean square
IS_CENTRED = 1, 1, 0
# What each sign counts for. The third is then 1 for an error, and -1 for a right guess.
OF_NEGATIVE, OF_POSITIVE = (1, -1, 1), (1, -1, -1)
CONFIDENT = math.tanh(1 / WIDTHS[2])  # the third sign, at the root mean square
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows
# The scale-free terms have gradients in 1 / deviation, so below this variance they fade out. With
# a floor on the variance instead, the loss could fall by shrinking the logits to a constant.
FADE_VARIANCE = 0.1
STRENGTH = 2 / FADE_VARIANCE  # so that with balanced classes, a row on the band costs up to 1
COST_IF_CLEAN, COST_IF_NOISY = (STRENGTH, STRENGTH, 0), (0, 0, 0.6 * STRENGTH)
TINY = 1e-12
LEAST_SPREAD = 1e-15  # for each row


class Entropy(NamedTuple):
    """The options of ``cross_entropy``."""

    smoothing: float
    class_weight: Tensor | None


def two_class_loss(rows: Rows, entropy: Entropy | None, band: Band | None) -> Tensor:
    """The cross-entropy, the band's term or their sum, as a mean over tasks."""
    scores, share = rows.scores, shares(rows.scores, rows.weight)
    labels = rows.labels.to(scores.dtype)
    targets = () if entropy is None else _targets(labels, share, entropy)
    if band is None:
        total = _entropy(scores, *targets)
    else:
        zero = constant(0, scores).expand_as(band.lower)
        points = torch.stack([*band, zero]).unsqueeze(-1)
        total = with_known_gradient(_loss, (scores, points), labels, share, *targets)
    return total if scores.ndim == 1 else total / len(scores)


def _targets(labels: Tensor, share: Tensor, entropy: Entropy) -> tuple[Tensor, Tensor]:
    """Smoothing and class weights, as each row's target and weight."""
    smoothing, class_weight = entropy
    target = labels * (1 - smoothing) + smoothing / 2 if smoothing else labels
    if class_weight is None:
        return target, share
    negative, positive = class_weight.unbind()
    own = negative.lerp(positive, target).clamp(min=TINY)
    total = mean(negative.lerp(positive, labels), share).clamp(min=TINY)
    return target * positive / own, share * own / total


def _entropy(scores: Tensor, target: Tensor, weight: Tensor) -> Tensor:
    if weight.requires_grad:  # which torch's own weighting cannot give
        return (binary_cross_entropy_with_logits(scores, target, reduction="none") * weight).sum()
    return binary_cross_entropy_with_logits(scores, target, weight, reduction="sum")


def _loss(
    scores: Tensor, points: Tensor, labels: Tensor, share: Tensor, *targets: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sum over tasks, and its derivatives in the scores and in the three points."""
    loss, in_scores, in_points = _band_term(scores, points, labels, share)
    if targets:
        target, weight = targets
        loss = loss + _entropy(scores, target, weight)
        in_scores = in_scores.addcmul(scores.sigmoid() - target, weight)
    return loss, in_scores, in_points


def _band_term(
    scores: Tensor, points: Tensor, labels: Tensor, share: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    center, positives = mean(torch.stack([scores, labels]), share).unbind()
    spread, leverage = _spread(scores, center, share)
    sharpness = spread.rsqrt() / constant(WIDTHS, scores)
    margins = (scores - points) * sharpness
    signs, weights = margins.tanh(), by_label(Rows(scores, labels, share), OF_NEGATIVE, OF_POSITIVE)
    with torch.no_grad():
        costs = _costs(signs.select(0, 2), weights, positives, spread.select(0, 0))
    weights = weights * costs
    terms = weights * signs
    term = terms.sum((0, -1)) + costs.select(0, 2).squeeze(-1)  # so that a right guess costs 0

    slopes = weights.addcmul(terms, signs, value=-1)
    del signs, weights, terms  # a dense batch has millions of rows
    stretch, pulls = mean(slopes, margins) / spread, slopes * sharpness
    del margins, slopes
    in_scores = pulls.addcmul(leverage, stretch, value=-1).sum(0)  # they also set the scales
    return term if scores.ndim == 1 else term.sum(), in_scores, -pulls.sum(-1, keepdim=True)


def _spread(scores: Tensor, center: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Each sign's squared scale, and half its derivative in the scores."""
    deviations = scores.addcmul(center, constant(IS_CENTRED, scores), value=-1)
    leverage = deviations * share
    squares = constant(LEAST_SPREAD, scores).addcmul(deviations, leverage)
    return squares.sum(-1, keepdim=True), leverage


def _costs(signs: Tensor, weights: Tensor, positives: Tensor, variance: Tensor) -> Tensor:
    """What each sign costs: under label noise, errors take the place of abstentions."""
    confident = weights.narrow(0, 1, 2) * signs.div(CONFIDENT, rounding_mode="trunc")
    confident.select(0, 0).abs_()
    sure, wrong_less_right = confident.sum(-1, keepdim=True).unbind()
    at_chance = constant((0.5 - CLEAN) / (NOISY - CLEAN), signs)
    noise = at_chance.addcdiv(wrong_less_right, sure, value=0.5 / (NOISY - CLEAN))
    clean, noisy = constant(COST_IF_CLEAN, signs), constant(COST_IF_NOISY, signs)
    balance = torch.addcmul(positives, positives, positives, value=-1)
    strength = balance * variance.clamp(max=FADE_VARIANCE)
    return clean.lerp(noisy, noise.nan_to_num(0.0).clamp(0, 1)) * strength
