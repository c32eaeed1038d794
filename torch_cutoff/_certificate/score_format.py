"""What a certificate holds in order to decide: its rule, and the form of the certified scores.

New scores are lined up with that form, or refused.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_cutoff._certificate.fingerprint import describe_function
from torch_cutoff._input.arrays import Values, as_floats, as_names, require_class_order
from torch_cutoff._input.columns import (
    Names,
    column_names,
    frame_columns,
    select_columns,
    series_name,
)
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.rows import Rows, find_class_dim
from torch_cutoff._input.scales import (
    Doubt,
    Scale,
    Survey,
    find_doubt,
    find_extremes,
    settle_scale,
    take_survey,
)
from torch_cutoff._input.scorer import as_scores
from torch_cutoff._rules.band import Band, find_task_dim
from torch_cutoff._rules.class_rule import ClassRule, confidence_of, count_columns, rule_with
from torch_cutoff._rules.confidence import Custom, FeatureConfidence, needs_features
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._runtime.tracing import at_least_float32, is_readable

# "rows" have at most a column for each task or class, and "dense" scores have more dimensions. A
# "model" takes all that a SelectiveClassifier does, such as two logits for one task.
Layout: TypeAlias = Literal["rows", "dense", "model"]

ROUNDED_PROBABILITY = 0.01  # how far outside 0 to 1 one may lie
FAR_FROM_UNIT = 0.5  # and scores of classes that were not said to be probabilities, but lay there
REMEDIES = {
    "logits": "Pass the logits; of classes, their probabilities' logarithm serves too.",
    "probabilities": "For logits, pass their sigmoid or softmax, as when certifying.",
    "scores": "Make them as you did when certifying.",
}
ESCAPE = "If they are on the same scale after all, use certificate.rule.decide"

USES_FEATURES = {"name": "features", "probe": None, "in_model": True}  # in a function's place


class Form(NamedTuple):
    """Its fields are those of the file. docs/formats.md describes them."""

    scale: Scale = "scores"
    unit_share: float | None = None  # older certificates have this in place of a survey
    layout: Layout = "rows"
    class_dim: int | None = None
    classes: Names = None
    columns: Names = None
    answers: bool = False  # the scores say how sure answers are
    codes: Names = None
    label_columns: Names = None
    is_told: bool = False  # whether the user gave the scale
    survey: Survey | None = None

    @property
    def task_names(self) -> tuple[tuple[Any, ...], ...]:
        """With several tasks, each list of names that their columns are known by."""
        return tuple(dict.fromkeys(filter(None, (self.label_columns, self.classes, self.columns))))

    def naming(self, has_tasks: bool, unknown_label: Any) -> Naming:
        if has_tasks:
            return Naming(None, self.codes, self.task_names, unknown_label)
        return Naming(self.classes, self.codes, (), unknown_label)


class Contents(NamedTuple):
    rule: Band | ClassRule
    form: Form
    function: dict[str, Any] | None = None  # how to recognise the user's own confidence

    @property
    def missing_function(self) -> str | None:
        """Its name, if the rule needs one and has none."""
        if self.function is None or getattr(self.rule, "rank_by", None) is not None:
            return None
        return self.function["name"]

    @property
    def uses_features(self) -> bool:
        return self.function == USES_FEATURES

    def naming(self, unknown_label: Any) -> Naming:
        has_tasks = isinstance(self.rule, Band) and self.rule.lower.numel() > 1
        return self.form.naming(has_tasks, unknown_label)

    def copy_of_rule(self) -> Band | ClassRule:
        parts = (part.clone() if isinstance(part, Tensor) else part for part in self.rule)
        return type(self.rule)._make(parts)


def contents_of(rule: Band | ClassRule, form: Form) -> Contents:
    """With a rule that holds only the confidence that it uses, unlike a layer's."""
    if isinstance(rule, Band):
        return Contents(rule, form)
    match confidence := confidence_of(rule, may_wait=True):
        case FeatureConfidence():
            return with_features(rule.edge, form)
        case Custom(function) if function is not None:
            described = describe_function(function, rule.edge)
            return Contents(rule_with(rule.edge, confidence), form, described)
    return Contents(rule_with(rule.edge, confidence), form)


def with_features(edge: Tensor, form: Form) -> Contents:
    """The prototypes stay with the model, so these can be printed and monitored, but not decide."""
    return Contents(ClassRule(edge, None, needs_features), form, USES_FEATURES)


def read_form(fields: Mapping[str, Any]) -> Form:
    """From those of a file or a record, where tuples have become lists."""
    given = dict(fields)
    for key in ("classes", "columns", "codes", "label_columns"):
        given[key] = None if given.get(key) is None else tuple(given[key])
    if given.get("survey") is not None:
        survey = Survey(*given["survey"])
        given["survey"] = survey._replace(lookalikes=tuple(survey.lookalikes))
    return Form(**given)


def survey_of(rows: Rows) -> Survey:
    return take_survey(torch.atleast_2d(rows.scores).T, has_classes=False)


