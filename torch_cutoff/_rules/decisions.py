"""Read a decision and its labels as rows."""

from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_cutoff._input.arrays import Values
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.rows import flat_like, flatten
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision

AnyDecision: TypeAlias = Decision | ClassDecision

# A decision's fields are fixed, so what its certificate knows is filed under its mask.
_namings = WeakIdKeyDictionary()


def note_naming(decision: AnyDecision, naming: Naming) -> None:
    if not torch.compiler.is_compiling():
        _namings[decision.accepted] = naming


def noted_naming(decision: AnyDecision) -> Naming:
    """That of the certificate which made this very decision, if one did."""
    return Naming() if torch.compiler.is_compiling() else _namings.get(decision.accepted, Naming())


def as_decision(given: Any, trains_band: bool = False) -> AnyDecision:
    """Some frameworks hand a decision back as a plain tuple."""
    if isinstance(given, (Decision, ClassDecision)):  # torch 2.9 cannot compile a union here
        if not isinstance(given.score, Tensor):
            raise TypeError("decision must hold tensors: pass it without calling .numpy().")
        return given
    if type(given) is tuple and len(given) == 4 and isinstance(given[3], Band):
        if trains_band and given[0].requires_grad:
            raise ValueError(
                "The decision came back as a plain tuple, as from a reentrant checkpoint, which "
                "drops the band's gradient. Pass use_reentrant=False, or checkpoint the scorer."
            )
        return Decision(*given)
    if type(given) is tuple and len(given) == 5 and all(isinstance(p, Tensor) for p in given):
        return ClassDecision(*given)
    raise TypeError(
        f"decision must be a Decision, got {type(given).__name__}. Pass the output of a "
        "SelectiveClassifier, or band.decide(scores). A loss also takes a tensor of logits."
    )


def flat_band_rows(
    decision: Decision, labels: Values, weight: Values | None
) -> tuple[Decision, Values, Values | None]:
    """The decision, labels and weights with one row for each position."""
    if not is_dense(decision):
        return decision, labels, weight
    score, edge = decision.score, decision.band.lower
    dim = column_dim(score, edge)
    if dim is not None and edge.ndim < score.ndim and len(edge) != score.shape[dim]:
        dim = None  # one task's band, gathered from several replicas
    label, accepted = (flat_like(score, part, "decision", dim) for part in decision[1:3])
    band = Band(decision.band.lower.flatten(), decision.band.upper.flatten())
    score, labels, weight = flatten(score, labels, weight, dim)
    return Decision(score, label, accepted, band), labels, weight


def flat_class_rows(
    decision: ClassDecision, labels: Values, weight: Values | None
) -> tuple[ClassDecision, Values, Values | None]:
    """The same for many classes."""
    if not is_dense(decision):
        return decision, labels, weight
    dim = column_dim(decision.score, decision.edge)
    score, labels, weight = flatten(decision.score, labels, weight, dim)
    return ClassDecision(score, *(part.flatten() for part in decision[1:])), labels, weight


def is_dense(decision: AnyDecision) -> bool:
    """Two dimensions are rows and columns, unless one task's band spans them both.

    That band has shape ``(1,)``, or with subgroups ``(n, 1)``.
    """
    score = decision.score
    if score.ndim != 2 or not isinstance(decision, Decision):
        return score.ndim > 2
    edge = decision.band.lower
    return edge.shape == (1,) or (edge.shape == (len(score), 1) and score.shape[1] > 1)


def column_dim(score: Tensor, edge: Tensor) -> int | None:
    """Edges broadcast against the scores, which tells where the classes or tasks lie."""
    if edge.ndim == score.ndim:  # each item has its subgroup's
        return next((dim for dim in range(1, edge.ndim) if edge.shape[dim] > 1), None)
    return score.ndim - edge.ndim if edge.numel() > 1 else None
