"""Streaming evaluation with torchmetrics."""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._band import Band, Decision
from torch_cutoff._evaluation.summary import count_outcomes, measures
from torch_cutoff._input.arrays import Values, as_tensor
from torch_cutoff._input.targets import read_count
from torch_cutoff._runtime.extras import needs_extra

with needs_extra("metrics", "torchmetrics"):
    from torchmetrics import Metric

__all__ = ["SelectiveMetrics"]


class SelectiveMetrics(Metric):
    """The shares of ``summarize`` as a dict, over batches and ranks, in constant memory.

    Args:
        band: With one, ``update`` takes scores, as the other metrics of a ``MetricCollection`` do.
            Without, it takes a ``Decision``.
        num_tasks: The number of columns of scores.
        kwargs: Options of ``torchmetrics.Metric``.
    """

    is_differentiable = False
    full_state_update = False
    counts: Tensor

    def __init__(self, band: Band | None = None, *, num_tasks: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        tasks = () if read_count(num_tasks, "num_tasks") == 1 else (num_tasks,)
        self.add_state("counts", torch.zeros(2, 2, 2, *tasks, dtype=torch.int64), "sum")
        self.band = band and Band(
            *(e.detach().clone() if isinstance(e, Tensor) else e for e in band)
        )
        if self.band is not None:
            # A MetricCollection merges metrics whose states agree after one batch. A state named
            # after the band keeps two bands apart even when their first counts are equal.
            edges = "_".join(
                float(v).hex() for e in self.band for v in as_tensor(e, "band").flatten()
            )
            self.add_state("band_" + edges.encode().hex(), torch.tensor(0), "sum")

    def update(self, preds: Decision | Values, target: Values) -> None:
        decision: Any = preds
        if self.band is not None:
            decision = self.band.decide(preds.score if isinstance(preds, Decision) else preds)
        counts = count_outcomes(decision, target)
        if counts.shape != self.counts.shape:
            raise ValueError(
                f"preds has {counts.numel() // 8} task(s), but the metric has "
                f"num_tasks={self.counts.numel() // 8}. Build it with that num_tasks."
            )
        self.counts = self.counts + counts

    def compute(self) -> dict[str, Tensor]:
        return {name: share.float() for name, share in measures(self.counts).items()}
