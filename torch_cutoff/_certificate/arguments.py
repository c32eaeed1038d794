"""Tell what the arguments of ``certify`` are: answers, classes, tasks or one score."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_cutoff._calibration.calibrators import Options
from torch_cutoff._certificate.score_format import Form, Layout, as_logarithms, with_scale
from torch_cutoff._input.arrays import Values, as_names
from torch_cutoff._input.class_rows import has_class_dimension, read_hard_classes
from torch_cutoff._input.columns import (
    Names,
    column_names,
    names_of_columns,
    read_names,
    require_distinct,
    series_name,
)
from torch_cutoff._input.labels import NEEDS_CLASSES
from torch_cutoff._input.naming import (
    Naming,
    name_classes,
    name_positive_class,
    name_two_classes,
    read_marks,
    require_labels_or_marks,
)
from torch_cutoff._input.rows import flat_scores, read_class_dim
from torch_cutoff._input.scales import take_survey
from torch_cutoff._runtime.notices import warn_of_unused


class Arguments(NamedTuple):
    scores: Any  # as they came, perhaps with names
    values: Tensor
    labels: Any
    classes: Any
    options: Options
    weight: Any = None
    pos_label: Any = None
    is_pool: bool = False  # so rows without a label are still part of the sample


class CalibrationInput(NamedTuple):
    """What the arguments turned out to be: numbers in the columns' order, and their form."""

    options: Options
    scores: Tensor
    labels: Values
    weight: Values | None
    form: Form


def read_arguments(
    given: Arguments, correct: Values | None, class_dim: int | None
) -> CalibrationInput:
    require_labels_or_marks(given.labels, correct)
    require_distinct(column_names(given.scores), "The columns of scores")
    if correct is not None:
        return _read_answers(given, correct)
    if has_class_dimension(given.values.shape, _shape_of(given.labels)):
        return _read_classes(given, class_dim)
    if given.options.unknown is not None:
        raise ValueError(NEEDS_CLASSES)
    if given.values.ndim == 2 and given.values.shape[1] > 1:
        return _read_tasks(given)
    return _read_one_task(given)


def _read_answers(given: Arguments, correct: Values) -> CalibrationInput:
    scores, values, _, classes, options, weight, pos_label, _ = given
    if classes is not None or pos_label is not None:
        raise ValueError("classes and pos_label name labels, and correct= has none.")
    if options.unknown is not None:
        raise ValueError("correct= takes no unknown_label. Mark those answers as not correct.")
    form = Form(columns=_score_columns(scores), answers=True)
    options = options._replace(kind="answers")
    return CalibrationInput(options, values, read_marks(correct, weight), weight, form)


def _read_classes(given: Arguments, class_dim: int | None) -> CalibrationInput:
    scores, values, labels, classes, options, weight, pos_label, _ = given
    dim, columns = read_class_dim(class_dim, values.ndim), column_names(scores)
    names = names_of_columns(classes, values.shape[dim], columns)
    unknown_label = options.unknown and options.unknown.label
    if pos_label is None or names is not None:
        naming = name_classes(labels, weight, names, unknown_label, lambda: values.argmax(dim))
        if pos_label is not None:
            warn_of_unused("pos_label", "the columns have names, and no target tells them apart")
    else:
        if values.shape[dim] != 2:
            raise ValueError(
                f"pos_label tells two classes apart, but the logits have {values.shape[dim]}. "
                "Name them all with classes=."
            )
        codes = name_positive_class(labels, weight, pos_label, unknown_label).codes
        naming = Naming(codes, unknown_label=unknown_label)
    labels, unknown = naming.read(labels, weight)
    if given.is_pool:
        flat, counts = flat_scores(values, dim), None
    else:
        flat, _, counts = read_hard_classes(values, labels, weight, None, class_dim, unknown)
    form = _named(Form(class_dim=class_dim, columns=columns), naming)
    form = with_scale(form, options.scale, take_survey(flat, True), has_classes=True)
    logits = values
    if form.scale == "probabilities":
        _require_some_chance(flat, counts)
        logits = as_logarithms(values)
    options = options._replace(kind="classes", unknown=unknown, names=form.classes)
    return CalibrationInput(options, logits, labels, weight, form)


def _read_tasks(given: Arguments) -> CalibrationInput:
    scores, values, labels, classes, options, weight, pos_label, _ = given
    names = names_of_columns(classes, values.shape[1], column_names(scores, labels))
    form = Form(classes=names, columns=_score_columns(scores))
    known = Naming(tasks=form.task_names)
    labels, weight = known.lined_up(labels), known.lined_up(weight)
    naming = name_positive_class(labels, weight, pos_label)
    label_columns = None if column_names(labels) in form.task_names else column_names(labels)
    form = form._replace(codes=naming.codes, label_columns=label_columns)
    options = options._replace(names=names)
    return CalibrationInput(options, values, naming.read(labels, weight)[0], weight, form)


def _read_one_task(given: Arguments) -> CalibrationInput:
    scores, values, labels, classes, options, weight, pos_label, _ = given
    names = read_names(classes, 2)
    naming = name_two_classes(labels, weight, names, pos_label, lambda: values > values.median())
    layout: Layout = "dense" if values.ndim > 2 else "rows"
    form = _named(Form(layout=layout, columns=_score_columns(scores)), naming)
    return CalibrationInput(options, values, naming.read(labels, weight)[0], weight, form)


def _named(form: Form, naming: Naming) -> Form:
    """A class that no row had, and that nothing else named, leaves both without names."""
    if naming.classes is not None and None in naming.classes:
        return form._replace(codes=naming.classes)
    return form._replace(classes=naming.classes, codes=naming.codes)


def _require_some_chance(probabilities: Tensor, weight: Tensor | None) -> None:
    is_empty = probabilities.amax(1) == 0
    if (is_empty if weight is None else is_empty & (weight > 0)).any():
        raise ValueError(
            "Some rows give every class a probability of 0, which has no logarithm. Pass them "
            'unrounded, or with scale="scores".'
        )


def _shape_of(labels: Any) -> tuple[int, ...]:
    return tuple(labels.shape if isinstance(labels, Tensor) else as_names(labels).shape)


def _score_columns(scores: Any) -> Names:
    name = series_name(scores)
    return column_names(scores) if name is None else (name,)
