"""Fit the user's model on some of the rows and score others, as every recipe does."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_cutoff._input.arrays import Values, as_names, as_tensor, read_count
from torch_cutoff._input.columns import Names, plain_name, read_names
from torch_cutoff._input.groups import read_groups, read_identifiers
from torch_cutoff._input.labels import IGNORE, check_classes
from torch_cutoff._input.naming import holds_numbers, name_positive, name_positive_class
from torch_cutoff._input.rows import read_sample, read_weight
from torch_cutoff._refit.adapters import (
    KernelColumns,
    as_fit,
    as_scorer,
    is_estimator,
    takes_kernel,
)
from torch_cutoff._refit.containers import count_rows, is_dataset, take
from torch_cutoff._refit.scoring import Scorer, Scoring
from torch_cutoff._refit.sharing import Snapshot, take_snapshot
from torch_cutoff._runtime.notices import warn

OWN_MODELS = (
    "Build a new model inside fit, or start it with copy.deepcopy(model). Fits may share only "
    "parts that are frozen."
)


class TooFewClassesError(ValueError):
    """The rows to fit on hold one class, or none."""


class Labels(NamedTuple):
    """The labels as ``fit`` gets them, and as the index of each row's class. Likewise weights."""

    given: Any
    indices: np.ndarray
    known: np.ndarray  # the classes, as a fitted estimator knows them
    names: Names = None  # and as the user does
    given_weight: Any = None
    weight: np.ndarray | None = None

    @property
    def counted(self) -> np.ndarray:
        """The mask of the rows that no weight of 0 leaves out."""
        return np.ones(len(self.indices), bool) if self.weight is None else self.weight > 0

    def with_weight(self, weight: Values | None) -> "Labels":
        if weight is None:
            return self
        like = torch.empty(len(self.indices), device="cpu")
        numbers = read_weight(weight, like, check_values=True).double().numpy(force=True)
        if len(np.unique(self.indices[numbers > 0])) < 2:
            raise ValueError("weight must be above 0 for rows of at least two classes.")
        return self._replace(given_weight=weight, weight=numbers)

    def lost_by(self, kept: np.ndarray) -> np.ndarray:
        """The classes that have rows, but none among the ``kept``."""
        return np.setdiff1d(self.indices[self.counted], self.indices[kept & self.counted])

    def named(self, indices: np.ndarray) -> np.ndarray:
        return indices if self.names is None else np.array(self.names)[indices]

    def in_words(self, classes: np.ndarray) -> str:
        listed = ", ".join(map(repr, self.named(classes[:6]).tolist()))
        more = f" and {len(classes) - 6} more" if len(classes) > 6 else ""
        return f"the class{'es' * (len(classes) > 1)} {listed}{more}"


def read_labels(
    fit: Any, inputs: Any, labels: Values, pos_label: Any, classes: Any, has_target: bool
) -> Labels:
    """Check the labels before the first fit, which may take hours."""
    size, shape = count_rows(inputs), as_names(labels).shape
    if shape not in ((size,), (size, 1)):
        raise ValueError(
            f"labels must hold one label for each of the {size} rows of inputs, got shape {shape}."
        )
    present, _ = read_identifiers(labels, size, "labels")
    if {IGNORE, str(IGNORE)} & set(present.tolist()):
        raise ValueError(f"refit cannot tell fit to ignore rows: drop those labelled {IGNORE}.")
    if pos_label is not None:
        if classes is not None:
            raise ValueError("Pass classes or pos_label, not both. The second class is positive.")
        names = name_positive_class(labels, None, pos_label).codes
        return _read_numbers(name_positive(labels, pos_label))._replace(names=names)
    # A target may tell the two classes apart, so their sorted order will not do.
    has_text = not holds_numbers(labels) and isinstance(present[0], str)
    if classes is None and has_target and not (has_text and len(present) > 2):
        return _read_numbers(name_positive(labels, None))
    if classes is None and not (has_text or is_estimator(fit)):
        return _read_numbers(labels)
    named = _read_names(labels, classes)
    if is_estimator(fit):
        return named
    wants_tensor = isinstance(inputs, Tensor) or is_dataset(inputs)
    device = inputs.device if isinstance(inputs, Tensor) else "cpu"
    given = torch.tensor(named.indices, device=device) if wants_tensor else named.indices
    return named._replace(given=given, known=np.arange(len(named.known)))


def _read_numbers(labels: Values) -> Labels:
    given = as_tensor(labels, "labels").cpu()
    if len(given.unique()) > 2 and given.min() >= 0:
        check_classes(given, len(given))
        index = given.flatten().long().numpy()
        return Labels(labels, index, np.arange(index.max() + 1))
    index = read_sample(given.new_zeros(len(given)), given).labels.long().numpy()
    return Labels(labels, index, np.arange(2), tuple(given.unique().tolist()))


def _read_names(labels: Values, classes: Any) -> Labels:
    distinct, codes = read_identifiers(labels, len(as_names(labels)), "labels")
    present = tuple(map(plain_name, distinct.tolist()))
    if len(present) < 2:
        raise ValueError(f"labels must hold at least two classes, got only {list(present)}.")
    names = present if classes is None else read_names(classes, len(classes)) or ()
    column = {name: index for index, name in enumerate(names)}
    if strangers := [name for name in present if name not in column]:
        raise ValueError(
            f"labels holds {strangers[:6]}, which are not among classes={list(names)[:12]}. List "
            "every label's own value, in the order of the scorer's columns."
        )
    index = np.array([column[name] for name in present])[codes]
    return Labels(labels, index, distinct if classes is None else np.array(names), names)


