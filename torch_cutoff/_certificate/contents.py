"""All that a certificate needs to decide."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_cutoff._certificate.form import Form
from torch_cutoff._certificate.function import describe
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, confidence_of, rule_with
from torch_cutoff._rules.confidence import Custom, FeatureConfidence, needs_features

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
    match confidence := confidence_of(rule, may_wait=True):
        case FeatureConfidence():
            return with_features(rule.edge, form)
        case Custom(function) if function is not None:
            return Contents(rule_with(rule.edge, confidence), form, describe(function, rule.edge))
    return Contents(rule_with(rule.edge, confidence), form)


def with_features(edge: Tensor, form: Form) -> Contents:
    """The prototypes stay with the model, so these can be printed and monitored, but not decide."""
    return Contents(ClassRule(edge, None, needs_features), form, USES_FEATURES)
