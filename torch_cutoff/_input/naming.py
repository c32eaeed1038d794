"""The one reader of labels: names, a positive class, and the columns of a frame become numbers.

What labels mean is learned once, from all the rows that are certified. The certificate keeps that
``Naming``, and every later batch is read by it.
"""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_names, as_tensor
from torch_cutoff._input.columns import (
    MISSING,
    Names,
    column_names,
    frame_columns,
    plain_name,
    select_columns,
)
from torch_cutoff._input.labels import IGNORE, Unknown, read_unknown
from torch_cutoff._runtime.notices import warn

UNKNOWN_CODE = IGNORE - 1  # for an unknown label that is text, or that is a class's index
Guesses = Callable[[], Tensor]  # each row's likeliest class, by its scores


class Naming(NamedTuple):
    """What labels mean.

    Attributes:
        classes: The classes' names, in order. With one score, the negative and then the positive.
        codes: The label of each class, where it is not simply its name or, for a name that is
            text, its index.
        tasks: With several, each list of names that their columns are known by.
        unknown_label: That of the rows which belong to none of the classes.
    """

    classes: Names = None
    codes: Names = None
    tasks: tuple[tuple[Any, ...], ...] = ()
    unknown_label: Any = None

    @property
    def positive(self) -> Any:
        """The name of the second of two classes, if they have names."""
        names = self.classes or self.codes
        return names[1] if names and len(names) == 2 else None

    def numbers(self) -> dict[Any, int]:
        """The class of each number. It is empty if numbers are the classes' indices."""
        by_name, by_code = (
            {label: index for index, label in enumerate(labels or ()) if _is_number(label)}
            for labels in (self.classes, self.codes)
        )
        found = by_code if by_name.keys() & by_code.keys() else by_name | by_code
        return {} if all(code == index for code, index in found.items()) else found

    def lined_up(self, frame: Any) -> Any:
        """A frame's columns in the tasks' order. Others than the tasks' own go by position."""
        if not (self.tasks and frame_columns(frame)):
            return frame
        for names in self.tasks:
            if (selected := select_columns(frame, names)) is not None:
                return selected
        given = column_names(frame) or ()
        for names in self.tasks:
            known, pairs = set(names), zip(given, names, strict=False)
            if any(column in known and column != name for column, name in pairs):
                raise ValueError(
                    f"Expected a column for each of the tasks {list(names)[:12]}, got "
                    f"{list(given)[:12]}. Rename them, or pass .to_numpy() to go by position."
                )
        return frame

    def read(self, labels: Any, weight: Any = None) -> tuple[Values, Unknown | None]:
        """Labels as class indices, in the tasks' order. ``weight`` must be in that order already.

        A row with a weight of 0 may have any label, or none.
        """
        labels, numbers, unknown = self.lined_up(labels), self.numbers(), self.unknown()
        if holds_numbers(labels) and (not numbers or self._says_positive(labels)):
            return labels, unknown

        given = as_names(labels)
        counts = _counted(given, weight)
        values = given[counts].tolist()
        index = self._index_of(set(values), unknown)
        is_whole = all(number % 1 == 0 for number in index.values())
        indices = np.full(given.shape, IGNORE, np.int64 if is_whole else np.float64)
        indices[counts] = np.fromiter(map(index.get, values), indices.dtype, len(values))
        return indices, unknown

    def require_clear_numbers(self, labels: Any, weight: Any, guesses: Tensor) -> None:
        """For an audit. Classes that were certified as "1", "10", "2" leave open what 2 means."""
        spelled = None if self.codes else spelled_numbers(self.classes)
        if spelled is None or not holds_numbers(labels) or as_names(labels).dtype == bool:
            return
        present = labels_present(labels, weight) - {self.unknown_label}
        if present and present <= set(spelled):
            _require_indices(labels, guesses, spelled, least_lead=0)

    def unknown(self) -> Unknown | None:
        """The unknown label, and the number that ``read`` gives its rows."""
        unknown, names = read_unknown(self.unknown_label), self.classes or self.codes
        if unknown is None or names is None:
            return unknown
        if unknown.label in names:
            raise ValueError(
                f"unknown_label={unknown.label!r} is one of the classes. Give unknown rows a label "
                "of their own."
            )
        keeps_its_number = _is_number(unknown.label) and not self.numbers()
        return unknown if keeps_its_number else unknown._replace(code=UNKNOWN_CODE)

    def _says_positive(self, labels: Any) -> bool:
        """Whether these are bools, where numbers were certified that do not have 1 for positive."""
        if not self.codes or isinstance(self.codes[0], bool) or as_names(labels).dtype != bool:
            return False
        if self.numbers() == {1: 0, 0: 1}:
            warn(
                "True is read as positive here, although the label 0 was positive when certifying. "
                "If these bools are those labels, pass them as integers."
            )
        return len(self.codes) == 2

    def _index_of(self, labels: set[Any], unknown: Unknown | None) -> dict[Any, Any]:
        table: dict[Any, Any] = {str(IGNORE): IGNORE}  # as an array of text holds it
        for names in (self.classes, self.codes):
            table |= {name: i for i, name in enumerate(names or ()) if isinstance(name, str)}
        has_names = len(table) > 1
        special = {IGNORE: IGNORE} | ({} if unknown is None else {unknown.label: unknown.code})
        table |= {str(label): code for label, code in special.items() if str(label) not in table}
        table |= self.numbers() | special

        strangers = {label for label in labels if label is None or plain_name(label) not in table}
        _require_none_missing(strangers)
        repeated = {name for name, times in Counter(self.classes or ()).items() if times > 1}
        if unclear := repeated & set(map(plain_name, labels - strangers)):
            raise ValueError(f"Several classes are called {unclear.pop()!r}. Pass their indices.")
        are_indices = not self.numbers() and all(map(_is_number, strangers))
        if strangers and not are_indices:
            raise self._refusal(sorted(map(str, strangers)), has_names)
        return {label: table.get(plain_name(label), label) for label in labels}

    def _refusal(self, strangers: list[str], has_names: bool) -> Exception:
        if not (has_names or self.classes or self.numbers()):
            return TypeError(
                f"labels holds names such as {strangers[0]!r}, but the rule names no classes. Pass "
                "classes= when you certify, in the columns' order, or pass each row's index: of "
                "two classes, numpy.asarray(labels) == positive_name."
            )
        known = self.codes if self.numbers() and self.codes else self.classes or self.codes
        return ValueError(
            f"labels holds {strangers[:6]}, which are not among the certificate's classes "
            f"{list(known or ())[:12]}. If those rows belong to none of them, give them one label "
            "and name it as unknown_label=, so that any answer on them counts as wrong."
        )


