"""The steps that differ between two classes and many. A layer picks its kind once for each call."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import Batch
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.decisions import AnyDecision
from torch_cutoff._solvers.problem import Temperature

if TYPE_CHECKING:
    from torch_cutoff._modules.layer import CutoffLayer

Rule = TypeVar("Rule", Band, ClassRule)


class Kind(ABC, Generic[Rule]):
    def __init__(self, layer: "CutoffLayer[Any]") -> None:
        self.layer = layer

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The layer's options that belong to this kind."""

    @property
    @abstractmethod
    def columns(self) -> int:
        """How many scores a row has."""

    @abstractmethod
    def label_shapes(self, whole: tuple[int, ...], positions: tuple[int, ...]) -> list[Any]:
        """The shapes that labels may have, from the scores' with and without their columns."""

    @abstractmethod
    def check_labels(self, scores: Tensor, labels: Any, weight: Any) -> None:
        """Read flat rows' labels as training would."""

    @abstractmethod
    def solve(self, scores: Values, labels: Values | None, weight: Values | None) -> Rule:
        """Solve a training batch, and move the stored band towards it."""

    @abstractmethod
    def stored(self, edges: Band) -> Rule:
        """What the layer has stored, with these edges."""

    def deployed(self, edges: Band) -> Rule:
        """The same, in the form that is quickest to decide with."""
        return self.stored(edges)

    @abstractmethod
    def deploy(self, band: Band | ClassRule, record: dict[str, Any] | None) -> None:
        """Store a band that only training may move, with the record of its calibration."""

    @abstractmethod
    def decide(self, batch: Batch) -> AnyDecision:
        """Call the layer, and decide with what it returns."""

    def device_of(self, scores: Values) -> torch.device:
        return scores.device if isinstance(scores, Tensor) else self.layer.lower.device

    def temperature(self) -> Temperature:
        layer = self.layer
        is_traced = torch.compiler.is_compiling() and layer._is_smooth
        return Temperature(layer._heat if is_traced else layer.temperature, layer.relative)
