"""From scores and labels to a certificate."""

from typing import Any, NamedTuple, Unpack

import numpy as np
from torch import Tensor

from torch_cutoff._calibration.calibrators import (
    AnswerCalibrator,
    Calibrator,
    ClassCalibrator,
    Found,
    Options,
    TaskCalibrator,
    calibrate_arrays,
)
from torch_cutoff._calibration.ranked_rows import Ranking
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.form import (
    Form,
    Layout,
    as_logarithms,
    contents_of,
    scale_of,
    scale_of_classes,
)
from torch_cutoff._certificate.record import make_record
from torch_cutoff._input.arrays import Values, as_floats, require_same_order
from torch_cutoff._input.class_rows import has_class_dimension, read_hard_classes
from torch_cutoff._input.columns import (
    Names,
    column_names,
    names_of_columns,
    read_names,
    require_distinct,
    series_name,
)
from torch_cutoff._input.groups import are_named
from torch_cutoff._input.labels import (
    NEEDS_CLASSES,
    as_indices,
    as_indices_or_unknown,
    name_positive,
    number_labels,
    read_unknown,
    two_names,
)
from torch_cutoff._input.rows import read_class_dim
from torch_cutoff._input.targets import SampleTargets, read_target, spell_out_targets, with_seed
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.notices import warn_of_unused


class Given(NamedTuple):
    scores: Any  # as they came, perhaps with names
    values: Tensor
    labels: Any
    classes: Any
    pos_label: Any
    options: Options


class Reading(NamedTuple):
    """What the arguments turned out to be: scores and labels as numbers, and their form."""

    calibrator: Calibrator[Any]
    scores: Tensor
    labels: Values
    form: Form


@spell_out_targets
def certify(
    scores: Values,
    labels: Values | None = None,
    *,
    correct: Values | None = None,
    confidence: float | None = 0.95,
    classes: Any = None,
    weight: Values | None = None,
    groups: Any = None,
    pos_label: Any = None,
    rank_by: Ranking = "fitted",
    per_class: bool = False,
    class_dim: int | None = None,
    unknown_label: Any = None,
    seed: int | None = None,
    **target: Unpack[SampleTargets],
) -> Certificate:
    """Choose which rows to abstain on, and keep that rule together with its promise.

    It takes the targets and options of ``calibrate``, and finds the same rule.

    Args:
        scores: The scores of held-out rows: one for each row and task, or the logits or the
            probabilities of the classes. With ``correct``, any number that rises with how sure an
            answer is.
        labels: Each row's class, as an index or a name.
        correct: In place of ``labels``, whether each generated answer was right. A decision's
            ``accepted`` then means "give this answer", and ``risk`` is the share of the given
            answers that are wrong.
        confidence: The confidence level: the probability that the target holds on new rows. With
            None, it holds on these rows only, and may be one that cannot be certified, such as
            ``coverage``.
        classes: The names of the classes or tasks, in the columns' order, or as a dict like
            ``id2label``. By default a data frame's columns. With one score, the negative class and
            then the positive one.
        weight: How many rows each row counts for. A weight of 0 leaves a row out. With a
            ``confidence``, every weight must be 0 or 1.
        groups: An identifier for each row, where rows belong together, as a patient's samples do.
            With a ``confidence``, the groups are then the independent units. Each image or sequence
            of a dense input is a group, unless this is False.
        pos_label: The positive one of two named classes.
        rank_by: With many classes, the confidence score. ``"fitted"`` learns one from these rows
            where that clearly helps, and ``"softmax"`` keeps the order of the top softmax. It may
            also be your own function from ``(n, classes)`` logits to ``(n,)``.
        per_class: With many classes and ``gamma`` or ``error_rate``, whether each class gets an
            edge of its own. ``ppv`` always gives it one, and the other targets refuse this.
        class_dim: For images or sequences, the dimension that holds the classes. By default it is
            1.
        unknown_label: With scores of classes, the label of rows that belong to none of them, such
            as -1 or ``"other"``. Any answer on such a row is wrong.
        seed: With a ``confidence``, it draws any rows that are set aside. Choose it at random,
            and only once, and the guarantee is exact. By default a hash of the rows draws them.
        **target: One target, such as ``risk=0.05``. ``calibrate`` lists them.

    Returns:
        A ``Certificate``, which can ``decide``, ``save`` and be printed.

    Raises:
        UncertifiableError: If the rows cannot certify the target at that ``confidence``.

    Examples:
        >>> certificate = certify(range(100), correct=[n > 20 for n in range(100)], risk=0.05)
        >>> certificate.decide([10, 90]).accepted
        tensor([False,  True])
    """
    goal = with_seed(read_target({**target, "confidence": confidence}), seed)
    require_same_order(scores=scores, labels=labels, correct=correct, weight=weight, groups=groups)
    options = Options(rank_by, per_class, read_unknown(unknown_label))
    if (labels is None) == (correct is None):
        raise TypeError("Pass either labels, or for generated answers correct=, but not both.")
    given = Given(scores, as_floats(scores, "scores"), labels, classes, pos_label, options)
    require_distinct(column_names(scores), "The columns of scores")
    if correct is not None:
        reading = _read_answers(given, correct)
    elif has_class_dimension(given.values.shape, np.shape(given.labels)):
        reading = _read_classes(given, weight, class_dim)
    elif unknown_label is not None:
        raise ValueError(NEEDS_CLASSES)
    elif given.values.ndim == 2 and given.values.shape[1] > 1:
        reading = _read_tasks(given)
    else:
        reading = _read_one_task(given)
    calibrator, values, numbers, form = reading
    found = calibrate_arrays(calibrator, values, numbers, goal, weight, groups, class_dim)
    if isinstance(found.band, Band):  # the scale of logits had to be known beforehand
        form = form._replace(**scale_of(found.rows))
    return certificate_of(found, form, groups)


