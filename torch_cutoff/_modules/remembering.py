"""Give a model's layer prototypes of its training rows' features."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from torch_cutoff._calibration.prototypes import Reservoir
from torch_cutoff._certificate.fingerprint import weights_digest
from torch_cutoff._input.classes import read_hard_classes
from torch_cutoff._input.dense import as_rows
from torch_cutoff._input.heads import REMEDY, named_head, possible_heads
from torch_cutoff._input.numbers import read_share
from torch_cutoff._modules.kind import Batch, Request
from torch_cutoff._modules.layer import CutoffLayer
from torch_cutoff._modules.scoring import score_batches
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import each_warning_once, warn
from torch_cutoff._storage.memory import Memory, Source

if TYPE_CHECKING:
    from torch_cutoff._modules.classifier import SelectiveClassifier


@each_warning_once()
def remember(
    model: "SelectiveClassifier[Any, Any]",
    batches: Iterable[Any],
    head: Any,
    gate: float | None,
    progress: bool,
) -> None:
    layer, scorer = model.cutoff, model.scorer
    with distributed.failing_together(model._device(), layer.sync):
        classes = _require_classes(layer)
        share = None if gate is None else read_share(gate, "gate")
        heads = possible_heads(scorer, classes) if head is None else named_head(scorer, head)
        scored = score_batches(model, batches, Request({}, None, None, None), heads, progress)
        reservoir = Reservoir(classes)
        names = {_add(batch, reservoir) for batch, _ in scored}

    ranks = distributed.collect((reservoir.parts, names), layer.sync)
    reservoir.parts = [part for parts, _ in ranks for part in parts]
    names = {name for _, its_names in ranks for name in its_names}
    if len(names) > 1:
        raise ValueError(f"The scorer ends in different layers: {sorted(names)}. {REMEDY}")
    prototypes = reservoir.prototypes().to(layer.lower.device)
    _replace_memory(layer, Memory(prototypes, Source(names.pop(), share, weights_digest(scorer))))


def _require_classes(layer: CutoffLayer[Any]) -> int:
    if layer.num_classes is None:
        raise ValueError(
            "remember needs a logit for each class. For two classes, let the scorer return two "
            "logits, and give the model num_classes=2."
        )
    if layer.rank_by is not None or layer.constraints:
        raise ValueError(
            "remember would have no effect: this model's own rank_by or constraints fix its "
            "confidence. Build it without them."
        )
    return layer.num_classes


def _add(batch: Batch, reservoir: Reservoir) -> str:
    """Returns the name of the head that gave its features."""
    assert batch.hidden is not None
    _, labels, weight = read_hard_classes(
        *as_rows(batch.scores, batch.labels, batch.weight, batch.dim)
    )
    reservoir.add(batch.hidden.rows, labels, weight)
    return batch.hidden.head


def _replace_memory(layer: CutoffLayer[Any], memory: Memory) -> None:
    layer._refresh()
    old = layer._memory()
    if old is not None and layer._known_ranking() == "own":
        warn("The calibrated rule was for the old prototypes. Calibrate the model again.")
        memory.adopt(old.confidence())
    layer._set_memory(memory)
