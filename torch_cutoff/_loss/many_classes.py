"""The loss for many classes. docs/loss.md gives its formula."""

import torch
from torch import Tensor, sigmoid

from torch_cutoff._logits.batch import ClassBatch
from torch_cutoff._loss.options import TINY, Entropy
from torch_cutoff._runtime.distributed import total

SMOOTHING = 0.05
BAND_WEIGHT = 2.0
SOFTNESS = 0.6  # of the edge, in the margins' root mean square
NOISY = 0.06  # an error rate among the surer rows


def many_class_loss(
    batch: ClassBatch, entropy: Entropy | None, edge: Tensor | None, sync: bool
) -> Tensor:
    """The cross-entropy, the band's term or their sum. With ``sync``, means span all ranks."""
    terms = []
    if entropy is not None:
        terms.append(_cross_entropy(batch, entropy, sync))
    if edge is not None:
        terms.append(_band_term(batch, edge, sync))
    return sum(terms[1:], terms[0])


def _cross_entropy(batch: ClassBatch, entropy: Entropy, sync: bool) -> Tensor:
    """As torch's ``cross_entropy``, but it does not smooth over classes that are ruled out."""
    smoothing, class_weight = entropy
    log_p = batch.true_log_p(class_weight)
    if smoothing:
        log_p = torch.lerp(log_p, batch.mean_log_p(class_weight), smoothing)
    counted = batch.weight if class_weight is None else batch.weight * batch.at_labels(class_weight)
    share = batch.weight / _divisor(counted, sync)
    return -total(share * log_p, sync)


def _band_term(batch: ClassBatch, edge: Tensor, sync: bool) -> Tensor:
    """The soft share of rows whose true class falls short of its edge."""
    margin, edge, weight = batch.true_margins(edge)
    all_weight = _divisor(batch.weight, sync)
    share = weight / all_weight
    root_mean_square = (total(share * margin * margin, sync) + TINY).sqrt()
    # The edge pulls in the worst errors. Under label noise, those are the rows to ignore.
    edge = (1 - _noise(batch, all_weight, sync)) * edge
    falls_short = sigmoid((edge - margin) / (SOFTNESS * root_mean_square))
    return BAND_WEIGHT * total(share * falls_short, sync)


@torch.no_grad()
def _noise(batch: ClassBatch, all_weight: Tensor, sync: bool) -> Tensor:
    """From 0 to 1, as the error rate of the surer rows goes from 0 to ``NOISY``."""
    margin, wrong = batch.guesses()
    mean_margin = total(batch.weight * margin, sync) / all_weight
    surer = batch.weight * (margin >= mean_margin)
    error_rate = total(surer * wrong, sync) / _divisor(surer, sync)
    return (error_rate / NOISY).clamp(max=1)


def _divisor(weight: Tensor, sync: bool) -> Tensor:
    """The total weight, but not 0 where every row is masked."""
    return total(weight, sync).clamp(min=torch.finfo(weight.dtype).tiny)
