"""Read the labels of decided rows, as their certificate read its own."""

from typing import Any, NamedTuple

from torch_cutoff._certificate.certificate import Certificate, parts_of
from torch_cutoff._input.arrays import Values, noted_order, require_same_order
from torch_cutoff._input.columns import Names, column_names, plain_name
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.naming import (
    Naming,
    labels_present,
    number_labels,
    read_marks,
    require_labels_or_marks,
)
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, count_columns
from torch_cutoff._rules.decisions import AnyDecision, noted_naming
from torch_cutoff._runtime.notices import warn

NOT_ANSWERS = (
    "correct= is for the decisions of a certificate that was made with correct=. Pass these rows' "
    "labels."
)


class Truth(NamedTuple):
    """Labels as numbers. They and the weights are in the order of the decision's columns."""

    labels: Values
    weight: Values | None
    unknown: Unknown | None
    classes: Names = None
    tasks: Names = None


def read_truth(
    decision: AnyDecision,
    labels: Any,
    weight: Any,
    naming: Naming | None,
    *,
    correct: Any = None,
    pos_label: Any = None,
    unknown_label: Any = None,
) -> Truth:
    """``naming`` is that of a certificate which the user passed, if any."""
    require_labels_or_marks(labels, correct)
    scores = noted_order(decision.accepted)
    require_same_order(scores=scores, labels=labels, correct=correct, weight=weight)
    if correct is not None:
        _require_answers(decision, pos_label, unknown_label)
        return Truth(read_marks(correct, weight), weight, None, classes=("wrong", "right"))

    known = noted_naming(decision) if naming is None else naming
    labels, weight = known.lined_up(labels), known.lined_up(weight)
    tasks = column_names(labels) or next(iter(known.tasks), None)
    if naming is None:
        naming = _untold(known, labels, weight, pos_label, unknown_label)
    elif pos_label is not None and plain_name(pos_label) != _positive_of(naming):
        raise ValueError(
            f"The certificate's positive class is {_positive_of(naming)!r}, got "
            f"pos_label={pos_label!r}. Leave it out."
        )
    if naming is None:
        numbers, unknown = number_labels(labels, pos_label, unknown_label, weight)
    else:
        naming = naming if unknown_label is None else naming._replace(unknown_label=unknown_label)
        naming.require_clear_numbers(labels, weight, decision.label)
        numbers, unknown = naming.read(labels, weight)
    return Truth(numbers, weight, unknown, known.classes, tasks)


def naming_for(certificate: Certificate, decision: AnyDecision, has_marks: bool) -> Naming:
    """That of a certificate which could have made this decision."""
    if not isinstance(certificate, Certificate):
        raise TypeError(f"certificate must be a Certificate, got {type(certificate).__name__}.")
    record, contents = parts_of(certificate)
    has_classes = isinstance(decision, ClassDecision)
    edge = decision.edge if isinstance(decision, ClassDecision) else decision.band.lower
    fits = edge.numel() % count_columns(contents.rule) == 0  # replicas each add their edges
    if has_classes != isinstance(contents.rule, ClassRule) or not fits:
        raise ValueError("The certificate is for other classes or tasks than this decision's.")
    if has_marks and not contents.form.answers:
        raise ValueError(NOT_ANSWERS)
    return contents.naming(record.unknown_label)


def told_or_plain(naming: Naming | None, decision: AnyDecision) -> Naming | None:
    """For a caller that takes no ``pos_label``, and so must not be advised to pass one."""
    return Naming() if naming is None and noted_naming(decision) == Naming() else naming


def _untold(
    noted: Naming, labels: Any, weight: Any, pos_label: Any, unknown_label: Any
) -> Naming | None:
    """The naming that came with a decision, for labels that cannot be read without it.

    Released programs pass class indices, or a ``pos_label``, whatever was certified. Those keep
    their meaning, and the result is then None.
    """
    if noted._replace(tasks=()) == Naming():
        return None
    needs_a_look = noted.numbers() or noted.unknown_label is not None or pos_label is not None
    if not needs_a_look:
        return noted
    present = labels_present(labels, weight)
    if noted.unknown_label not in present:
        noted = noted._replace(unknown_label=None)
    if pos_label is not None:
        needs_names = noted.positive not in present or noted.unknown_label is not None
        return noted if needs_names and plain_name(pos_label) == noted.positive else None

    present -= {unknown_label, noted.unknown_label}
    count, numbers = len(noted.classes or noted.codes or ()), noted.numbers()
    are_indices = present <= set(range(count)) or (count == 2 and present <= {-1, 1})
    if not (numbers and are_indices):
        return noted
    is_bool = all(isinstance(label, bool) for label in present)
    if not is_bool and present <= numbers.keys() and any(numbers[n] != n for n in present):
        warn(
            "These labels are read as class indices, but the certificate that made this decision "
            "reads the same numbers as other classes. To read them as it does, pass it too."
        )
    return noted._replace(classes=None, codes=None)


def _positive_of(naming: Naming) -> Any:
    return 1 if naming.positive is None else naming.positive


def _require_answers(decision: AnyDecision, pos_label: Any, unknown_label: Any) -> None:
    if isinstance(decision, ClassDecision) or decision.band.lower.isfinite().any():
        raise ValueError(NOT_ANSWERS)
    if pos_label is not None or unknown_label is not None:
        raise ValueError("pos_label and unknown_label name labels, and correct= has none.")
