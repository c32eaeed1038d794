"""From scores and labels to a certificate."""

from typing import Any, Unpack

import numpy as np
from torch import Tensor

from torch_cutoff._calibration.answers import find_sure_answers
from torch_cutoff._calibration.arrays import Options, find_band, find_rule
from torch_cutoff._calibration.found import Found
from torch_cutoff._calibration.ranked_rows import Ranking
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.contents import contents_of
from torch_cutoff._certificate.form import Form, Layout, as_logarithms, scale_of, scale_of_classes
from torch_cutoff._certificate.naming import as_indices, read_names, require_distinct, two_names
from torch_cutoff._certificate.record import make_record
from torch_cutoff._input.arrays import Values, as_floats, require_same_order
from torch_cutoff._input.classes import has_class_dimension, read_hard_classes
from torch_cutoff._input.columns import column_names, series_name
from torch_cutoff._input.dense import read_class_dim
from torch_cutoff._input.groups import are_named
from torch_cutoff._input.labels import name_positive
from torch_cutoff._input.targets import SampleTargets, Target, read_target, spell_out_targets
from torch_cutoff._runtime.notices import warn_of_unused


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
    **target: Unpack[SampleTargets],
) -> Certificate:
    """Choose which rows to abstain on, and keep that rule together with its promise.

    It takes the targets and options of ``calibrate``, and finds the same rule.

    Args:
        scores: Of held-out rows: one score for each row and task, or the logits or the
            probabilities of the classes. With ``correct``, a sureness that rises with certainty.
        labels: Each row's class, as an index or a name.
        correct: In place of ``labels``, whether each generated answer was right. A decision's
            ``accepted`` then means "give this answer", and ``risk`` is the share of the given
            answers that are wrong.
        confidence: The probability that the target holds on new rows. With None, it holds on these
            rows only, and may be one that cannot be certified, such as ``coverage``.
        classes: The names of the classes or tasks, in the columns' order, or as a dict like
            ``id2label``. By default a data frame's columns. With one score, the negative class
            and then the positive one.

    Returns:
        A ``Certificate``, which can ``decide``, ``save`` and be printed.

    Raises:
        UncertifiableError: If the rows cannot certify the target at that ``confidence``.

    Examples:
        >>> certificate = certify(range(100), correct=[n > 20 for n in range(100)], risk=0.05)
        >>> certificate.decide([10, 90]).accepted
        tensor([False,  True])
    """
    goal = read_target({**target, "confidence": confidence})
    require_same_order(scores=scores, labels=labels, correct=correct, weight=weight, groups=groups)
    options = Options(weight, groups, rank_by, per_class, class_dim)
    if (labels is None) == (correct is None):
        raise TypeError("Pass either labels, or for generated answers correct=, but not both.")
    if correct is None:
        return certificate_of(*_find(scores, labels, goal, options, classes, pos_label), groups)
    if classes is not None or pos_label is not None:
        raise ValueError(
            "classes and pos_label name labels, and correct= has none. Leave them out."
        )
    found = find_sure_answers(as_floats(scores, "scores"), correct, goal, options)
    return certificate_of(found, _one_score_form(scores, found)._replace(answers=True), groups)


def _find(
    scores: Any, labels: Any, target: Target, options: Options, classes: Any, pos_label: Any
) -> tuple[Found, Form]:
    values = as_floats(scores, "scores")
    require_distinct(column_names(scores), "The columns of scores")
    if has_class_dimension(values.shape, np.shape(labels)):
        return _find_for_classes(scores, values, labels, target, options, classes, pos_label)

    tasks = values.shape[1] if values.ndim == 2 else 1
    if tasks > 1:
        names = read_names(classes, tasks) or column_names(scores, labels)
        _require_classes_in_order(names, column_names(scores, labels))
        labels = name_positive(labels, pos_label)
    else:
        given = read_names(classes, 2)
        names = two_names(labels, pos_label, given)
        if given is not None:
            labels, pos_label = as_indices(labels, given), None if names == given else 0
        labels = name_positive(labels, pos_label)
    found = find_band(values, labels, target, options, names if tasks > 1 else None)
    layout: Layout = "dense" if values.ndim > 2 else "rows"
    return found, _one_score_form(scores, found)._replace(classes=names, layout=layout)


def certificate_of(found: Found, form: Form, groups: Any) -> Certificate:
    return Certificate(make_record(found, are_named(groups)), contents_of(found.band, form))


def _find_for_classes(
    scores: Any,
    values: Tensor,
    labels: Any,
    target: Target,
    options: Options,
    classes: Any,
    pos_label: Any,
) -> tuple[Found, Form]:
    count, columns = (
        values.shape[read_class_dim(options.class_dim, values.ndim)],
        column_names(scores),
    )
    names = read_names(classes, count) or columns
    _require_classes_in_order(names, columns)
    if names is None:
        names = two_names(labels, pos_label, None) if count == 2 else None
        labels = labels if pos_label is None else name_positive(labels, pos_label)
        labels = as_indices(labels, None)
    else:
        if pos_label is not None:
            warn_of_unused("pos_label", "the columns have names, and no target tells them apart")
        labels = as_indices(labels, names)
    flat, _, _ = read_hard_classes(values, labels, options.weight, None, options.class_dim)
    scale = scale_of_classes(flat)
    logits = as_logarithms(values) if scale == "probabilities" else values
    form = Form(scale, class_dim=options.class_dim, classes=names, columns=columns)
    return find_rule(logits, labels, target, options, names), form


def _one_score_form(scores: Any, found: Found) -> Form:
    name = series_name(scores)
    columns = column_names(scores) if name is None else (name,)
    return Form(**scale_of(found.rows), columns=columns)


def _require_classes_in_order(names: Any, columns: Any) -> None:
    if columns is not None and names != columns and set(names) == set(columns):
        raise ValueError(
            "classes lists the frame's columns in another order. Leave out classes, or pass "
            "frame[classes]."
        )
