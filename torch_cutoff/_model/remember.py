"""A model's pass over its training rows, which keeps prototypes of their features."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from torch_cutoff._calibration.prototypes import Reservoir
from torch_cutoff._certificate.fingerprint import Model, weights_digest
from torch_cutoff._input.arrays import read_share
from torch_cutoff._input.class_rows import read_hard_classes
from torch_cutoff._input.rows import as_rows
from torch_cutoff._model.batches import ScoredBatch, device_of, score_batches
from torch_cutoff._model.heads import REMEDY, named_head, possible_heads
from torch_cutoff._rules.confidence import top_margin
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import each_warning_once
from torch_cutoff._training.buffers import Memory, Source
from torch_cutoff._training.layer import CutoffLayer
from torch_cutoff._training.stored_band import replace_memory


@dataclass
class _Tally:
    """Of one process's batches."""

    heads: set[str] = field(default_factory=set)
    rows: int = 0
    margins: float = 0.0


@each_warning_once()
def remember(
    model: Model, batches: Iterable[Any], head: Any, gate: float | None, progress: bool
) -> None:
    layer, scorer = model.cutoff, model.scorer
    with distributed.failing_together(device_of(model), layer.sync):
        classes = _require_classes(layer)
        share = None if gate is None else read_share(gate, "gate")
        heads = possible_heads(scorer, classes) if head is None else named_head(scorer, head)
        scored = score_batches(model, batches, heads, title="remembering", progress=progress)
        reservoir, tally = Reservoir(classes), _Tally()
        for each in scored:
            _add(each, reservoir, tally)

    parts, tallies = zip(*distributed.collect((reservoir.parts, tally), layer.sync), strict=True)
    reservoir.parts = [part for its_parts in parts for part in its_parts]
    names = set().union(*(tally.heads for tally in tallies))
    if len(names) > 1:
        raise ValueError(f"The scorer ends in different layers: {sorted(names)}. {REMEDY}")
    prototypes = reservoir.prototypes()
    rows, margins = sum(t.rows for t in tallies), sum(t.margins for t in tallies)
    source = Source(names.pop(), share, weights_digest(scorer), rows, margins)
    replace_memory(layer, Memory(prototypes, source))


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


def _add(scored: ScoredBatch, reservoir: Reservoir, tally: _Tally) -> None:
    (scores, dim, labels, weight, hidden), _, _, head = scored
    assert hidden is not None and head is not None
    logits, labels, weight = read_hard_classes(*as_rows(scores, labels, weight, dim))
    reservoir.add(hidden, labels, weight)
    margins = top_margin(logits if weight is None else logits[weight > 0])[0].cpu().double()
    tally.heads.add(head)
    tally.rows += len(margins)
    tally.margins += float(margins.sum())
