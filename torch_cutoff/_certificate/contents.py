"""All that a certificate needs to decide."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_cutoff._certificate.form import Form
from torch_cutoff._certificate.function import describe
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.confidence import FeatureConfidence, is_margin, needs_features

USES_FEATURES = {"name": "features", "probe": None, "in_model": True}  # in a function's place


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

    def copy_of_rule(self) -> Band | ClassRule:
        parts = (part.clone() if isinstance(part, Tensor) else part for part in self.rule)
        return type(self.rule)._make(parts)


def contents_of(rule: Band | ClassRule, form: Form) -> Contents:
    """With a rule that holds only the confidence that it uses, unlike a layer's."""
    if isinstance(rule, Band):
        return Contents(rule, form)
    edge, weights, rank_by = rule
    if isinstance(rank_by, FeatureConfidence):
        return with_features(edge, form)
    if weights is not None and weights.any():
        return Contents(ClassRule(edge, None if is_margin(weights) else weights), form)
    function = None if rank_by is None else describe(rank_by, edge)
    return Contents(ClassRule(edge, None, rank_by), form, function)


def with_features(edge: Tensor, form: Form) -> Contents:
    """The prototypes stay with the model, so these can be printed and monitored, but not decide."""
    return Contents(ClassRule(edge, None, needs_features), form, USES_FEATURES)
