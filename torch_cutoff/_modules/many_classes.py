"""A layer's and a model's steps for many classes."""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats
from torch_cutoff._input.class_rows import read_classes
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import Batch, as_rows, gather_rows, require_rows
from torch_cutoff._modules.kind import Kind
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import (
    ClassDecision,
    ClassRule,
    decide_classes,
    decide_ranked,
    read_rule,
    stored_weights,
)
from torch_cutoff._rules.confidence import FeatureConfidence, RankBy, Ranked, is_margin
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.choice import Solver
from torch_cutoff._solvers.problem import pose_rivals
from torch_cutoff._training.class_batch import read_class_batch, share_batch, shared_batch
from torch_cutoff._training.stored_band import store


class ManyClasses(Kind[ClassRule]):
    @property
    def options(self) -> dict[str, Any]:
        return {"num_classes": self.columns, "per_class": self.layer.per_class}

    @property
    def columns(self) -> int:
        assert self.layer.num_classes is not None
        return self.layer.num_classes

    def label_shapes(self, whole: tuple[int, ...], positions: tuple[int, ...]) -> list[Any]:
        return [positions, whole]  # indices, or soft labels

    def check_labels(self, scores: Tensor, labels: Any, weight: Any) -> None:
        read_classes(scores, labels, weight, self.columns, None)

    def solve(self, scores: Values, labels: Values | None, weight: Values | None) -> ClassRule:
        layer, classes = self.layer, self.columns
        with distributed.failing_together(self.device_of(scores), layer.sync):
            labels = layer._require_trainable(labels)
            batch = read_class_batch(scores, labels, weight, classes, layer.validate_args)
        warn_if_probabilities(batch.logits, 1)
        rows = gather_rows(batch.rivals(), layer.sync)
        require_rows(rows.scores)
        assert rows.weight is not None
        total = rows.weight.sum(dtype=widest_float(rows.scores.device))
        rivals = pose_rivals(rows, total, layer._target(), classes, layer.per_class)
        # It is stored as a band whose two edges are equal.
        edges = (
            Solver(layer.solver, layer.constraints)
            .solve_classes(rivals, self.temperature(), classes)
            .expand(2, classes)
        )
        edge = layer._settle(edges, rows.scores, has_band=total > 0).select(0, 1)
        share_batch(edge, batch, (scores, labels, weight), layer.validate_args)
        return ClassRule(edge)

    def stored(self, edges: Band) -> ClassRule:
        return ClassRule(edges.upper, self.layer.ranking.clone(), self._function())

    def deployed(self, edges: Band) -> ClassRule:
        """Without weights where they hold no fit, so that its features are not computed."""
        layer, ranking = self.layer, self.layer._known_ranking()
        if ranking == "margin":
            rank_by, still_holds = None, is_margin(layer.ranking)
        elif ranking == "own" and self._function() is not None:
            rank_by, still_holds = self._function(), (layer.ranking == 0).all()
        else:
            return self.stored(edges)
        # Compiled code cannot notice a write to the buffer. It then abstains, and never misranks.
        edge = torch.where(still_holds.to(edges.upper.device), edges.upper, torch.nan)
        return ClassRule(edge, None, rank_by)

    def deploy(self, band: Band | ClassRule, record: dict[str, Any] | None) -> None:
        layer = self.layer
        if not isinstance(band, ClassRule):
            raise TypeError("A layer with num_classes takes a ClassRule, got a Band.")
        rule = read_rule(band)
        memory, confidence = layer._memory(), rule.rank_by
        if isinstance(confidence, FeatureConfidence):
            if memory is None or not memory.prototypes.cpu().equal(confidence.prototypes.cpu()):
                raise ValueError(
                    "The rule is for other prototypes than this model's. Calibrate it."
                )
        elif confidence not in (None, layer.rank_by):
            raise ValueError(
                "A checkpoint cannot hold a function: build the model with the rule's rank_by."
            )
        if len(rule.edge) != self.columns:
            raise ValueError(
                f"The rule has {len(rule.edge)} classes, but the layer has {self.columns}."
            )
        store(layer, Band(rule.edge, rule.edge), record, stored_weights(rule))
        if memory is not None and isinstance(confidence, FeatureConfidence):
            memory.adopt(confidence)

    def decide(self, batch: Batch) -> ClassDecision:
        layer, (scores, dim, labels, weight, hidden) = self.layer, batch
        assert dim is not None
        logits = as_floats(scores, "logits")
        if not layer.training or labels is None:
            warn_if_probabilities(logits, dim)
            rule = layer(scores, labels, weight)
            return decide_classes(logits, rule, dim, hidden)

        rows = as_rows(scores, labels, weight, dim)
        rule = layer(*rows)
        shared = shared_batch(rule.edge, rows, needs_check=False)
        if shared is None:
            return decide_classes(logits, rule, dim)
        decision = decide_ranked(logits, rule.edge, dim, Ranked(*shared.top_margin()))
        share_batch(decision.edge, shared, (logits, labels, weight), layer.validate_args)
        return decision

    def _function(self) -> RankBy | None:
        """The confidence that a ``ranking`` of all 0 stands for."""
        memory = self.layer._memory()
        if memory is None or self.layer._known_ranking() not in ("own", None):
            return self.layer.rank_by
        return memory.confidence()
