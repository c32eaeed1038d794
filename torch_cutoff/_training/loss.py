"""The loss as a module. It reads a decision, or plain logits as torch's own losses take them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torch_cutoff._input.arrays import Values, as_floats, as_tensor, read_share, require_class_order
from torch_cutoff._input.class_rows import (
    adds_up_to_one,
    has_class_dimension,
    read_classes,
    score_of_pair,
)
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import Rows, flatten, gather_rows, read_rows, require_rows
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision, flat_band_rows, flat_class_rows
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import at_least_float32, has_gradient, is_readable
from torch_cutoff._solvers.choice import default_band, default_edge
from torch_cutoff._training.class_batch import ClassBatch, read_class_batch, shared_batch
from torch_cutoff._training.formulas import SMOOTHING, Entropy, many_class_loss, two_class_loss

REMEDY = (
    "Pass CutoffLoss(multilabel=True) for a binary task in each column, as in BCEWithLogitsLoss, "
    "or multilabel=False for shares of classes, as in CrossEntropyLoss."
)


class Terms(NamedTuple):
    """Which parts of the loss to compute."""

    entropy: bool
    band: bool


class CutoffLoss(nn.Module):
    """Cross-entropy, plus the soft share of rows that the band abstains on.

    It takes a ``SelectiveClassifier``'s output, or plain logits as ``CrossEntropyLoss`` and
    ``BCEWithLogitsLoss`` do. On plain logits it solves the default band itself.

    That share is measured in the batch's own scale, so inflating the logits gains nothing. It falls
    when the worst errors, which hold the edges apart, move in. Under label noise those are the rows
    to ignore, so the loss then stops pulling them in. Tasks are averaged.

    The band's term shapes the gradient, and its value need not fall as the model improves. So the
    loss is the cross-entropy alone under ``no_grad``, in eval mode, and for a band that has no
    gradient, such as that of a model in eval mode.

    Args:
        label_smoothing: As in ``cross_entropy``. By default none for two classes, and for many
            classes a little, in training only.
        class_weight: One weight for each class in the cross-entropy; for two, the negative's first.
        multilabel: For plain logits with labels of the same shape: True for a binary task in each
            column, and False for shares of classes. By default fractions that add up to 1 in
            every row are shares, and any other labels are tasks.
        sync: Under ``torch.distributed``, the loss of the rows of all ranks. With a layer that has
            ``sync=True`` too, DDP's gradients equal one process's on the joined batch.
        validate_args: False skips the checks of values, which wait for the device. Bad labels
            then make the loss NaN.

    Examples:
        >>> import torch
        >>> logits = torch.randn(64, 10, requires_grad=True)
        >>> CutoffLoss()(logits, torch.arange(64) % 10).backward()
        >>> logits.grad.shape
        torch.Size([64, 10])
    """

    label_smoothing: float | None = None
    multilabel: bool | None = None
    class_weight: Tensor | None

    def __init__(
        self,
        *,
        label_smoothing: float | None = None,
        class_weight: Values | None = None,
        multilabel: bool | None = None,
        sync: bool = False,
        validate_args: bool = True,
    ) -> None:
        super().__init__()
        if multilabel not in (None, True, False):
            raise TypeError(f"multilabel must be True, False or None, got {multilabel!r}.")
        self.multilabel, self.sync, self.validate_args = multilabel, sync, validate_args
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
        self, decision: AnyDecision | Tensor, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """Compute the loss of a batch.

        Args:
            decision: A ``SelectiveClassifier``'s output, or plain logits.
            labels: Class indices, 0s and 1s, or soft labels. The label -100 leaves a row out.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.

        Returns:
            The mean over its rows, as a scalar.
        """
        is_training = self.training and torch.is_grad_enabled()
        if not isinstance(decision, Tensor):
            decision = as_decision(decision, trains_band=is_training)
        # A band that was not solved on the batch has no gradient, and its term would only harm.
        with_band = is_training and has_gradient(_source_of_band(decision))
        return self._loss(decision, labels, weight, Terms(entropy=True, band=with_band))

    if TYPE_CHECKING:  # to a type checker, calling a module returns Any
        __call__ = forward

    def band_term(
        self, decision: AnyDecision | Tensor, labels: Values, weight: Values | None = None
    ) -> Tensor:
        """The band's term alone, to add to a loss of your own in training.

        Args:
            decision: A ``SelectiveClassifier``'s output, or plain logits.
            labels: Class indices, 0s and 1s, or soft labels. The label -100 leaves a row out.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.

        Returns:
            That term, as a scalar.
        """
        if not isinstance(decision, Tensor):
            decision = as_decision(decision, trains_band=True)
        return self._loss(decision, labels, weight, Terms(entropy=False, band=True))

    def _loss(
        self, given: AnyDecision | Tensor, labels: Values, weight: Values | None, terms: Terms
    ) -> Tensor:
        device = given.device if isinstance(given, Tensor) else given.score.device
        with distributed.failing_together(device, self.sync):
            batch, edges = _read_batch(given, labels, weight, self.multilabel, self.validate_args)
        if isinstance(batch, Rows):
            return self._two_classes(batch, edges, terms)
        return self._many_classes(batch, edges, terms)

    def _two_classes(self, rows: Rows, edges: Sequence[Tensor] | None, terms: Terms) -> Tensor:
        rows = gather_rows(rows, self.sync).widened()
        require_rows(rows.scores)
        entropy = self._entropy(2, rows.scores, default_smoothing=0.0) if terms.entropy else None
        band, tasks = None, rows.scores.shape[:-1]
        if terms.band and edges is None:
            band = Band(*default_band(rows).unbind())
        elif terms.band and edges is not None:
            band = Band(*(_one_set(edge, tasks).to(rows.scores.dtype) for edge in edges))
        return two_class_loss(rows, entropy, band)

    def _many_classes(
        self, batch: ClassBatch, edges: Sequence[Tensor] | None, terms: Terms
    ) -> Tensor:
        if not distributed.is_shared(self.sync):
            require_rows(batch.weight)
        logits, smoothing = batch.logits, SMOOTHING if terms.band else 0.0
        entropy = self._entropy(logits.shape[1], logits, smoothing) if terms.entropy else None
        edge = None
        if terms.band and edges is None:
            edge = default_edge(gather_rows(batch.rivals(), self.sync), logits.shape[1])
        elif terms.band and edges is not None:
            edge = _one_set(edges[0], logits.shape[1:]).to(logits.dtype)
        return many_class_loss(batch, entropy, edge, self.sync)

    def _entropy(self, classes: int, like: Tensor, default_smoothing: float) -> Entropy:
        weights = getattr(self, "class_weight", None)  # a version 1 pickle has none
        if weights is not None and len(weights) != classes:
            raise ValueError(f"class_weight must have {classes} weights, got {len(weights)}.")
        smoothing = default_smoothing if self.label_smoothing is None else self.label_smoothing
        return Entropy(smoothing, None if weights is None else weights.to(like))


def _source_of_band(given: AnyDecision | Tensor) -> Tensor:
    if isinstance(given, Tensor):
        return given
    return given.edge if isinstance(given, ClassDecision) else given.band.lower


def _one_set(edge: Tensor, shape: torch.Size) -> Tensor:
    """An edge for each task or class: the mean of DataParallel's replicas, and 0 for no band."""
    if edge.shape != shape and edge.numel() == 1:
        edge = edge.reshape(()).expand(shape)
    elif edge.shape != shape:
        edge = edge.reshape(-1, *shape).mean(0)
    return edge if has_gradient(edge) else edge.nan_to_num(0.0, 1e4, -1e4)