def with_scale(form: Form, told: Scale | None, survey: Survey, has_classes: bool) -> Form:
    """With the scale of the calibration rows, and what a later batch is tested against."""
    scale = settle_scale(told, survey, has_classes)
    return form._replace(scale=scale, is_told=told is not None, survey=survey)


def as_logarithms(probabilities: Tensor) -> Tensor:
    return at_least_float32(probabilities).log()


def read_scores(
    contents: Contents, given: Any, class_dim: int | None, has_subgroups: bool
) -> tuple[Tensor, int | None]:
    """New scores in the certified order, and the dimension of their classes or tasks, if any."""
    rule, form, _ = contents
    columns, has_classes = count_columns(rule), isinstance(rule, ClassRule)
    scores = as_floats(_lined_up(given, form, columns, has_classes), "scores")
    class_dim = form.class_dim if class_dim is None else class_dim
    if has_classes:
        return scores, find_class_dim(scores.shape, columns, class_dim)
    if form.layout == "model" and scores.ndim > 1:
        return as_scores(scores, columns, class_dim)
    if class_dim not in (None, form.class_dim):
        warn_of_unused("class_dim", "there is one score for each row and task")
    if columns == 1 and form.layout == "rows" and scores.shape[1:].numel() > 1:
        raise ValueError(
            f"This certificate is for one score in each row, got shape {tuple(scores.shape)}. "
            "Pass the same column, or difference of two logits, as it was made from."
        )
    if columns > 1 and has_subgroups:  # released programs may decide dense scores by those
        return scores, find_class_dim(scores.shape, columns, None)
    return scores, find_task_dim(scores, columns)


def check_scale(contents: Contents, rows: int, scores: Tensor, dim: int | None) -> str | None:
    """Refuse scores that are surely on another scale. If they only may be, return a warning.

    ``rows`` is the number that were certified.
    """
    rule, form, _ = contents
    if not is_readable(scores) or not scores.numel():
        return None
    has_classes = isinstance(rule, ClassRule)
    survey = form.survey or _assumed_survey(form, rows, has_classes)
    if dim is None:
        scores, dim = scores.reshape(-1, 1), 1
    batch = find_extremes(scores, dim, has_classes)
    doubt = find_doubt(batch, survey, form.scale, has_classes)
    margin = _margin_of_unit(form, has_classes)
    if (batch.low < -margin).any() or (batch.high > 1 + margin).any():
        doubt = Doubt(True, "hold a score outside 0 to 1")
    if doubt is None:
        return None
    finding = f"This certificate is for {describe_scale(form)}, got rows that {doubt.reason}."
    if doubt.is_certain:
        on = " on their logarithm" if has_classes and form.scale == "probabilities" else ""
        raise ValueError(f"{finding} {REMEDIES[form.scale]} {ESCAPE}{on}.")
    return f"{finding} That may be chance, but on another scale the promise is void."


def describe_scale(form: Form) -> str:
    if form.scale != "scores":
        return form.scale
    is_unit = form.survey is not None and form.survey.is_within_unit
    return "scores between 0 and 1, such as probabilities" if is_unit else "scores of a wider range"


def _margin_of_unit(form: Form, has_classes: bool) -> float:
    """How far outside 0 to 1 a score of this scale can lie at all."""
    if form.scale == "probabilities":
        return ROUNDED_PROBABILITY
    are_like_sigmoids = has_classes and form.scale == "scores" and form.survey and not form.is_told
    return FAR_FROM_UNIT if are_like_sigmoids else math.inf


def _assumed_survey(form: Form, rows: int, has_classes: bool) -> Survey:
    """For a certificate that has none: the widest range, and the lookalikes that its form tells."""
    lookalikes = (rows, rows, rows)
    if has_classes and form.scale == "logits":
        lookalikes = (rows, rows // 100, 0)
    elif form.unit_share is not None:
        lookalikes = (int(form.unit_share * rows), 0, 0)
    return Survey(rows, -math.inf, math.inf, 1.0, lookalikes)


def _lined_up(scores: Any, form: Form, columns: int, has_classes: bool) -> Values:
    """A data frame's columns in the certified order. Scores without names go by position."""
    wanted = form.columns or (form.classes if columns > 1 else None)
    if wanted is None:
        if columns > 1:
            require_class_order(scores, "scores")
        return scores
    given, selected = column_names(scores), select_columns(scores, wanted)
    if given is None and selected is None:
        name = series_name(scores) if columns == 1 else None
        if name not in (None, *wanted):
            raise ValueError(
                f"This certificate is for the column {wanted[0]!r}, got {name!r}. Pass that "
                "column, or .to_numpy() if this is the same score."
            )
        return scores
    if selected is None or (has_classes and len(frame_columns(scores)) > len(wanted)):
        raise ValueError(
            f"This certificate needs the columns {list(wanted)[:12]}, once each, got "
            f"{frame_columns(scores)[:12]}. Rename them, or pass .to_numpy() to go by position."
        )
    return selected if columns > 1 else as_names(selected)[:, 0]
