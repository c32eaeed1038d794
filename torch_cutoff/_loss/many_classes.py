"""The loss for many classes, of ``(n, classes)`` logits, and indices or rows of shares."""

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from torch_cutoff._decisions.confidence import FARTHEST, class_margins, margin_of
from torch_cutoff._loss.options import TINY, Entropy
from torch_cutoff._runtime.distributed import total

SMOOTHING = 0.05
BAND_WEIGHT, EDGE_SOFTNESS = 2.0, 0.6  # the softness is in the margins' root mean square


def many_class_loss(
    logits: Tensor,
    labels: Tensor,
    weight: Tensor,
    entropy: Entropy | None,
    edge: Tensor | None,
    sync: bool,
) -> Tensor:
    """The cross-entropy, the band's term or their sum."""
    terms = []
    share = (weight / total(weight, sync).clamp(min=torch.finfo(weight.dtype).tiny)).unsqueeze(-1)
    if entropy is not None:
        terms.append(_entropy(logits, labels, share, entropy, sync))
    if edge is not None:
        terms.append(_band_term(logits, labels, share, edge, sync))
    return sum(terms[1:], terms[0])


def _entropy(logits: Tensor, labels: Tensor, share: Tensor, entropy: Entropy, sync: bool) -> Tensor:
    """As ``cross_entropy``, but it does not smooth over classes that are ruled out."""
    smoothing, class_weight = entropy
    likelihoods = weighted = hardtanh(logits.log_softmax(-1), -FARTHEST, 1)
    if class_weight is not None:
        weighted = likelihoods * class_weight
        own = _at_labels(class_weight.expand_as(logits), labels)
        share = share / total(own * share, sync).clamp(min=TINY)
    likelihood = _at_labels(weighted, labels)
    if smoothing:
        allowed = likelihoods > -FARTHEST
        even = (weighted * allowed).sum(-1, keepdim=True) / allowed.sum(-1, keepdim=True)
        likelihood = likelihood.lerp(even, smoothing)
    return -total(likelihood * share, sync)


def _at_labels(values: Tensor, labels: Tensor) -> Tensor:
    if labels.ndim == 1:
        return values.gather(-1, labels.unsqueeze(-1))
    return (values * labels).sum(-1, keepdim=True)


def _band_term(logits: Tensor, labels: Tensor, share: Tensor, edge: Tensor, sync: bool) -> Tensor:
    """The soft share of rows whose true class falls short of its edge."""
    if labels.ndim == 1:
        margins = margin_of(logits, labels.unsqueeze(-1))
        edge = edge.gather(0, labels).unsqueeze(-1)
    else:
        margins, share = class_margins(logits), labels * share
    sharpness = (total(share * margins.square(), sync) + TINY).rsqrt() / EDGE_SOFTNESS
    return BAND_WEIGHT * total(share * ((edge - margins) * sharpness).sigmoid(), sync)