def _read_batch(
    given: AnyDecision | Tensor,
    labels: Values,
    weight: Values | None,
    multilabel: bool | None,
    check: bool,
) -> tuple[Rows | ClassBatch, Sequence[Tensor] | None]:
    """The rows of two classes or the batch of many, and the edges, which plain logits lack."""
    if isinstance(given, Tensor):
        return _read_logits(as_floats(given, "logits"), labels, weight, multilabel, check), None
    if isinstance(given, ClassDecision):
        if multilabel:
            raise ValueError("multilabel=True needs a model with num_tasks, not with num_classes.")
        batch = shared_batch(given.edge, (given.score, labels, weight), check)
        if batch is None:
            flat, labels, weight = flat_class_rows(given, labels, weight)
            batch = read_class_batch(flat.score, labels, weight, flat.score.shape[1], check)
        return batch, [given.edge]
    (scores, _, _, band), labels, weight = flat_band_rows(given, labels, weight)
    rows = _read_scores(scores, labels, weight, check)
    if multilabel is False and rows.count_tasks() > 1:
        raise ValueError("multilabel=False needs a model with num_classes, not with num_tasks.")
    return rows, band


def _read_scores(scores: Tensor, labels: Values, weight: Values | None, check: bool) -> Rows:
    return read_rows(scores, labels, weight, check_values=check, soft=True, poison=True)


def _read_logits(
    logits: Tensor, labels: Values, weight: Values | None, multilabel: bool | None, check: bool
) -> Rows | ClassBatch:
    """Classes lie along dimension 1. Two of them become one score, their difference."""
    label = as_tensor(labels, "labels", logits.device)
    if not _has_classes(logits, label, multilabel, check):
        return _read_scores(logits, label, weight, check)
    warn_if_probabilities(logits, 1)
    logits, label, weight = flatten(logits, label, weight, 1)
    if logits.shape[1] > 2:
        return read_class_batch(logits, label, weight, logits.shape[1], check)
    logits, label, weight = read_classes(logits, label, weight, 2, None, check, torch.float32)
    share = label if label.ndim == 1 else label.select(1, 1)
    return _read_scores(score_of_pair(*at_least_float32(logits).unbind(1)), share, weight, check)


def _has_classes(logits: Tensor, labels: Tensor, multilabel: bool | None, check: bool) -> bool:
    if logits.ndim < 2 or logits.shape[1] == 1:
        return False
    if has_class_dimension(logits.shape, labels.shape):
        if multilabel:
            raise ValueError(
                f"multilabel=True needs a label for each logit, got shapes {tuple(logits.shape)} "
                f"and {tuple(labels.shape)}."
            )
        return True
    if multilabel is not None:
        return not multilabel
    if labels.shape != logits.shape or not labels.is_floating_point():
        return False  # CrossEntropyLoss takes shares only as floats

    # Both of torch's losses take such labels, so only their values can tell.
    if not (check and is_readable(labels)):
        raise ValueError(
            f"These labels could be of tasks or of classes, and are not read. {REMEDY}"
        )
    if not adds_up_to_one(labels, 1):
        return False
    if torch.any(labels % 1 != 0):
        return True
    warn(f"Every row has exactly one label, but each column is trained as a binary task. {REMEDY}")
    return False
