"""What the losses for two classes and for many share."""

from typing import NamedTuple

from torch import Tensor

TINY = 1e-12  # keeps a division finite where every row is masked, or every score is equal


class Entropy(NamedTuple):
    """The options of ``cross_entropy``."""

    smoothing: float
    class_weight: Tensor | None
