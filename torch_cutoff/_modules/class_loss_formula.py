"""The loss for many classes, of ``(n, classes)`` margins and label shares."""

from torch import Tensor
from torch.nn.functional import softplus

SMOOTHING = 0.05
BAND_WEIGHT, EDGE_SOFTNESS = 2.0, 0.6  # the softness is in the margins' root mean square
TINY = 1e-12


def class_entropy(
    margins: Tensor,
    labels: Tensor,
    share: Tensor,
    allowed: Tensor,
    smoothing: float,
    class_weight: Tensor | None,
) -> Tensor:
    """As ``cross_entropy``, but it smooths only over ``allowed`` classes, above minus infinity."""
    target = (
        labels.lerp(allowed / allowed.sum(-1, keepdim=True).to(labels.dtype), smoothing)
        if smoothing
        else labels
    )
    if class_weight is None:
        return (target * softplus(-margins) * share).sum()
    total = (labels * class_weight * share).sum().clamp(min=TINY)
    return (target * class_weight * softplus(-margins) * share).sum() / total


def class_band_term(margins: Tensor, labels: Tensor, share: Tensor, edge: Tensor) -> Tensor:
    """The soft share of rows whose true class falls short of its edge."""
    mass = labels * share
    scale = ((mass * margins * margins).sum() + TINY).sqrt()
    return BAND_WEIGHT * (mass * ((edge - margins) / (EDGE_SOFTNESS * scale)).sigmoid()).sum()
