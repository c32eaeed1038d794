"""The loss as a module."""

import torch
from torch import Tensor, nn

from torch_cutoff._decisions.band import Band
from torch_cutoff._decisions.reading import AnyDecision, as_decision, flat_rows
from torch_cutoff._decisions.rule import ClassDecision
from torch_cutoff._input.arrays import Values, as_floats, require_class_order
from torch_cutoff._input.classes import read_class_batch
from torch_cutoff._input.gathering import gather_rows
from torch_cutoff._input.numbers import read_share
from torch_cutoff._input.rows import read_rows, require_rows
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
        edge = decision.edge if isinstance(decision, ClassDecision) else decision.band.lower
        is_training = is_training and has_gradient(edge)
        return self._loss(decision, labels, weight, with_entropy=True, with_band=is_training)

    def band_term(
        self, decision: AnyDecision, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """The band's term alone, to add to a loss of your own in training."""
        return self._loss(decision, labels, weight, with_entropy=False, with_band=True)

    def _loss(
        self,
        given: AnyDecision,
        labels: Values,
        weight: Values | None,
        with_entropy: bool,
        with_band: bool,
    ) -> Tensor:
        decision, labels, weight = flat_rows(as_decision(given, with_band), labels, weight)
        score, check, sync = decision.score, self.validate_args, self.sync
        if isinstance(decision, ClassDecision):
            with distributed.failing_together(score.device, sync):
                logits, labels, weight = read_class_batch(
                    score, labels, weight, score.shape[1], check
                )
            if not distributed.is_shared(sync):
                require_rows(weight)
            entropy = self._entropy(score.shape[1], logits, SMOOTHING * with_band)
            edge = _one_set(decision.edge, logits.T) if with_band else None
            return many_class_loss(
                logits, labels, weight, entropy if with_entropy else None, edge, sync
            )

        with distributed.failing_together(score.device, sync):
            rows = read_rows(score, labels, weight, check_values=check, soft=True, poison=True)
        rows = gather_rows(rows, sync).widened()
        require_rows(rows.scores)
        entropy = self._entropy(2, rows.scores, 0.0)
        band = Band(*(_one_set(edge, rows.scores) for edge in decision.band)) if with_band else None
        return two_class_loss(rows, entropy if with_entropy else None, band)

    def _entropy(self, classes: int, like: Tensor, default_smoothing: float) -> Entropy:
        weights = getattr(self, "class_weight", None)  # a version 1 pickle has none
        if weights is not None and len(weights) != classes:
            raise ValueError(f"class_weight must have {classes} weights, got {len(weights)}.")
        smoothing = default_smoothing if self.label_smoothing is None else self.label_smoothing
        return Entropy(smoothing, None if weights is None else weights.to(like))


def _one_set(edge: Tensor, scores: Tensor) -> Tensor:
    """An edge for each task or class: the mean of DataParallel's replicas, and 0 for no band."""
    shape = scores.shape[:-1]
    if edge.shape != shape:
        is_shared = edge.numel() == 1
        edge = edge.reshape(()).expand(shape) if is_shared else edge.reshape(-1, *shape).mean(0)
    return (edge if edge.requires_grad else edge.nan_to_num(0.0, 1e4, -1e4)).to(scores.dtype)
