"""A rule for each subgroup. They share one confidence score, and differ in their edges.

A certificate's record lists them, each as its ``name`` and its ``rule``, which is None if it could
not be certified. The certificate's own rule then abstains on every row, so that any code which is
not told the subgroups does too.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.columns import plain_name
from torch_cutoff._input.groups import names_of_items
from torch_cutoff._rules.band import Band, Decision, decide, moved_edges
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule, decide_classes
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_exporting

Subgroups: TypeAlias = Sequence[Mapping[str, Any]]


def shut(rule: Band | ClassRule) -> Band | ClassRule:
    """One of the same kind that abstains on every row."""
    far = torch.full_like(rule[0], math.inf)
    return Band(-far, far) if isinstance(rule, Band) else rule._replace(edge=far)


def write_edges(edges: Tensor) -> Any:
    """Exactly, for JSON, which has no infinite numbers."""
    if edges.ndim:
        return [write_edges(edge) for edge in edges.cpu()]
    return str(edges.item()) if edges.isinf() else edges.item()


def write_own_rule(rule: Band | ClassRule) -> dict[str, Any]:
    if isinstance(rule, Band):
        return {"lower": write_edges(rule.lower), "upper": write_edges(rule.upper)}
    is_shared = bool((rule.edge == rule.edge[0]).all())
    return {"edge": write_edges(rule.edge[0] if is_shared else rule.edge)}


def read_own_rule(own: Mapping[str, Any], common: Band | ClassRule) -> Band | ClassRule:
    lower, upper = _as_tensor(_edges_of(own, common[0].numel())).view(2, *common[0].shape)
    return Band(lower, upper) if isinstance(common, Band) else common._replace(edge=upper)


def decide_tasks_by(scores: Tensor, dim: int | None, subgroups: Subgroups, by: Any) -> Decision:
    """``dim`` holds the tasks, if there are several."""
    return decide(scores, Band(*_edges_by_item(scores, dim, subgroups, by)), is_bounded=False)


def decide_classes_by(
    logits: Tensor, rule: ClassRule, dim: int, subgroups: Subgroups, by: Any, hidden: Tensor | None
) -> ClassDecision:
    """``rule`` gives the confidence score, and any gate."""
    _, edges = _edges_by_item(logits, dim, subgroups, by)
    no_edge = torch.full_like(rule.edge, -math.inf)
    out = decide_classes(logits, rule._replace(edge=no_edge), dim, hidden)
    own_edge = edges.expand_as(logits).gather(dim, out.label.unsqueeze(dim)).squeeze(dim)
    return out._replace(accepted=out.accepted & (out.confidence > own_edge), edge=edges)


def _edges_by_item(scores: Tensor, dim: int | None, subgroups: Subgroups, by: Any) -> Tensor:
    """The stacked edges of each item's subgroup, shaped to broadcast against the scores."""
    if is_exporting() or torch.jit.is_tracing():
        raise ValueError(
            "An exported program cannot look up subgroups. Export the scorer alone, and decide its "
            "scores with the saved certificate."
        )
    items, columns = len(torch.atleast_1d(scores)), 1 if dim is None else scores.shape[dim]
    rules = {own["name"]: own["rule"] for own in subgroups}
    names, codes = names_of_items(by, items, rules)
    if unseen := [plain_name(name) for name in names if name not in rules]:
        warn(
            f"The subgroup(s) {unseen[:12]} were never seen in certifying, so their rows abstain. "
            f"The certificate knows {list(rules)[:12]}."
        )
    table = np.array([_edges_of(rules.get(name), columns) for name in names]).reshape(
        -1, 2, columns
    )
    edges = moved_edges(_as_tensor(table).movedim(1, 0), scores.device)
    shape = [items, *[1] * (scores.ndim - 1)][: scores.ndim]
    if dim is not None:
        shape[dim] = columns
    return edges.index_select(1, torch.from_numpy(codes).to(scores.device)).view(2, *shape)


def _edges_of(own: Mapping[str, Any] | None, columns: int) -> np.ndarray:
    """``(2, columns)``. A rule for classes is a band with no lower edge."""
    own = own or {}
    edges = own.get("lower", -math.inf), own.get("upper", own.get("edge", math.inf))
    return np.stack([np.broadcast_to(np.array(edge, float), columns) for edge in edges])


def _as_tensor(edges: np.ndarray) -> Tensor:
    """In float32 if that holds them exactly, as it does the edges of most scores."""
    wide = torch.from_numpy(edges)
    return wide.float() if (wide.float() == wide).all() else wide
