"""From scores and labels to a certificate."""

from typing import Any, NamedTuple, Unpack

from torch import Tensor

from torch_cutoff._calibration.calibrators import (
    AnswerCalibrator,
    Calibrator,
    ClassCalibrator,
    Options,
    TaskCalibrator,
    calibrate_arrays,
)
from torch_cutoff._calibration.found import Found
from torch_cutoff._calibration.ranked_rows import Ranking
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.form import (
    Form,
    Layout,
    as_logarithms,
    contents_of,
    survey_of,
    with_scale,
)
from torch_cutoff._certificate.record import make_record
from torch_cutoff._input.arrays import Values, as_floats, as_names, require_same_order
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
from torch_cutoff._input.labels import NEEDS_CLASSES, read_unknown
from torch_cutoff._input.naming import (
    Naming,
    name_classes,
    name_positive_class,
    name_two_classes,
    read_marks,
    require_labels_or_marks,
)
from torch_cutoff._input.rows import Rows, read_class_dim
from torch_cutoff._input.scales import Scale, read_scale, take_survey
from torch_cutoff._input.targets import (
    SampleTargets,
    read_target,
    require_one_population,
    spell_out_targets,
    with_seed,
)
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._runtime.notices import warn_of_unused


class Given(NamedTuple):
    scores: Any  # as they came, perhaps with names
    values: Tensor
    labels: Any
    weight: Any
    classes: Any
    pos_label: Any
    options: Options


class Reading(NamedTuple):
    """What the arguments turned out to be: numbers in the columns' order, and their form."""

    calibrator: Calibrator[Any]
    scores: Tensor
    labels: Values
    weight: Values | None
    form: Form


@spell_out_targets
def certify(
    scores: Values,
    labels: Values | None = None,
    *,
    correct: Values | None = None,
    confidence: float | None = 0.95,
    scale: Scale | None = None,
    classes: Any = None,
    weight: Values | None = None,
    groups: Any = None,
    by: Any = None,
    pos_label: Any = None,
    rank_by: Ranking = "fitted",
    per_class: bool = False,
    class_dim: int | None = None,
    unknown_label: Any = None,
    seed: int | None = None,
    rule: Band | ClassRule | None = None,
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
        scale: What the scores are: ``"logits"``, ``"probabilities"``, or ``"scores"`` of any other
            kind. By default it is inferred from all these rows, and printed. The rule for
            probabilities of classes is on their logarithms.
        classes: The names of the classes or tasks, in the columns' order, or as a dict like
            ``id2label``. By default a data frame's columns. With one score, the negative class and
            then the positive one.
        weight: How many rows each row counts for. A weight of 0 leaves a row out. With a
            ``confidence``, every weight must be 0 or 1.
        groups: An identifier for each row, where rows belong together, as a patient's samples do.
            With a ``confidence``, the groups are then the independent units. Each image or sequence
            of a dense input is a group, unless this is False.
        by: Each row's subgroup, such as its site or age group. Each gets its own edges, and the
            promise holds in all of them at once. One that cannot be certified abstains, with a
            warning. ``decide`` then needs ``by`` too.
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
        rule: A ``Band`` or ``ClassRule`` that was fixed before these rows were seen. It is tested
            as it is, and no other is searched for.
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
    require_same_order(
        scores=scores, labels=labels, correct=correct, weight=weight, groups=groups, by=by
    )
    require_one_population(goal, by)
    options = Options(
        rank_by, per_class, read_unknown(unknown_label), scale=read_scale(scale), rule=rule
    )
    require_labels_or_marks(labels, correct)
    given = Given(scores, as_floats(scores, "scores"), labels, weight, classes, pos_label, options)
    require_distinct(column_names(scores), "The columns of scores")
    if correct is not None:
        reading = _read_answers(given, correct)
    elif has_class_dimension(given.values.shape, _shape_of(labels)):
        reading = _read_classes(given, class_dim)
    elif unknown_label is not None:
        raise ValueError(NEEDS_CLASSES)
    elif given.values.ndim == 2 and given.values.shape[1] > 1:
        reading = _read_tasks(given)
    else:
        reading = _read_one_task(given)
    calibrator, values, numbers, weight, form = reading
    found = calibrate_arrays(calibrator, values, numbers, goal, weight, groups, class_dim, by)
    if isinstance(found.band, Band):  # the scale of classes had to be known beforehand
        assert isinstance(found.rows, Rows)
        form = with_scale(form, scale, survey_of(found.rows), has_classes=False)
    return certificate_of(found, form, groups)


def certificate_of(found: Found, form: Form, groups: Any) -> Certificate:
    return Certificate(make_record(found, are_named(groups)), contents_of(found.band, form))


def _read_answers(given: Given, correct: Values) -> Reading:
    scores, values, _, weight, classes, pos_label, options = given
    if classes is not None or pos_label is not None:
        raise ValueError("classes and pos_label name labels, and correct= has none.")
    if options.unknown is not None:
        raise ValueError("correct= takes no unknown_label. Mark those answers as not correct.")
    form = Form(columns=_score_columns(scores), answers=True)
    return Reading(AnswerCalibrator(options), values, read_marks(correct, weight), weight, form)


def _read_classes(given: Given, class_dim: int | None) -> Reading:
    scores, values, labels, weight, classes, pos_label, options = given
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
    flat, _, counts = read_hard_classes(values, labels, weight, None, class_dim, unknown)
    form = _named(Form(class_dim=class_dim, columns=columns), naming)
    form = with_scale(form, options.scale, take_survey(flat, True), has_classes=True)
    logits = values
    if form.scale == "probabilities":
        _require_some_chance(flat, counts)
        logits = as_logarithms(values)
    calibrator = ClassCalibrator(options._replace(unknown=unknown, names=form.classes))
    return Reading(calibrator, logits, labels, weight, form)


def _read_tasks(given: Given) -> Reading:
    scores, values, labels, weight, classes, pos_label, options = given
    names = names_of_columns(classes, values.shape[1], column_names(scores, labels))
    form = Form(classes=names, columns=_score_columns(scores))
    known = Naming(tasks=form.task_names)
    labels, weight = known.lined_up(labels), known.lined_up(weight)
    naming = name_positive_class(labels, weight, pos_label)
    label_columns = None if column_names(labels) in form.task_names else column_names(labels)
    form = form._replace(codes=naming.codes, label_columns=label_columns)
    calibrator = TaskCalibrator(options._replace(names=names))
    return Reading(calibrator, values, naming.read(labels, weight)[0], weight, form)


def _read_one_task(given: Given) -> Reading:
    scores, values, labels, weight, classes, pos_label, options = given
    naming = name_two_classes(
        labels, weight, read_names(classes, 2), pos_label, lambda: values > values.median()
    )
    layout: Layout = "dense" if values.ndim > 2 else "rows"
    form = _named(Form(layout=layout, columns=_score_columns(scores)), naming)
    return Reading(TaskCalibrator(options), values, naming.read(labels, weight)[0], weight, form)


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
