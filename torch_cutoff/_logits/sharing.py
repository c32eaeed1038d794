"""Let the decision and the loss reuse the batch that the layer has read.

Rules and decisions are tuples with fixed fields, so the batch is filed under their edge, and lives
as long as that tensor. Whoever finds none reads the batch again, which costs only time.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_cutoff._logits.batch import ClassBatch
from torch_cutoff._runtime.tracing import is_transformed, version_of

Sources = tuple[Any, Any, Any]  # the logits, labels and weight, as a caller passed them


class _Filed(NamedTuple):
    batch: ClassBatch
    sources: Sources
    versions: list[int | None]
    was_checked: bool


_filed = WeakIdKeyDictionary()


def share_batch(edge: Tensor, batch: ClassBatch, sources: Sources, was_checked: bool) -> None:
    if not _may_share():
        return
    versions = _versions(sources)
    if None not in versions:
        _filed[edge] = _Filed(batch, sources, versions, was_checked)


def shared_batch(edge: Tensor, sources: Sources, needs_check: bool) -> ClassBatch | None:
    """The batch that was read from these very tensors, if nothing has written to them since."""
    filed: _Filed | None = _filed.get(edge) if _may_share() else None
    if filed is None or (needs_check and not filed.was_checked):
        return None
    are_same = all(given is own for given, own in zip(sources, filed.sources, strict=True))
    return filed.batch if are_same and _versions(sources) == filed.versions else None


def _may_share() -> bool:
    """A compiler finds repeated work by itself."""
    return torch.is_grad_enabled() and not (torch.compiler.is_compiling() or is_transformed())


def _versions(sources: Sources) -> list[int | None]:
    return [version_of(source) for source in sources if source is not None]
