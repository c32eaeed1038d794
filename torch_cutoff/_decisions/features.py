"""Decide with a rule whose confidence also uses the scorer's features."""

from torch import Tensor

from torch_cutoff._decisions.rule import ClassDecision, ClassRule, decide_classes
from torch_cutoff._input.rows import flat_scores
from torch_cutoff._logits.distances import OWN, FeatureConfidence, describe


def decide_with_features(
    logits: Tensor, hidden: Tensor, rule: ClassRule, dim: int
) -> ClassDecision:
    """``hidden`` has a row for each row of the flat logits."""
    edge, weights, function = rule
    assert isinstance(function, FeatureConfidence)
    values, top = describe(flat_scores(logits, dim), hidden, function.prototypes)
    confidence, is_gated = function.of(values, top), function.gates(values.select(0, OWN))
    if weights is None:
        decision = decide_classes(logits, rule, dim, (confidence, top))
    else:  # they lie unread on a device, and the features count only if they are all 0
        decision = decide_classes(logits, ClassRule(edge, weights, lambda _: confidence), dim)
        is_gated = is_gated & ~weights.any().to(is_gated.device)
    accepted = decision.accepted & ~is_gated.view_as(decision.accepted)
    return ClassDecision(logits, decision.label, accepted, decision.confidence, decision.edge)
