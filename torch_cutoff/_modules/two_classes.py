"""A layer's and a model's steps for two classes, in one task or several."""

from typing import Any

from torch import Tensor

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.rows import (
    Batch,
    Rows,
    as_rows,
    gather_rows,
    is_dense,
    read_rows,
    require_rows,
)
from torch_cutoff._modules.kind import Kind
from torch_cutoff._rules.band import Band, Decision, decide
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._runtime import distributed
from torch_cutoff._solvers.choice import Solver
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
        edges, has_band = Solver(layer.solver, layer.constraints).solve_band(
            wide, layer._target(), self.temperature()
        )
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

    def _require_tasks(self, rows: Rows) -> None:
        if rows.count_tasks() != self.layer.num_tasks:
            raise ValueError(
                f"scores has {rows.count_tasks()} column(s), but the layer has "
                f"num_tasks={self.layer.num_tasks}. Pass one score for each task, or build the "
                "CutoffLayer with that num_tasks."
            )
