"""The loss for many classes. docs/training.md gives its formula."""

import torch
from torch import Tensor, sigmoid

from torch_cutoff._logits.batch import ClassBatch
from torch_cutoff._loss.options import TINY, Entropy
from torch_cutoff._runtime.distributed import total

SMOOTHING = 0.05
BAND_WEIGHT = 2.0
SOFTNESS = 0.6  # of the edge, in the margins' root mean square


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
    return -total(log_p * batch.weight / _divisor(counted, sync), sync)


def _band_term(batch: ClassBatch, edge: Tensor, sync: bool) -> Tensor:
    """The soft share of rows whose true class falls short of its edge."""
    margin, edge, weight = batch.true_margins(edge)
    share = weight / _divisor(batch.weight, sync)
    root_mean_square = (total(share * margin * margin, sync) + TINY).sqrt()
    falls_short = sigmoid((edge - margin) / (SOFTNESS * root_mean_square))
    return BAND_WEIGHT * total(share * falls_short, sync)


def _divisor(weight: Tensor, sync: bool) -> Tensor:
    """The total weight, but not 0 where every row is masked."""
    return total(weight, sync).clamp(min=torch.finfo(weight.dtype).tiny)
