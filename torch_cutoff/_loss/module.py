"""The loss as a module."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from torch_cutoff._decisions.band import Band, Decision
from torch_cutoff._decisions.reading import (
    AnyDecision,
    as_decision,
    flat_band_rows,
    flat_class_rows,
)
from torch_cutoff._decisions.rule import ClassDecision
from torch_cutoff._input.arrays import Values, as_floats, require_class_order
from torch_cutoff._input.gathering import gather_rows
from torch_cutoff._input.numbers import read_share
from torch_cutoff._input.rows import read_rows, require_rows
from torch_cutoff._logits.batch import read_class_batch
from torch_cutoff._logits.sharing import shared_batch
from torch_cutoff._loss.many_classes import SMOOTHING, many_class_loss
from torch_cutoff._loss.options import Entropy
from torch_cutoff._loss.two_classes import two_class_loss
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.tracing import has_gradient


class CutoffLoss(nn.Module):
    """Cross-entropy, plus the soft share of rows that the band abstains on.

    That share is measured in the batch's own scale, so inflating the logits gains nothing. It
    falls when the worst errors, which hold the edges apart, move in. With two classes it fades
    under label noise, where those are the rows to ignore. Tasks are averaged.

    The band's term shapes the gradient, and its value need not fall as the model improves. So the
    loss is the cross-entropy alone under ``no_grad``, in eval mode, and for a band that has no
    gradient, such as that of a model in eval mode.

    Args:
        label_smoothing: As in ``cross_entropy``. By default none for two classes, and for many
            classes a little, in training only.
        class_weight: One weight for each class in the cross-entropy; for two, the negative's first.
        sync: Under ``torch.distributed``, the loss of the rows of all ranks. With a layer that has
            ``sync=True`` too, DDP's gradients equal one process's on the joined batch.
        validate_args: False skips the checks of values, which wait for the device. Bad labels
            then make the loss NaN.
    """

    label_smoothing: float | None = None
    class_weight: Tensor | None

    def __init__(
        self,
        *,
        label_smoothing: float | None = None,
        class_weight: Values | None = None,
        sync: bool = False,
        validate_args: bool = True,
    ) -> None:
        super().__init__()
        self.sync, self.validate_args = sync, validate_args
        if label_smoothing is not None:
            self.label_smoothing = read_share(label_smoothing, "label_smoothing", zero=True)
        require_class_order(class_weight, "class_weight")
        weights = None if class_weight is None else as_floats(class_weight, "class_weight")
        if weights is not None and not (
            weights.ndim == 1 and ((weights >= 0) & weights.isfinite()).all()
        ):
            raise ValueError(
                f"class_weight must be a list of finite weights from 0 up, got {class_weight}."
            )
        self.register_buffer(
            "class_weight", None if weights is None else weights.float(), persistent=False
        )

    def forward(
        self, decision: AnyDecision, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """The mean loss. A label of -100, or a weight of 0, masks a row."""
        is_training = self.training and torch.is_grad_enabled()
        decision = as_decision(decision, trains_band=is_training)
        # A band that was not solved on the batch has no gradient, and its term would only harm.
        if isinstance(decision, ClassDecision):
            with_band = is_training and has_gradient(decision.edge)
            return self._many_classes(
                decision, labels, weight, with_entropy=True, with_band=with_band
            )
        with_band = is_training and has_gradient(decision.band.lower)
        return self._two_classes(decision, labels, weight, with_entropy=True, with_band=with_band)

    if TYPE_CHECKING:  # to a type checker, calling a module returns Any
        __call__ = forward

    def band_term(
        self, decision: AnyDecision, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """The band's term alone, to add to a loss of your own in training."""
        decision = as_decision(decision, trains_band=True)
        if isinstance(decision, ClassDecision):
            return self._many_classes(decision, labels, weight, with_entropy=False, with_band=True)
        return self._two_classes(decision, labels, weight, with_entropy=False, with_band=True)

    def _two_classes(
        self,
        decision: Decision,
        labels: Values,
        weight: Values | None,
        with_entropy: bool,
        with_band: bool,
    ) -> Tensor:
        with distributed.failing_together(decision.score.device, self.sync):
            (scores, _, _, edges), labels, weight = flat_band_rows(decision, labels, weight)
            check = self.validate_args
            rows = read_rows(scores, labels, weight, check_values=check, soft=True, poison=True)
        rows = gather_rows(rows, self.sync).widened()
        require_rows(rows.scores)
        entropy = self._entropy(2, rows.scores, default_smoothing=0.0) if with_entropy else None
        tasks, dtype = rows.scores.shape[:-1], rows.scores.dtype
        band = Band(*(_one_set(edge, tasks).to(dtype) for edge in edges)) if with_band else None
        return two_class_loss(rows, entropy, band)

    def _many_classes(
        self,
        decision: ClassDecision,
        labels: Values,
        weight: Values | None,
        with_entropy: bool,
        with_band: bool,
    ) -> Tensor:
        check = self.validate_args
        with distributed.failing_together(decision.score.device, self.sync):
            batch = shared_batch(decision.edge, (decision.score, labels, weight), check)
            if batch is None:
                flat, labels, weight = flat_class_rows(decision, labels, weight)
                batch = read_class_batch(flat.score, labels, weight, flat.score.shape[1], check)
        if not distributed.is_shared(self.sync):
            require_rows(batch.weight)
        logits, smoothing = batch.logits, SMOOTHING if with_band else 0.0
        entropy = self._entropy(logits.shape[1], logits, smoothing) if with_entropy else None
        edge = _one_set(decision.edge, logits.shape[1:]).to(logits.dtype) if with_band else None
        return many_class_loss(batch, entropy, edge, self.sync)

    def _entropy(self, classes: int, like: Tensor, default_smoothing: float) -> Entropy:
        weights = getattr(self, "class_weight", None)  # a version 1 pickle has none
        if weights is not None and len(weights) != classes:
            raise ValueError(f"class_weight must have {classes} weights, got {len(weights)}.")
        smoothing = default_smoothing if self.label_smoothing is None else self.label_smoothing
        return Entropy(smoothing, None if weights is None else weights.to(like))


def _one_set(edge: Tensor, shape: torch.Size) -> Tensor:
    """An edge for each task or class: the mean of DataParallel's replicas, and 0 for no band."""
    if edge.shape != shape and edge.numel() == 1:
        edge = edge.reshape(()).expand(shape)
    elif edge.shape != shape:
        edge = edge.reshape(-1, *shape).mean(0)
    return edge if has_gradient(edge) else edge.nan_to_num(0.0, 1e4, -1e4)
