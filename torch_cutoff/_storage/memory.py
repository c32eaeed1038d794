"""What a layer saves once its model has remembered its training rows, in format version 1.

- ``prototypes``, ``weights``, ``gate``: those of a ``FeatureConfidence``, in float32. They decide
  only while the layer's ``ranking`` is all 0.
- ``record``: this version, and the fields of a ``Source``.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_cutoff._rules.confidence import TRUST, FeatureConfidence
from torch_cutoff._storage import records

VERSION = 1
KEYS = ("prototypes", "weights", "gate", "record")


class Source(NamedTuple):
    head: str  # the name of the scorer's layer whose input is the features
    gate: float | None  # the share of right rows that calibration should gate
    scorer: str  # a digest of the weights that made the prototypes
    rows: int  # how many were remembered
    margins: float  # the sum of their top margins, by which the same rows can be recognised


class Memory(nn.Module):
    prototypes: Tensor
    weights: Tensor
    gate: Tensor

    def __init__(self, prototypes: Tensor, source: Source) -> None:
        super().__init__()
        self.source = source
        record = records.encode(
            {"version": VERSION, **source._asdict()}, 320 + 6 * len(source.head)
        )
        weights = prototypes.new_zeros(len(prototypes), TRUST + 2)
        self._keep(
            prototypes.device,
            prototypes=prototypes,
            weights=weights,
            gate=weights.new_zeros(()),
            record=record,
        )

    def confidence(self) -> FeatureConfidence:
        return FeatureConfidence(self.prototypes, self.weights, self.gate)

    def adopt(self, confidence: FeatureConfidence) -> None:
        """Take its weights and its gate."""
        self._keep(self.prototypes.device, weights=confidence.weights, gate=confidence.gate)

    def extra_repr(self) -> str:
        return f"prototypes={tuple(self.prototypes.shape)}, layer={self.source.head!r}"

    @torch.inference_mode(False)  # autograd could not use an inference tensor
    def _keep(self, device: torch.device, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.detach().to(device, torch.float32, copy=True))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` in device alone."""
        for name, buffer in self.named_buffers():
            moved = fn(buffer)
            setattr(self, name, moved.float() if buffer.is_meta else buffer.to(moved.device))
        return self


def read_memory(state_dict: Mapping[str, Any], prefix: str, classes: int) -> Memory | None:
    """A memory that has room for the saved one. None if none was saved."""
    missing = [prefix + key for key in KEYS if prefix + key not in state_dict]
    if len(missing) == len(KEYS):
        return None
    if missing:
        raise RuntimeError(f"The state_dict holds part of a model's prototypes, but not {missing}.")
    record = records.decode(state_dict[prefix + "record"]) or {}
    if record.get("version", 0) > VERSION:
        raise ValueError(
            f"The state_dict's prototypes have format version {record['version']}, and this "
            f"torch_cutoff reads version {VERSION}. Upgrade torch_cutoff."
        )
    prototypes = state_dict[prefix + "prototypes"]
    if "head" not in record or prototypes.ndim != 3 or len(prototypes) != classes:
        raise RuntimeError(
            f"The state_dict's prototypes are damaged, or are not for {classes} classes. Drop the "
            f"keys {prefix}*, load the rest, and then call remember and calibrate again."
        )
    return Memory(prototypes, Source._make(record[name] for name in Source._fields))
