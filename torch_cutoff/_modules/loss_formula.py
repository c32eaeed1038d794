"""The loss as a function of checked rows: in torch, and in NumPy for one task on the CPU."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_cutoff._band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._known_gradient import with_gradient
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.moments import mean

EDGE_SOFTNESS = 0.6  # in deviations of the logits
ERROR_SOFTNESS = 0.25  # in their root mean square
ERROR_WEIGHT = 0.6
CLEAN, NOISY = 0.02, 0.12  # error rates among confident rows
# The scale-free terms have gradients in 1 / deviation, so below this variance they fade out. With
# a floor on the variance instead, the loss could fall by shrinking the logits to a constant.
FADE_VARIANCE = 0.1
TINY = 1e-12


def selective_loss(rows: Rows, band: Band) -> Tensor:
    plain = rows.weight is None and rows.scores.ndim == 1 and band.lower.ndim == 0
    return _on_cpu(rows, band) if plain and is_on_host(rows.scores) else _portable(rows, band)


def _portable(rows: Rows, band: Band) -> Tensor:
    scores, labels, weight = rows
    margins = scores.where(labels, -scores)
    center = mean(scores, weight)
    variance = mean((scores - center).square(), weight) + TINY
    relative = margins * (variance + center.square()).rsqrt()

    with torch.no_grad():
        counted = torch.stack([labels, relative < -1, relative.abs() > 1]).to(scores.dtype)
        positive, wrong, confident = mean(counted, weight).unbind()
        noise = ((wrong / confident.clamp(min=TINY) - CLEAN) / (NOISY - CLEAN)).clamp(0, 1)
        strength = 4 * positive * (1 - positive) * (variance / FADE_VARIANCE).clamp(max=1)

    edges = torch.stack(band).to(scores.dtype).reshape(2, -1, *[1] * (scores.ndim - 1))
    sharpness = variance.rsqrt() / EDGE_SOFTNESS
    past_lower, past_upper = ((scores - edges) * sharpness).sigmoid().unbind()
    errors = (relative / -ERROR_SOFTNESS).sigmoid()
    selective = (1 - noise) * (past_lower - past_upper) + ERROR_WEIGHT * noise * errors
    return mean(softplus(-margins) + strength * selective, weight).mean()


@np.errstate(all="ignore")  # an overflowed batch is meant to end in NaN
def _on_cpu(rows: Rows, band: Band) -> Tensor:
    """The same loss with its gradient written out, which spares autograd's overhead."""
    scores, labels = rows.scores.numpy(force=True).astype(np.float64), rows.labels.numpy()
    size, signs = len(scores), np.where(labels, 1.0, -1.0)
    margins, center = signs * scores, scores.sum() / size
    centred = scores - center
    variance = centred @ centred / size + TINY
    mean_square = variance + center**2
    root = math.sqrt(mean_square)

    wrong = int(np.count_nonzero(margins < -root))
    confident = wrong + int(np.count_nonzero(margins > root))
    noise = min(max((wrong / max(confident, 1) - CLEAN) / (NOISY - CLEAN), 0), 1)
    positive = np.count_nonzero(labels) / size
    strength = 4 * positive * (1 - positive) * min(variance / FADE_VARIANCE, 1)
    abstention, error = strength * (1 - noise), strength * ERROR_WEIGHT * noise

    # One row for each sigmoid: past the lower edge, past the upper, wrong, and cross-entropy's.
    sharpness, steepness = 1 / (EDGE_SOFTNESS * math.sqrt(variance)), 1 / (ERROR_SOFTNESS * root)
    arguments = np.array([scores - band.lower.item(), scores - band.upper.item(), margins, margins])
    arguments *= np.array([[sharpness], [sharpness], [-steepness], [-1]])
    sigmoids = 1 / (1 + np.exp(-arguments))
    factors = np.array([[abstention], [-abstention], [error]]) / size
    terms = factors * sigmoids[:3]
    loss = np.logaddexp(0, arguments[3]).sum() / size + terms.sum()

    slopes = terms * (1 - sigmoids[:3])
    stretch = (slopes * arguments[:3]).sum(1) / size  # through the two measures of scale
    gradient = sharpness * (slopes[0] + slopes[1]) - signs * (
        steepness * slopes[2] + sigmoids[3] / size
    )
    gradient -= centred * ((stretch[0] + stretch[1]) / variance) + scores * (
        stretch[2] / mean_square
    )
    lower, upper = -sharpness * slopes[:2].sum(1)
    return with_gradient(
        [loss],
        [[gradient], [lower], [upper]],
        [rows.scores, *band],
        lambda scores, *edges: [_portable(Rows(scores, rows.labels), Band(*edges))],
    )[0]
