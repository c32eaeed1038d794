"""A layer's and a model's steps for two classes, in one task or several."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.found import Found
from torch_cutoff._calibration.prevalence import at_prevalence
from torch_cutoff._calibration.tasks import calibrate_tasks, warn_of_gaps
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.labels import NEEDS_CLASSES
from torch_cutoff._input.mistakes import warn_if_one_hot
from torch_cutoff._input.rows import (
    Rows,
    as_rows,
    check_sample,
    gather_rows,
    is_dense,
    read_rows,
    require_rows,
)
from torch_cutoff._input.targets import Target
from torch_cutoff._modules.kind import Batch, Kind, Request
from torch_cutoff._rules.band import Band, Decision, decide
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._runtime import distributed
from torch_cutoff._solvers.choice import solve_band
from torch_cutoff._solvers.problem import Temperature
from torch_cutoff._training.stored_band import store


class TwoClasses(Kind[Band]):
    @property
    def options(self) -> dict[str, Any]:
        return {"num_tasks": self.layer.num_tasks}

    @property
    def columns(self) -> int:
        return self.layer.num_tasks

    def label_shapes(self, whole: tuple[int, ...], positions: tuple[int, ...]) -> list[Any]:
        return [whole]

    def check_labels(self, scores: Tensor, labels: Any, weight: Any) -> None:
        read_rows(scores, labels, weight, soft=True)

    def solve(self, scores: Values, labels: Values | None, weight: Values | None) -> Band:
        layer = self.layer
        with distributed.failing_together(self.device_of(scores), layer.sync):
            labels = layer._require_trainable(labels)
            rows = read_rows(scores, labels, weight, check_values=layer.validate_args, soft=True)
            self._require_tasks(rows)
        rows = gather_rows(rows, layer.sync)
        require_rows(rows.scores)
        wide = rows.widened()
        edges, has_band = solve_band(layer, wide, layer._target(), self.temperature())
        return Band(*layer._settle(edges, wide.scores, has_band).to(rows.scores.dtype).unbind())

    def stored(self, edges: Band) -> Band:
        return edges

    def deploy(self, band: Band | ClassRule, record: dict[str, Any] | None) -> None:
        if isinstance(band, ClassRule):
            raise TypeError("A layer without num_classes takes a Band, got a ClassRule.")
        store(self.layer, band, record)

    def decide(self, batch: Batch) -> Decision:
        layer, (scores, dim, labels, weight, _) = self.layer, batch
        rows = as_rows(scores, labels, weight, dim) if layer.training else (scores, labels, weight)
        band = layer(*rows)
        if is_dense(scores, dim) and (dim is not None or scores.ndim == 2):
            # Edges broadcast against the scores, and so tell the loss what their dimensions mean.
            shape = (1,) if dim is None else (-1, *[1] * (scores.ndim - 1 - dim))
            band = Band(band.lower.view(shape), band.upper.view(shape))
        is_solved = layer.training and labels is not None
        return decide(scores, band, is_solved or layer.is_bounded)

    def line_up(self, target: Target, request: Request) -> Target:
        if self.layer.constraints and target.several:
            raise ValueError(
                f"The layer's constraints need one {target.several[0]} for all tasks, got several."
            )
        return target.for_tasks(self.columns)

    def keep(self, batches: Iterable[Batch], request: Request) -> list[Rows]:
        if request.unknown is not None:
            raise ValueError(NEEDS_CLASSES)
        if request.rank_by is not None:
            raise ValueError("rank_by is for many classes. Leave it out, or pass num_classes.")
        parts = []
        for scores, _, labels, weight, _ in batches:
            rows = read_rows(scores, labels, weight).widened()
            # Copies, since a view would keep the batch alive and a loader may reuse it.
            parts.append(Rows._make(p if p is None else p.to("cpu", copy=True) for p in rows))
        return parts

    def calibrate(
        self, kept: list[list[Rows]], target: Target, groups: np.ndarray | None, request: Request
    ) -> Found:
        rows = _joined([part for parts in kept for part in parts])
        warn_if_one_hot(rows)
        if self.layer.constraints:
            check_sample(rows)  # they may tie the tasks together, so none can be left out
        band, failures = calibrate_tasks(rows, target, groups)
        if self.layer.constraints:
            weighted = rows if target.prevalence is None else at_prevalence(rows, target.prevalence)
            band = Band(*solve_band(self.layer, weighted, target, Temperature()).edges.unbind())
        warn_of_gaps(rows, band, target, failures)
        return Found(band, target, rows, groups, list(failures))

    def _require_tasks(self, rows: Rows) -> None:
        if rows.count_tasks() != self.layer.num_tasks:
            raise ValueError(
                f"scores has {rows.count_tasks()} column(s), but the layer has "
                f"num_tasks={self.layer.num_tasks}. Pass one score for each task, or build the "
                "CutoffLayer with that num_tasks."
            )


def _joined(parts: list[Rows]) -> Rows:
    scores = torch.cat([part.scores for part in parts], -1)
    labels = torch.cat([part.labels for part in parts], -1)
    if all(part.weight is None for part in parts):
        return Rows(scores, labels)
    weights = [torch.ones_like(p.scores) if p.weight is None else p.weight for p in parts]
    return Rows(scores, labels, torch.cat(weights, -1))
