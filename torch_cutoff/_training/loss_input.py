"""Read what the loss is given: a decision, or plain logits as torch's own losses take them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, as_tensor
from torch_cutoff._input.class_rows import (
    adds_up_to_one,
    has_class_dimension,
    read_classes,
    score_of_pair,
)
from torch_cutoff._input.labels import IGNORE
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import Rows, flatten, gather_rows, read_rows
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, flat_band_rows, flat_class_rows
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import at_least_float32, is_readable, sent_like
from torch_cutoff._training.class_batch import ClassBatch, read_class_batch, shared_batch

MOST_OF_SHARES = 1.1  # what the shares of a row may add up to, once they have been rounded
REMEDY = (
    "Pass CutoffLoss(multilabel=True) for a binary task in each column, as in BCEWithLogitsLoss, "
    "or multilabel=False for shares of classes, as in CrossEntropyLoss."
)


class Reader(NamedTuple):
    """The options of a loss that say how its input is read."""

    multilabel: bool | None
    guesses: dict[int, bool]  # by the number of columns: whether same-shaped labels were shares
    ignore_index: int
    checks: bool
    smooths: bool


class LossInput(NamedTuple):
    batch: Rows | ClassBatch  # the rows of two classes, or the batch of many
    edges: Sequence[Tensor] | None  # which plain logits lack
    has_classes: bool  # whether CrossEntropyLoss would take it, rather than BCEWithLogitsLoss
    has_shares: bool = False  # whether its labels are shares of those classes


def read_input(
    reader: Reader, given: AnyDecision | Tensor, labels: Values, weight: Values | None
) -> LossInput:
    if isinstance(given, Tensor):
        return _read_logits(reader, as_floats(given, "logits"), labels, weight)
    if isinstance(given, ClassDecision):
        return _read_class_decision(reader, given, labels, weight)
    (scores, _, _, band), labels, weight = flat_band_rows(given, labels, weight)
    rows = _read_scores(reader, scores, _marked(reader, labels), weight)
    if reader.multilabel is False and rows.count_tasks() > 1:
        raise ValueError("multilabel=False needs a model with num_classes, not with num_tasks.")
    return LossInput(rows, band, has_classes=False)


def _read_class_decision(
    reader: Reader, given: ClassDecision, labels: Values, weight: Values | None
) -> LossInput:
    if reader.multilabel:
        raise ValueError("multilabel=True needs a model with num_tasks, not with num_classes.")
    has_shares = as_tensor(labels, "labels").shape == given.score.shape
    labels = labels if has_shares else _marked(reader, labels)
    batch = shared_batch(given.edge, (given.score, labels, weight), reader.checks)
    if batch is None:
        flat, labels, weight = flat_class_rows(given, labels, weight)
        batch = _read_class_batch(reader, flat.score, labels, weight)
    return LossInput(batch, [given.edge], True, has_shares)


def _read_logits(
    reader: Reader, logits: Tensor, labels: Values, weight: Values | None
) -> LossInput:
    """Classes lie along dimension 1. Two of them become one score, their difference."""
    label = as_tensor(labels, "labels", logits.device)
    if not _has_classes(reader, logits, label):
        return LossInput(_read_scores(reader, logits, _marked(reader, label), weight), None, False)
    warn_if_probabilities(logits, 1)
    has_shares = label.shape == logits.shape
    marked = label if has_shares else _marked(reader, label)
    logits, label, weight = flatten(logits, marked, weight, 1)
    if logits.shape[1] > 2:
        return LossInput(_read_class_batch(reader, logits, label, weight), None, True, has_shares)
    logits, label, weight = read_classes(
        logits, label, weight, 2, None, reader.checks, torch.float32
    )
    scores = score_of_pair(*at_least_float32(logits).unbind(1))
    rows = _read_scores(reader, scores, label.select(1, 1) if has_shares else label, weight)
    return LossInput(rows, None, True, has_shares)


def _read_scores(reader: Reader, scores: Tensor, labels: Values, weight: Values | None) -> Rows:
    return read_rows(scores, labels, weight, check_values=reader.checks, soft=True, poison=True)


def _read_class_batch(
    reader: Reader, logits: Tensor, labels: Values, weight: Values | None
) -> ClassBatch:
    return read_class_batch(logits, labels, weight, logits.shape[1], reader.checks, reader.smooths)


def _marked(reader: Reader, labels: Values) -> Values:
    """With the library's own mark in the place of ``ignore_index``."""
    if reader.ignore_index == IGNORE:
        return labels
    label = as_tensor(labels, "labels")
    label = label if label.is_floating_point() else label.long()
    return label.masked_fill(label == reader.ignore_index, IGNORE)


