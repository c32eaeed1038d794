"""The one way from scores to a decision, for a certificate, a model and every adapter."""

from typing import Any

from torch import Tensor

from torch_cutoff._rules.band import Band, decide
from torch_cutoff._rules.class_rule import ClassRule, decide_classes
from torch_cutoff._rules.decisions import AnyDecision
from torch_cutoff._rules.edge_table import EdgeTable


def decide_scores(
    rule: Band | ClassRule,
    scores: Tensor,
    dim: int | None,
    table: EdgeTable | None = None,
    by: Any = None,
    hidden: Tensor | None = None,
    is_bounded: bool = False,
) -> AnyDecision:
    """Decide checked scores, whose classes or tasks lie along ``dim``. A band is on their device.

    With a ``table``, each item takes the edges of its subgroup in ``by``, in place of the rule's.
    ``hidden`` holds the scorer's features, for a confidence score that needs them.
    """
    edges = None if table is None else table.look_up(by, scores, dim)
    if isinstance(rule, ClassRule):
        assert dim is not None
        rule = rule if edges is None else rule._replace(edge=edges[1])
        return decide_classes(scores, rule, dim, hidden)
    if edges is not None:
        return decide(scores, Band(edges[0], edges[1]), is_bounded=False)
    if dim is not None and scores.ndim > 2:
        # Edges broadcast against the scores, and so tell the loss what their dimensions mean.
        shape = (-1, *[1] * (scores.ndim - 1 - dim))
        rule = Band(rule.lower.view(shape), rule.upper.view(shape))
    return decide(scores, rule, is_bounded)
