"""The many-class counterpart of a band: an edge that the top class's confidence must pass."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, require_class_order
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import find_class_dim, flat_scores
from torch_cutoff._rules.band import Edge, as_arrays, register_tuple
from torch_cutoff._rules.confidence import (
    FEATURES,
    OWN,
    FeatureConfidence,
    describe,
    features,
    is_margin,
    top_margin,
    weighed,
)
from torch_cutoff._runtime.tracing import at_least_float32, is_on_host, register_result

RankBy = Callable[[Tensor], Tensor]


class ClassDecision(NamedTuple):
    """What a rule makes of some logits.

    Attributes:
        score: The logits.
        label: The best guess for every row: its top class.
        accepted: Whether the row is answered: its confidence score is above that class's edge,
            and no gate of ``model.remember`` turns it away. False for NaN.
        confidence: The confidence score that rows are ranked by. Higher is surer, and it is not a
            probability.
        edge: Each class's edge, shaped to broadcast against the logits.
    """

    score: Tensor
    label: Tensor
    accepted: Tensor
    confidence: Tensor
    edge: Tensor

    def numpy(self) -> "ClassDecision":
        """Convert it to NumPy arrays, which can index a data frame.

        Returns:
            A ``ClassDecision`` whose fields are arrays.
        """
        return ClassDecision(*as_arrays(self))


class ClassRule(NamedTuple):
    """Answer with a row's top class where its confidence score is above that class's edge.

    Attributes:
        edge: One edge for each class, of shape ``(classes,)``.
        weights: Those of a fitted confidence score. With None, the score is the top class's
            log-odds.
        rank_by: Your own confidence score, as a function of the logits. It is used where there are
            no weights, or all are 0.

    Examples:
        >>> import torch
        >>> ClassRule(torch.ones(3)).decide([[3.0, 0.0, 0.0], [0.0, 1.0, 0.0]]).accepted
        tensor([ True, False])
    """

    edge: Edge
    weights: Tensor | None = None
    rank_by: RankBy | None = None

    def decide(self, logits: Values, *, class_dim: int | None = None) -> ClassDecision:
        """Decide each row of logits.

        Args:
            logits: Of shape ``(n, classes)``, or with more dimensions for images or sequences.
            class_dim: For images or sequences, the dimension that holds the classes. By default it
                is 1.

        Returns:
            A ``ClassDecision``, on the logits' device.
        """
        require_class_order(logits, "logits")
        score, rule = as_floats(logits, "logits"), read_rule(self)
        dim = find_class_dim(score.shape, len(rule.edge), class_dim)
        warn_if_probabilities(score, dim)
        return decide_classes(score, rule, dim)

    def rank(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Score each row without deciding it.

        Args:
            logits: A tensor with the classes along its last dimension.

        Returns:
            Each row's confidence score, and its top class.
        """
        weights, rank_by = self.weights, self.rank_by
        if weights is None:
            margin, top = top_margin(logits)
            return margin if rank_by is None else own_confidence(rank_by, logits, margin), top
        if is_on_host(weights) and not weights.requires_grad and is_margin(weights):
            return top_margin(logits)  # the same, without the features that count for nothing
        weights, (values, top) = weights.to(logits.device), features(logits)
        fitted = weighed(values, top, weights)
        # Weights of 0 stand for the user's function. If that is missing here, abstain.
        own = torch.nan if rank_by is None else own_confidence(rank_by, logits, fitted)
        return torch.where(weights.any(), fitted, own), top


def read_rule(rule: ClassRule) -> ClassRule:
    """The rule as tensors, which a user may have typed as lists."""
    if not isinstance(rule, ClassRule):
        raise TypeError(f"Logits of classes need a ClassRule, got {type(rule).__name__}.")
    require_class_order(rule.edge, "edge")
    edge = as_floats(rule.edge, "edge")
    weights = None if rule.weights is None else as_floats(rule.weights, "weights")
    if edge.ndim != 1:
        raise ValueError(
            f"A ClassRule needs one edge for each class, got shape {tuple(edge.shape)}. "
            "To share one, pass [edge] * classes."
        )
    if weights is not None and weights.shape != (len(edge), FEATURES + 1):
        raise ValueError(
            f"weights must have shape {(len(edge), FEATURES + 1)}, as calibrate gives them, got "
            f"{tuple(weights.shape)}."
        )
    if not (rule.rank_by is None or callable(rule.rank_by)):
        raise TypeError(
            f"A rule's rank_by must be a function, got {rule.rank_by!r}. Leave it out to rank by "
            "the softmax."
        )
    return ClassRule(edge, weights, rule.rank_by)


def decide_classes(
    logits: Tensor, rule: ClassRule, dim: int, ranked: tuple[Tensor, Tensor] | None = None
) -> ClassDecision:
    """Decide checked logits, whose classes lie along ``dim``.

    ``ranked`` is the result of ``rule.rank``, flat or not, for a caller that already has it.
    """
    rows = logits.movedim(dim, -1)
    confidence, label = (part.view(rows.shape[:-1]) for part in ranked or rule.rank(rows))
    edge = rule.edge.to(logits.device)
    accepted = confidence > edge.index_select(0, label.flatten()).view_as(label)
    edge = edge.view(-1, *[1] * (logits.ndim - 1 - dim))
    return ClassDecision(logits, label, accepted, confidence, edge)


def own_confidence(rank_by: RankBy, logits: Tensor, ours: Tensor) -> Tensor:
    """In the dtype of ``ours``, and NaN where that is."""
    rows = at_least_float32(logits).flatten(0, -2)
    confidence = rank_by(rows)
    if not isinstance(confidence, Tensor) or confidence.shape != rows.shape[:1]:
        is_tensor = isinstance(confidence, Tensor)
        got = tuple(confidence.shape) if is_tensor else type(confidence).__name__
        raise ValueError(f"rank_by must map (n, classes) logits to an (n,) tensor, got {got}.")
    return confidence.to(ours.dtype).view_as(ours).masked_fill(ours.isnan(), torch.nan)


register_tuple(ClassDecision)
register_result(ClassRule)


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