def _has_classes(reader: Reader, logits: Tensor, labels: Tensor) -> bool:
    if logits.ndim < 2 or logits.shape[1] == 1:
        return False
    if has_class_dimension(logits.shape, labels.shape):
        if reader.multilabel:
            raise ValueError(
                "multilabel=True needs a label for each logit, and so do several num_tasks. Got "
                f"shapes {tuple(logits.shape)} and {tuple(labels.shape)}."
            )
        return True
    if reader.multilabel is not None:
        return not reader.multilabel
    if labels.shape != logits.shape or not labels.is_floating_point():
        return False  # CrossEntropyLoss takes shares only as floats
    if not (reader.checks and is_readable(labels)):
        raise ValueError(
            f"These labels could be of tasks or of classes, and are not read. {REMEDY}"
        )
    return _guess_shares(reader.guesses, labels)


def _guess_shares(guesses: dict[int, bool], labels: Tensor) -> bool:
    """Both of torch's losses take such labels. The first batch's values settle it for good."""
    rows = labels.movedim(1, -1).flatten(0, -2)
    filled = rows[rows.any(1)]  # a row of zeros tells nothing
    adds_up, has_fractions = adds_up_to_one(filled, 1), bool((filled % 1 != 0).any())
    if len(filled) and guesses.setdefault(rows.shape[1], adds_up and has_fractions):
        return True
    if adds_up and has_fractions:
        warn(f"These labels add up to 1, but are trained as tasks, as earlier ones were. {REMEDY}")
    elif has_fractions and filled.sum(1).max() <= MOST_OF_SHARES:
        warn(
            "No row of these labels adds up to much more than 1, so they may be a part of each "
            "row's shares of classes, such as a teacher's greatest. But each column is trained as "
            f"a binary task. {REMEDY} Shares must add up to 1."
        )
    elif adds_up and len(filled) == len(rows):
        warn(
            "Every row has exactly one label, but each column is trained as a binary task. "
            + REMEDY
        )
    return guesses.get(rows.shape[1], False)


class Weights(NamedTuple):
    """The weights of the cross-entropy. The last two are laid out as the rows' scores are."""

    by_class: Tensor | None = None
    divides_by_rows: bool = False  # rather than by their class weights, as torch does for shares
    of_positives: Tensor | None = None
    by_score: Tensor | None = None

    def gathered(self, rows: Rows, sync: bool) -> "Weights":
        """For the rows of all ranks."""
        by_class, divides_by_rows, *parts = self
        scores = rows.scores.detach()  # or the weights would seem to have a gradient
        joined = [
            None if part is None else gather_rows(Rows(scores, rows.labels, part), sync).weight
            for part in parts
        ]
        return Weights(by_class, divides_by_rows, *joined)


def read_weights(
    reading: LossInput,
    given: AnyDecision | Tensor,
    labels: Values,
    weight: Tensor | None,
    class_weight: Tensor | None,
    pos_weight: Tensor | None,
) -> Weights:
    """Torch's ``weight`` means one thing for classes, and another for binary tasks."""
    batch = reading.batch
    like = at_least_float32(batch.scores) if isinstance(batch, Rows) else batch.logits
    classes = 2 if isinstance(batch, Rows) else like.shape[1]
    # A model turns two logits into one score, whose only use for two weights is as the classes'.
    has_two_weights = weight is not None and weight.shape == (2,)
    is_pair = reading.edges is not None and like.ndim == 1 and has_two_weights
    if reading.has_classes or is_pair:
        if pos_weight is not None:
            raise ValueError("pos_weight is for binary tasks, got logits of classes. Use weight=.")
        class_weight = class_weight if weight is None else weight
    if class_weight is not None:
        if class_weight.shape != (classes,):
            name = "class_weight" if weight is None else "weight"
            raise ValueError(f"{name} must have {classes} weights, got {class_weight.numel()}.")
        divides_by_rows = weight is not None and reading.has_shares
        return Weights(sent_like(class_weight, like), divides_by_rows)
    named = ("pos_weight", pos_weight), ("weight", weight)
    by_score = [
        None if w is None else _like_scores(sent_like(w, like), name, given, labels)
        for name, w in named
    ]
    return Weights(None, False, *by_score)


def _like_scores(values: Tensor, name: str, given: AnyDecision | Tensor, labels: Values) -> Tensor:
    """Broadcast against the logits, and then read as the rows' own weights would be."""
    shape = (given if isinstance(given, Tensor) else given.score).shape
    fits = values.ndim <= len(shape)
    for dim in range(-values.ndim, 0):  # a plain loop, which torch 2.9 can compile
        fits = fits and (values.shape[dim] == 1 or values.shape[dim] == shape[dim])
    if not fits:
        raise ValueError(
            f"{name} must broadcast against logits of shape {tuple(shape)}, got "
            f"{tuple(values.shape)}. For a weight for each of two classes, pass class_weight=."
        )
    reader = Reader(True, {}, IGNORE, checks=False, smooths=False)
    weight = read_input(reader, given, labels, values.expand(shape)).batch.weight
    assert weight is not None
    return weight
