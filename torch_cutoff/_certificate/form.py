"""What a certificate holds in order to decide: its rule, and the form of the certified scores.

New scores are lined up with that form, or refused.
"""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._certificate.fingerprint import describe_function
from torch_cutoff._input.arrays import Values, as_floats, as_names, require_class_order
from torch_cutoff._input.columns import (
    Names,
    column_names,
    frame_columns,
    select_columns,
    series_name,
)
from torch_cutoff._input.mistakes import ROUNDED_SUM, are_probabilities, warn_if_probabilities
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.rows import Rows, find_class_dim
from torch_cutoff._input.scorer import as_scores
from torch_cutoff._rules.band import Band, Decision, decide, read_band
from torch_cutoff._rules.class_rule import (
    ClassDecision,
    ClassRule,
    confidence_of,
    decide_classes,
    rule_with,
)
from torch_cutoff._rules.confidence import Custom, FeatureConfidence, needs_features
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._runtime.tracing import at_least_float32, is_readable

# "scores" are of any other scale.
Scale: TypeAlias = Literal["logits", "probabilities", "scores"]
# "rows" have at most a column for each task or class, and "dense" scores have more dimensions. A
# "model" takes all that a SelectiveClassifier does, such as two logits for one task.
Layout: TypeAlias = Literal["rows", "dense", "model"]

ROUNDED_PROBABILITY = 1e-3  # how far outside 0 to 1 one may lie
IMPLAUSIBLE = 1e-9
ESCAPE = "If they are on the same scale after all, use certificate.rule.decide."

USES_FEATURES = {"name": "features", "probe": None, "in_model": True}  # in a function's place


class Form(NamedTuple):
    """Its fields are those of the file. docs/formats.md describes them."""

    scale: Scale = "scores"
    unit_share: float | None = None  # of two classes' scores, how many lay between 0 and 1
    layout: Layout = "rows"
    class_dim: int | None = None
    classes: Names = None
    columns: Names = None
    answers: bool = False  # the scores say how sure answers are
    codes: Names = None
    label_columns: Names = None

    @property
    def task_names(self) -> tuple[tuple[Any, ...], ...]:
        """With several tasks, each list of names that their columns are known by."""
        return tuple(dict.fromkeys(filter(None, (self.label_columns, self.classes, self.columns))))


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
        if isinstance(self.rule, Band) and self.rule.lower.numel() > 1:
            return Naming(None, self.form.codes, self.form.task_names, unknown_label)
        return Naming(self.form.classes, self.form.codes, (), unknown_label)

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
            return Contents(
                rule_with(rule.edge, confidence), form, describe_function(function, rule.edge)
            )
    return Contents(rule_with(rule.edge, confidence), form)


def with_features(edge: Tensor, form: Form) -> Contents:
    """The prototypes stay with the model, so these can be printed and monitored, but not decide."""
    return Contents(ClassRule(edge, None, needs_features), form, USES_FEATURES)


def scale_of(rows: Rows | RankedRows) -> dict[str, Any]:
    """The ``scale`` and ``unit_share`` of the scores that were calibrated."""
    if isinstance(rows, RankedRows):
        return {"scale": "logits" if rows.are_logits else "scores"}
    scores = rows.scores if rows.weight is None else rows.scores[rows.weight > 0]
    within = int(_is_within_unit(scores).sum())
    if within == scores.numel():
        return {"scale": "probabilities"}
    scale = "logits" if scores.min() < 0 else "scores"
    return {"scale": scale, "unit_share": (within + 1) / (scores.numel() + 2)}


def scale_of_classes(rows: Tensor) -> Scale:
    """Of ``(n, classes)``. Probabilities may add up to less than 1, as a few tokens' do."""
    return "probabilities" if _may_be_probabilities(rows, 1) and rows.any() else "logits"


def as_logarithms(probabilities: Tensor) -> Tensor:
    return at_least_float32(probabilities).log()


def decide_by_rule(rule: ClassRule, form: Form, given: Any, class_dim: int | None) -> ClassDecision:
    classes = len(rule.edge)
    scores = as_floats(_lined_up(given, form, classes, has_classes=True), "scores")
    dim = find_class_dim(scores.shape, classes, class_dim)
    if form.scale == "scores":
        warn_if_probabilities(scores, dim)
    return decide_classes(_checked_logits(scores, dim, form), rule, dim)


def decide_by_band(band: Band, form: Form, given: Any, class_dim: int | None) -> Decision:
    tasks = band.lower.numel()
    scores = as_floats(_lined_up(given, form, tasks, has_classes=False), "scores")
    if form.layout == "model" and scores.ndim > 1:
        scores, dim = as_scores(scores, tasks, class_dim)
        if dim is not None and scores.ndim > 2:
            return _decide_dense_tasks(band, _checked_scores(scores, form), dim)
    elif class_dim not in (None, form.class_dim):
        warn_of_unused("class_dim", "there is one score for each row and task")
    elif tasks == 1 and form.layout == "rows" and scores.shape[1:].numel() > 1:
        raise ValueError(
            f"This certificate is for one score in each row, got shape {tuple(scores.shape)}. "
            "Pass the same column, or difference of two logits, as it was made from."
        )
    return band.decide(_checked_scores(scores, form))


def _decide_dense_tasks(band: Band, scores: Tensor, dim: int) -> Decision:
    edges = torch.stack(read_band(band, scores)).view(2, -1, *[1] * (scores.ndim - 1 - dim))
    return decide(scores, Band(*edges), is_bounded=False)


def _checked_scores(scores: Tensor, form: Form) -> Tensor:
    """Two classes' scores, unless they are on another scale than the certified ones."""
    if not is_readable(scores):
        return scores
    known = scores[~scores.isnan()]
    are_within = bool(_is_within_unit(known).all())
    if form.scale == "probabilities" and not are_within:
        raise ValueError(
            "This certificate is for probabilities, got scores from "
            f"{known.min():.3g} to {known.max():.3g}. For logits, pass their sigmoid. {ESCAPE}"
        )
    if form.unit_share is not None and are_within:
        too_many = math.log(IMPLAUSIBLE) / math.log(form.unit_share)
        if known.unique().numel() > too_many:
            raise ValueError(
                f"This certificate is for {form.scale} of a wider range, got {known.numel()} that "
                f"all lie between 0 and 1, as probabilities do. Pass the same kind. {ESCAPE}"
            )
    return scores


def _checked_logits(scores: Tensor, dim: int, form: Form) -> Tensor:
    """Many classes' scores as logits, unless they are on another scale than the certified ones."""
    if form.scale == "probabilities":
        if is_readable(scores) and not _may_be_probabilities(scores, dim):
            raise ValueError(
                "This certificate is for probabilities, got rows that hold a negative number or "
                "add up to more than 1. For logits, pass their softmax."
            )
        return as_logarithms(scores)
    if form.scale == "logits" and is_readable(scores) and are_probabilities(scores, dim):
        raise ValueError(
            "This certificate is for logits, got probabilities: none is negative, and each row "
            "adds up to 1. Pass the logits, or the probabilities' logarithm."
        )
    return scores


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


def _is_within_unit(scores: Tensor) -> Tensor:
    return (scores >= -ROUNDED_PROBABILITY) & (scores <= 1 + ROUNDED_PROBABILITY)


def _may_be_probabilities(rows: Tensor, dim: int) -> bool:
    """Rows of NaN are no evidence either way."""
    sums = rows.sum(dim, dtype=torch.float32)
    return not ((rows < 0).any() or (sums > 1 + ROUNDED_SUM).any())
