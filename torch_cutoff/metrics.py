"""Streaming evaluation with torchmetrics."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from torch_cutoff._certificate.certificate import (
    Certificate,
    common_rule,
    detached,
    naming_of,
    parts_of,
)
from torch_cutoff._evaluation.at_target import ERROR_SHARES, Kept, area_of, keep_rows, shares_at
from torch_cutoff._evaluation.counts import count_outcomes, fractions, measures
from torch_cutoff._evaluation.truth import read_truth, told_or_plain
from torch_cutoff._input.arrays import Values, as_tensor, read_count
from torch_cutoff._input.targets import NAMES, read_target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, count_columns, read_rule
from torch_cutoff._rules.decisions import AnyDecision, as_decision
from torch_cutoff._runtime.notices import needs_extra, warn_of_unused
from torch_cutoff._runtime.tracing import widest_float

with needs_extra("metrics", "torchmetrics"):
    from torchmetrics import Metric
    from torchmetrics.utilities import dim_zero_cat

__all__ = ["SelectiveMetrics"]

FRACTION_STEPS = 2**40
FUNCTION_MARK = "rank_by_"
NEEDS_SUBGROUPS = (
    "by= needs a metric whose certificate has subgroups. To measure each subgroup on its own, call "
    "summarize with by=."
)


class SelectiveMetrics(Metric):
    """The shares of ``summarize`` as a dict, over batches and ranks.

    Give it a rule or decisions, and it counts their outcomes in constant memory.

    Give it a target instead, such as ``risk=0.02``, and it takes scores. It keeps four numbers for
    each row, and ``compute`` measures the rule that ``calibrate`` finds on those same rows with
    ``rank_by="softmax"``. That is for choosing among checkpoints and losses, and promises nothing.
    If no rule meets the target, the coverage is 0, and the shares of decided rows are at their
    worst.

    Args:
        band: A certificate or a bare rule. With one, ``update`` takes scores, as the other metrics
            of a ``MetricCollection`` do. Without it or a target, ``update`` takes a ``Decision``,
            in their place or beside them as ``decision=``. A certificate reads scores and labels as
            it read its own.
        num_tasks: The number of columns of scores; a certificate brings its own.
        num_classes: For many classes; a certificate or a ``ClassRule`` brings its own.
        measure: The name of one share, or ``"risk"``, to compute that alone, as ``self.log`` needs.
            Or ``"aurc"``, for the area under ``risk_coverage_curve``, which takes scores and needs
            no rule or target.
        **kwargs: A target of ``calibrate``, and options of ``torchmetrics.Metric``. With
            ``confidence=``, the rule is one that these rows could certify.

    Examples:
        >>> metric = SelectiveMetrics(Band(-1, 1), measure="coverage")
        >>> metric.update(torch.tensor([-2.0, 0.0, 2.0, 3.0]), torch.tensor([0, 1, 1, 1]))
        >>> metric.compute()
        tensor(0.7500)
        >>> metric = SelectiveMetrics(risk=0.1, num_classes=2, measure="coverage")
        >>> metric.update(torch.tensor([[3.0, 0], [0, 2], [1, 0], [0, 0.5]]), [0, 1, 1, 1])
        >>> metric.compute()
        tensor(0.5000)
    """

    is_differentiable = False
    full_state_update = False
    counts: Tensor
    fractions: Tensor
    rows: list[Tensor]
    sizes: list[Tensor]
    # Older pickles lack these.
    measure: str | None = None
    certificate: Certificate | None = None
    keeps_rows = False

    def __init__(
        self,
        band: Certificate | Band | ClassRule | None = None,
        *,
        num_tasks: int = 1,
        num_classes: int | None = None,
        measure: str | None = None,
        **kwargs: Any,
    ) -> None:
        target = {name: value for name in NAMES if (value := kwargs.pop(name, None)) is not None}
        super().__init__(**kwargs)
        if target or measure == "aurc":
            self._start_keeping_rows(band, target, num_tasks, num_classes, measure)
            return
        has_unknown = False
        if isinstance(band, Certificate):
            self.certificate = detached(band)
            has_unknown = naming_of(self.certificate).unknown_label is not None
            band = common_rule(self.certificate)
            certified = count_columns(band) if isinstance(band, Band) else 1
            if num_tasks not in (1, certified):
                raise ValueError(f"The certificate has {certified} task(s). Leave num_tasks out.")
            num_tasks = certified
        tasks = () if read_count(num_tasks, "num_tasks") == 1 else (num_tasks,)
        classes = 2 if num_classes is None else read_count(num_classes, "num_classes", least=2)
        if isinstance(band, ClassRule):
            band = read_rule(band)
            if num_classes not in (None, len(band.edge)):
                raise ValueError(
                    f"The rule has {len(band.edge)} classes, got num_classes={num_classes}. "
                    "Leave num_classes out."
                )
            classes = len(band.edge)
        shape = (classes + has_unknown, classes, 2, *tasks)
        self.add_state("counts", torch.zeros(shape, dtype=torch.int64), "sum")
        # What fractional weights add, in fixed point: ranks must agree on each state's dtype.
        self.add_state("fractions", torch.zeros_like(self.counts), "sum")
        self.measure, self.band = _read_measure(measure, classes), None
        if band is not None:
            kind: Any = ClassRule if isinstance(band, ClassRule) else Band
            self.band = kind(*(p.detach().clone() if isinstance(p, Tensor) else p for p in band))
            self._keep_apart(band)

    @property
    def higher_is_better(self) -> bool:  # type: ignore[override]
        """For ``MetricTracker``, whose ``best_metric`` needs a ``measure``."""
        return self.measure not in (*ERROR_SHARES, "aurc")

    def update(
        self,
        preds: Any,
        target: Values,
        weight: Values | None = None,
        decision: AnyDecision | None = None,
        *,
        by: Any = None,
    ) -> None:
        """Count a batch.

        Args:
            preds: A decision, or scores if the metric has a ``band``, a target or the AURC.
            target: The rows' labels.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.
            decision: A decision to count in place of ``preds``, when other metrics need scores
                there.
            by: For a certificate with subgroups, each row's, or one name for all the rows. Each row
                meets its subgroup's edges, and the shares are of all the rows together.
        """
        preds = preds if decision is None else decision
        if by is not None and self.certificate is None:
            raise ValueError(NEEDS_SUBGROUPS)
        if self.keeps_rows:
            return self._keep_rows(preds, target, weight)
        naming = None
        if self.certificate is not None:
            naming = naming_of(self.certificate)
            if not isinstance(preds, AnyDecision):
                preds = self.certificate.decide(preds, by=by)
            elif by is not None:
                warn_of_unused("by", "the rows have been decided already")
        elif self.band is not None:
            preds = self.band.decide(preds.score if isinstance(preds, AnyDecision) else preds)
        preds = as_decision(preds)
        truth = read_truth(preds, target, weight, told_or_plain(naming, preds))
        counts, _ = count_outcomes(preds, truth.labels, truth.weight, truth.unknown)
        if len(counts) > len(self.counts) == counts.shape[1]:
            raise ValueError("Some rows are of no known class. Give the metric the certificate.")
        if counts.shape != self.counts.shape:
            raise ValueError(
                f"preds has {counts.shape[1]} classes and {counts[0, 0, 0].numel()} task(s), but "
                f"the metric has num_classes={self.counts.shape[1]} and "
                f"num_tasks={self.counts[0, 0, 0].numel()}. Build it with those."
            )
        self.counts = self.counts + counts.long()
        if counts.is_floating_point():
            self.fractions = self.fractions + (counts.frac() * FRACTION_STEPS).round().long()

    def compute(self) -> Tensor | dict[str, Tensor]:
        """Find the shares over all the batches so far.

        Returns:
            A dict of tensors by the shares' names, or only that of the ``measure``.
        """
        if self.measure == "aurc":
            return area_of(self._kept_rows(), self.num_classes).float().to(self.device)
        shares = self._shares_at_target() if self.keeps_rows else self._counted_shares()
        if self.measure is None:
            return {name: share.float() for name, share in shares.items()}
        share = 1 - shares["accuracy_decided"] if self.measure == "risk" else shares[self.measure]
        return share.float()

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw the shares, as torchmetrics' own metrics do.

        Args:
            val: One or several results of ``compute``. By default it is the present one.
            ax: Where to draw. By default it makes a new figure.

        Returns:
            The figure and the axes.
        """
        return self._plot(val, ax)

    def persistent(self, mode: bool = False) -> None:
        super().persistent(mode)
        for name in self._persistent:
            if name.startswith(FUNCTION_MARK):  # its name means nothing to another process
                self._persistent[name] = False

    def _start_keeping_rows(
        self,
        band: Any,
        target: dict[str, Any],
        num_tasks: int,
        num_classes: int | None,
        measure: str | None,
    ) -> None:
        if (band is not None) + bool(target) + (measure == "aurc") > 1:
            raise ValueError('Pass only one of a rule, a target and measure="aurc".')
        self.num_tasks, self.num_classes = read_count(num_tasks, "num_tasks"), num_classes
        if num_classes is not None:
            self.num_classes = read_count(num_classes, "num_classes", least=2)
            if num_tasks != 1:
                raise ValueError("Pass num_classes or num_tasks, not both.")
        if target and num_classes is not None:
            read_target(target).for_classes(num_classes)
        elif target:
            read_target(target).for_tasks(num_tasks)
        self.measure, self.band = _read_measure(measure, num_classes or 2), None
        self.goal, self.keeps_rows = target, True
        # Flat floats, as torchmetrics assumes for a rank that has had no batch.
        self.add_state("rows", [], "cat")
        self.add_state("sizes", [], "cat")

    def _keep_rows(self, preds: Any, labels: Values, weight: Values | None) -> None:
        kept = keep_rows(preds, labels, weight, self.num_classes, self.num_tasks)
        if not self.goal and weight is not None and (kept.weight != kept.weight.sign()).any():
            raise ValueError("The AURC counts each row once, so weight may hold only 0s and 1s.")
        items = len(preds.score if isinstance(preds, AnyDecision) else preds)
        self.rows.append(torch.stack(kept, -1).flatten().to(self.device))
        size = [items, len(kept.score) // max(items, 1)]  # an image or a sequence has many rows
        self.sizes.append(torch.tensor(size, dtype=torch.float32, device=self.device))

    def _kept_rows(self) -> Kept:
        return Kept(*_joined(self.rows).view(-1, self.num_tasks, len(Kept._fields)).unbind(-1))

    def _shares_at_target(self) -> dict[str, Tensor]:
        sizes = _joined(self.sizes).long().view(-1, 2).tolist()
        batches = [(items, items * each) for items, each in sizes]
        shares = shares_at(self._kept_rows(), batches, read_target(self.goal), self.num_classes)
        dtype = widest_float(self.device)
        return {name: share.to(dtype).to(self.device) for name, share in shares.items()}

    def _counted_shares(self) -> dict[str, Tensor]:
        counts = self.counts.to(widest_float(self.counts.device))
        return measures(counts + self.fractions.to(counts) / FRACTION_STEPS)

    def _keep_apart(self, band: Band | ClassRule) -> None:
        """A ``MetricCollection`` merges metrics whose states agree after one batch.

        States that are named after the band keep two bands apart, even if their first counts agree.
        """
        parts = [as_tensor(p, "band").tolist() for p in band if not (p is None or callable(p))]
        if self.certificate is not None:  # one rule may read its labels in two ways
            parts.append([repr(naming_of(self.certificate)), self.certificate.scale])
            if (table := parts_of(self.certificate)[0].table) is not None:
                parts.append([table.names, table.edges.tolist()])
        digest = hashlib.sha256(repr(parts).encode()).hexdigest()
        self.add_state(f"band_{digest}", torch.tensor(0), "sum")
        if isinstance(band, ClassRule) and band.rank_by is not None:
            self.add_state(f"{FUNCTION_MARK}{id(band.rank_by)}", torch.tensor(0), "sum")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not (self.keeps_rows or hasattr(self, "fractions")):  # version 1
            self.add_state("fractions", torch.zeros_like(self.counts), "sum")


def _joined(state: list[Tensor]) -> Tensor:
    return dim_zero_cat(state).cpu() if len(state) else torch.empty(0)


def _read_measure(measure: str | None, classes: int) -> str | None:
    some = min(classes, 3)  # more have the same shares
    names = [*fractions(torch.zeros(some, some, 2)), "risk", "aurc"]
    if measure not in (None, *names):
        raise ValueError(f"measure must be one of {', '.join(names)}, got {measure!r}.")
    return measure
