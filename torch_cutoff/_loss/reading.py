"""Read the loss's input: a decision, or plain logits as torch's own losses take them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, as_tensor
from torch_cutoff._input.class_rows import adds_up_to_one, has_class_dimension, read_classes
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import Rows, flatten, read_rows
from torch_cutoff._logits.batch import ClassBatch, read_class_batch
from torch_cutoff._logits.sharing import shared_batch
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, flat_band_rows, flat_class_rows
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import at_least_float32, is_readable

REMEDY = (
    "Pass CutoffLoss(multilabel=True) for a binary task in each column, as in BCEWithLogitsLoss, "
    "or multilabel=False for shares of classes, as in CrossEntropyLoss."
)


def read_batch(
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
    negative, positive = at_least_float32(logits).unbind(1)
    share = label if label.ndim == 1 else label.select(1, 1)
    return _read_scores(positive - negative, share, weight, check)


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