def name_classes(
    labels: Any, weight: Any, classes: Names, unknown_label: Any, guesses: Guesses
) -> Naming:
    """Learn whether labels that are numbers are these classes' names, or their indices."""
    naming = Naming(classes, unknown_label=unknown_label)
    spelled = spelled_numbers(classes)
    if classes is None or not (naming.numbers() or spelled):
        return naming
    present, indices = labels_present(labels, weight) - {unknown_label}, range(len(classes))
    if not (present and all(map(_is_number, present))):
        return naming
    if spelled is None:
        return naming if present <= set(classes) else naming._replace(codes=tuple(indices))
    if present <= set(spelled):
        if not present <= set(indices):
            return naming._replace(codes=spelled)
        _require_indices(labels, guesses(), spelled, least_lead=1)
    are_bools = all(isinstance(label, bool) for label in present)
    return naming if are_bools else naming._replace(codes=tuple(indices))


def _require_indices(labels: Any, guesses: Any, spelled: tuple[int, ...], least_lead: int) -> None:
    """Names such as "0", "1", "10", "2" leave open what the label 2 means.

    Released programs pass indices, and go on with a warning where the scores bear that out: read
    as indices, at least ``least_lead`` more rows must be right than read as names.
    """
    labels, guesses = as_names(labels).ravel(), as_names(guesses).ravel().astype(int)
    if labels.shape != guesses.shape:
        return  # which is refused later, as a matter of shapes
    place = next(index for index, number in enumerate(spelled) if number != index)
    doubt = (
        f"The label {place} could be an index, and mean the class {str(spelled[place])!r}, or the "
        "name of a class."
    )
    remedy = "Pass the labels as text, or put the columns in their numbers' order."
    if np.sum(guesses == labels) < np.sum(np.array(spelled)[guesses] == labels) + least_lead:
        raise ValueError(f"{doubt} {remedy}")
    warn(f"{doubt} It is read as an index, which fits the scores. {remedy}")


def name_two_classes(
    labels: Any, weight: Any, listed: Names, pos_label: Any, guesses: Guesses
) -> Naming:
    """For one score. Labels that are indices count in the order in which ``listed`` has them."""
    if listed is None:
        return Naming(name_positive_class(labels, weight, pos_label).codes)
    naming = name_classes(labels, weight, listed, None, guesses)
    if pos_label is None or plain_name(pos_label) == listed[1]:
        return naming
    if plain_name(pos_label) != listed[0]:
        raise ValueError(f"pos_label must be one of the classes {listed}, got {pos_label!r}.")
    codes, present = naming.codes, labels_present(labels, weight)
    if codes is None and not present <= set(listed):
        codes = (False, True) if all(isinstance(label, bool) for label in present) else (0, 1)
    return Naming(listed[::-1], codes and codes[::-1])


