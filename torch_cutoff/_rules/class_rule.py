"""The many-class counterpart of a band: an edge that the top class's confidence must pass."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, note_order, require_class_order
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import find_class_dim
from torch_cutoff._rules.band import Band, Edge, as_arrays, moved_edges, register_tuple
from torch_cutoff._rules.confidence import (
    FEATURES,
    Confidence,
    Custom,
    Fitted,
    Margin,
    RankBy,
    Ranked,
    Unread,
    decode,
    margin_weights,
    read_meaning,
)
from torch_cutoff._runtime.tracing import is_on_host, is_readable, register_result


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
        decision = decide_classes(score, rule, dim, hidden=None)
        note_order(decision.accepted, logits)
        return decision

    def rank(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """Score each row without deciding it.

        Args:
            logits: A tensor with the classes along its last dimension.

        Returns:
            Each row's confidence score, and its top class.
        """
        confidence, top, _ = confidence_of(self).rank(logits, None)
        return confidence, top


def count_columns(rule: Band | ClassRule) -> int:
    """How many tasks or classes it has."""
    return rule[0].numel()


def confidence_of(rule: ClassRule, may_wait: bool = False) -> Confidence:
    """What the rule ranks by. Weights on a device are read only if it may wait for them."""
    _, weights, function = rule
    if weights is None:
        return decode(None, None, function)
    # Weights that are being learned must stay in the graph, whatever they hold.
    may_read = (
        is_readable(weights) if may_wait else is_on_host(weights) and not weights.requires_grad
    )
    return decode(weights, read_meaning(weights) if may_read else None, function)


def rule_with(edge: Tensor, confidence: Confidence) -> ClassRule:
    """The reverse: a rule that holds only what this confidence needs."""
    if isinstance(confidence, Margin):
        return ClassRule(edge)
    if isinstance(confidence, Fitted):
        return ClassRule(edge, confidence.weights)
    if isinstance(confidence, Unread):
        return ClassRule(edge, confidence.weights, rule_with(edge, confidence.otherwise).rank_by)
    function = confidence.function if isinstance(confidence, Custom) else confidence
    return ClassRule(edge, None, function)


def stored_weights(rule: ClassRule) -> Tensor:
    """Weights that stand for the rule's confidence, as a layer stores them."""
    if rule.weights is not None:
        return rule.weights
    weights = margin_weights(len(rule.edge), "cpu")
    return weights if rule.rank_by is None else torch.zeros_like(weights)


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
    logits: Tensor, rule: ClassRule, dim: int, hidden: Tensor | None
) -> ClassDecision:
    """Decide checked logits with classes along ``dim``, perhaps with the scorer's features."""
    ranked = confidence_of(rule).rank(logits.movedim(dim, -1), hidden)
    return decide_ranked(logits, rule.edge, dim, ranked)


def decide_ranked(logits: Tensor, edge: Tensor, dim: int, ranked: Ranked) -> ClassDecision:
    """The same for ranked rows, flat or not. With subgroups, ``edge`` has each item's edges."""
    confidence, label, is_gated = ranked
    if edge.device != logits.device:  # it is the upper edge of a band, and rounds up
        edge = moved_edges(edge.expand(2, *edge.shape), logits.device).select(0, 1)
    positions = [size for place, size in enumerate(logits.shape) if place != dim]
    confidence, label = confidence.view(positions), label.view(positions)
    if edge.ndim == 1:
        to_pass = edge.index_select(0, label.flatten()).view_as(label)
        edge = edge.view(-1, *[1] * (logits.ndim - 1 - dim))
    else:
        to_pass = edge.expand_as(logits).gather(dim, label.unsqueeze(dim)).squeeze(dim)
    accepted = confidence > to_pass
    if is_gated is not None:
        accepted = accepted & is_gated.logical_not()
    return ClassDecision(logits, label, accepted, confidence, edge)


register_tuple(ClassDecision)
register_result(ClassRule)