def certificate_of(found: Found, form: Form, groups: Any) -> Certificate:
    return Certificate(make_record(found, are_named(groups)), contents_of(found.band, form))


def _read_answers(given: Given, correct: Values) -> Reading:
    scores, values, _, classes, pos_label, options = given
    if classes is not None or pos_label is not None:
        raise ValueError("classes and pos_label name labels, and correct= has none.")
    if options.unknown is not None:
        raise ValueError("correct= takes no unknown_label. Mark those answers as not correct.")
    form = Form(columns=_score_columns(scores), answers=True)
    return Reading(AnswerCalibrator(options), values, correct, form)


def _read_classes(given: Given, weight: Values | None, class_dim: int | None) -> Reading:
    scores, values, labels, classes, pos_label, options = given
    count = values.shape[read_class_dim(class_dim, values.ndim)]
    columns = column_names(scores)
    names = names_of_columns(classes, count, columns)
    if pos_label is None or names is not None:
        labels, unknown = as_indices_or_unknown(labels, names, options.unknown)
        if pos_label is not None:
            warn_of_unused("pos_label", "the columns have names, and no target tells them apart")
    else:
        unknown_label = options.unknown and options.unknown.label
        names = two_names(labels, pos_label, None, unknown_label)
        labels, unknown = number_labels(labels, pos_label, unknown_label)
    flat, _, _ = read_hard_classes(values, labels, weight, None, class_dim, unknown)
    scale = scale_of_classes(flat)
    logits = as_logarithms(values) if scale == "probabilities" else values
    form = Form(scale, class_dim=class_dim, classes=names, columns=columns)
    calibrator = ClassCalibrator(options._replace(unknown=unknown, names=names))
    return Reading(calibrator, logits, labels, form)


def _read_tasks(given: Given) -> Reading:
    scores, values, labels, classes, pos_label, options = given
    names = names_of_columns(classes, values.shape[1], column_names(scores, labels))
    form = Form(classes=names, columns=_score_columns(scores))
    calibrator = TaskCalibrator(options._replace(names=names))
    return Reading(calibrator, values, name_positive(labels, pos_label), form)


def _read_one_task(given: Given) -> Reading:
    scores, values, labels, classes, pos_label, options = given
    listed = read_names(classes, 2)
    names = two_names(labels, pos_label, listed)
    if listed is not None:
        labels = as_indices(labels, listed)
        pos_label = None if names == listed else 0  # the class that was listed first
    layout: Layout = "dense" if values.ndim > 2 else "rows"
    form = Form(layout=layout, classes=names, columns=_score_columns(scores))
    return Reading(TaskCalibrator(options), values, name_positive(labels, pos_label), form)


def _score_columns(scores: Any) -> Names:
    name = series_name(scores)
    return column_names(scores) if name is None else (name,)