def name_positive_class(
    labels: Any, weight: Any, pos_label: Any, unknown_label: Any = None
) -> Naming:
    """The other class is whichever other label there is."""
    if pos_label is None:
        _require_no_two_names(labels, weight)
        return Naming(unknown_label=unknown_label)
    positive, unknown = plain_name(pos_label), read_unknown(unknown_label)
    if unknown is not None and unknown.label == positive:
        raise ValueError(f"pos_label and unknown_label must differ, got {pos_label!r} for both.")
    present = labels_present(labels, weight) - ({unknown.label} if unknown else set())
    _require_none_missing(present)
    if len(present) > 2 or positive not in present:
        raise ValueError(
            f"pos_label must be one of two classes, got {pos_label!r} for labels such as "
            f"{sorted(present, key=str)[:6]}."
        )
    # As the labels have it: True and 1 are equal, but do not read alike.
    positive = next(label for label in present if label == positive)
    negative = next(iter(present - {positive}), None)
    return Naming(codes=(negative, positive), unknown_label=unknown_label)


def number_labels(
    labels: Any, pos_label: Any, unknown_label: Any, weight: Any = None
) -> tuple[Values, Unknown | None]:
    """For a call that keeps no names, and so learns and reads them at once."""
    naming = name_positive_class(labels, weight, pos_label, unknown_label)
    if pos_label is None and _texts(labels, weight):
        return labels, read_unknown(unknown_label)  # the reader of numbers has the remedy
    numbers, unknown = naming.read(labels, weight)
    if pos_label is not None and np.isin(as_names(numbers), (0, 1)).all():
        return as_names(numbers) == 1, unknown  # which cannot pass for two of many classes
    return numbers, unknown


def name_positive(labels: Values, pos_label: Any) -> Values:
    """Labels of two named classes as bools. Without a ``pos_label`` they stay as they are."""
    numbers, _ = number_labels(labels, pos_label, None)
    return labels if pos_label is None else numbers


def read_marks(correct: Any, weight: Any) -> Values:
    """Whether each answer was right."""
    numbers = correct if _texts(correct, weight) else Naming().read(correct, weight)[0]
    marks = as_tensor(numbers, "correct")
    if strays := labels_present(marks, weight) - {0, 1}:
        raise ValueError(
            f"correct must be True or False, or {IGNORE} for an answer that was not graded, got "
            f"values such as {list(strays)[:6]}. Turn a partial credit into a pass or a fail."
        )
    return marks


def with_blanks_ignored(column: Any) -> Any:
    """For a column that is still being filled in, where a missing value means no label yet."""
    if isinstance(column, Tensor):
        return column.masked_fill(column.isnan(), IGNORE) if column.is_floating_point() else column
    if column is None or (given := as_names(column)).dtype.kind not in "fO":
        return column
    is_blank = np.isnan(given) if given.dtype.kind == "f" else np.vectorize(_is_missing, "?")(given)
    return np.where(is_blank, IGNORE, given)


def require_labels_or_marks(labels: Any, correct: Any) -> None:
    if (labels is None) == (correct is None):
        raise TypeError("Pass either labels, or for generated answers correct=, but not both.")


def labels_present(labels: Any, weight: Any) -> set[Any]:
    """The distinct labels of the rows that count."""
    given = as_names(labels)
    values = given[_counted(given, weight)]
    distinct = set((values if values.dtype == object else np.unique(values)).tolist())
    names = {None if label is None else plain_name(label) for label in distinct}
    return names - {IGNORE, str(IGNORE)}


def holds_numbers(labels: Any) -> bool:
    return isinstance(labels, Tensor) or as_names(labels).dtype.kind in "biufc"


def _texts(labels: Any, weight: Any) -> set[str]:
    if holds_numbers(labels):
        return set()
    present = labels_present(labels, weight)
    return {label for label in present if isinstance(label, str) and not _is_missing(label)}


def _require_no_two_names(labels: Any, weight: Any) -> None:
    if 0 < len(names := _texts(labels, weight)) <= 2:
        raise TypeError(
            f"labels must be numbers, got names such as {min(names)!r}. Say which class is "
            "positive with pos_label=."
        )


def _require_none_missing(labels: set[Any]) -> None:
    if any(map(_is_missing, labels)):
        raise ValueError("labels has missing values. Drop those rows, or weigh them 0.")


def _counted(labels: np.ndarray, weight: Any) -> np.ndarray:
    """The mask of the labels whose weight is not 0. A weight of another shape is refused later."""
    if weight is not None:
        counts = as_names(as_tensor(weight, "weight") != 0)
        if counts.size == labels.size:
            return counts.reshape(labels.shape)
        if labels.ndim > 1 and counts.size == len(labels):  # one for all of a row's labels
            return np.broadcast_to(counts.reshape(-1, *[1] * (labels.ndim - 1)), labels.shape)
    return np.ones(labels.shape, bool)


def spelled_numbers(classes: Names) -> tuple[int, ...] | None:
    """The whole numbers that the names spell, if all do, and not each its own index."""
    if not classes or not all(isinstance(n, str) and re.fullmatch("-?[0-9]+", n) for n in classes):
        return None
    numbers = tuple(map(int, classes))
    is_clear = len(set(numbers)) == len(numbers) and numbers != tuple(range(len(numbers)))
    return numbers if is_clear else None


def _is_number(label: Any) -> bool:
    return isinstance(plain_name(label), int | float)


def _is_missing(label: Any) -> bool:
    return label is None or str(label) in MISSING