def assign_folds(labels: np.ndarray, folds: int, groups: Any, seed: int) -> np.ndarray:
    """Each row's fold. Groups stay whole, and are dealt in order of their mean label."""
    folds = read_count(folds, "folds", least=2)
    group = read_groups(groups, len(labels))
    share = np.bincount(group, labels) / np.bincount(group)
    if folds > len(share):
        raise ValueError(f"folds must be at most the {len(share)} rows or groups, got {folds}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(share)), share))
    return (order.argsort() % folds)[group]


def count_folds(fold: np.ndarray | None) -> int:
    return 0 if fold is None else int(fold.max()) + 1


def require_two_classes_left(labels: Labels, fold: np.ndarray, held_out: int) -> None:
    """Whichever folds are held out, so many at once. It is checked before the first fit."""
    folds, classes = count_folds(fold), len(labels.known)
    counts = np.bincount(fold * classes + labels.indices, labels.counted, folds * classes)
    for chosen in itertools.combinations(range(folds), held_out):
        if np.count_nonzero(np.delete(counts.reshape(folds, classes), chosen, 0).sum(0)) < 2:
            raise ValueError(
                f"Holding out {held_out} of the {folds} folds leaves one class to fit on. At least "
                f"two classes need rows in {held_out + 1} folds: add rows or groups."
            )


class Trainer:
    """Sets of rows are masks. A recipe keeps only the models that it needs.

    This holds the first one until the second fit, to see whether that has changed it.

    Attributes:
        compares: Whether the recipe compares fits, so that none may overwrite another.
        overwrites: Whether the second fit changed the first one's scorer.
        has_one_estimator: Whether both gave the same one, without fitting it again.
    """

    def __init__(
        self, fit: Any, inputs: Any, labels: Labels, scoring: Scoring, bar: Any, compares: bool
    ) -> None:
        self.train = as_fit(fit, has_weight=labels.weight is not None)
        self.inputs, self.labels, self.scoring, self.bar = inputs, labels, scoring, bar
        self.everyone = np.ones(len(labels.indices), bool)
        self.has_kernel = is_estimator(fit) and takes_kernel(fit)
        self.compares, self.fits = compares, 0
        self.overwrites = self.has_one_estimator = False
        self._first_model: Any = None

    def expect(self, most_fits: int) -> None:
        self.bar.total = most_fits

    def fit(self, mask: np.ndarray) -> Scorer:
        rows, labels = np.flatnonzero(mask), self.labels
        if (classes := len(np.unique(labels.indices[mask & labels.counted]))) < 2:
            left = "one class" if classes else "no class"
            raise TooFewClassesError(
                f"the {len(rows)} rows left to fit on hold {left}, and at least two are needed."
            )
        inputs = take(self.inputs, rows)
        columns = KernelColumns(rows, len(mask)) if self.has_kernel else None
        given = [take(labels.given, rows)]
        if labels.given_weight is not None:
            given.append(take(labels.given_weight, rows))

        before = take_snapshot(self._first_model)
        model = self.train(columns.of(inputs) if columns else inputs, *given)
        self.fits += 1
        if self.fits == 2:
            self._compare_with_first(model, before)
        self._first_model = model if self.fits == 1 else None
        self.bar.update()
        return as_scorer(model, labels.known, columns)

    def score(self, scorer: Scorer, mask: np.ndarray) -> Tensor:
        inputs = self.inputs if mask.all() else take(self.inputs, np.flatnonzero(mask))
        return self.scoring.of(scorer, inputs)

    def cross_fit(
        self, mask: np.ndarray, fold: np.ndarray, score: Callable[[Scorer, np.ndarray], Tensor]
    ) -> Tensor:
        """Every row's ``score`` from a model that was fitted on the mask's rows in other folds."""
        folds = range(count_folds(fold))
        parts = [score(self.fit(mask & (fold != held_out)), fold == held_out) for held_out in folds]
        return torch.cat(parts)[torch.from_numpy(fold.argsort(kind="stable").argsort())]

    def _compare_with_first(self, model: Any, before: Snapshot) -> None:
        """``before`` is of the first model, just before this second one was fitted."""
        after = take_snapshot(self._first_model)
        self.overwrites = before.was_retrained(after)
        self.has_one_estimator = before.shares_an_estimator(take_snapshot(model))
        is_model = isinstance(model, nn.Module) or is_estimator(model)
        if self.compares and is_model and model is self._first_model:
            raise ValueError(f"fit returned the same model twice. {OWN_MODELS}")
        if self.compares and self.overwrites:
            raise ValueError(
                "The second fit changed the scorer of the first, so they train the same model, or "
                f"share a part of one, such as a backbone. {OWN_MODELS}"
            )
        if self.overwrites:
            warn(f"The refit changed the first fit's model, so result.first is None. {OWN_MODELS}")
        elif before.has_other_buffers(after):
            warn(
                "The fits share a module whose buffers they change, as a frozen BatchNorm's "
                "statistics change in training mode. Keep that module in eval mode."
            )
