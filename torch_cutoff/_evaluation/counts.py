"""Count what became of each row, and the shares that follow."""

from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_cutoff._decisions.reading import (
    AnyDecision,
    as_decision,
    flat_band_rows,
    flat_class_rows,
)
from torch_cutoff._decisions.rule import ClassDecision
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.classes import read_hard_classes
from torch_cutoff._input.rows import read_rows
from torch_cutoff._runtime.tracing import widest_float

# The tuple that several tasks give. As Any, it lets a type checker check the usual result of one
# task without making every caller rule the tuple out first.
PerTask: TypeAlias = Any


def count_outcomes(
    decision: AnyDecision, labels: Values, weight: Values | None = None
) -> tuple[Tensor, Tensor]:
    """The weight of rows at ``[label, guess, accepted, task]``, and how many rows counted.

    One task has no last dimension. Counts are integers unless a weight is a fraction.
    """
    decision = as_decision(decision)
    if isinstance(decision, ClassDecision):
        (logits, guess, accepted, _, _), labels, given = flat_class_rows(decision, labels, weight)
        classes, (_, truth, mass) = logits.shape[1], read_hard_classes(logits, labels, given)
    else:
        (scores, guess, accepted, _), labels, given = flat_band_rows(decision, labels, weight)
        classes, (_, truth, mass) = 2, read_rows(scores, labels, given)
        tasks = truth.shape[:-1]  # rows are read with their tasks first
        guess, accepted = (p.reshape(len(p), *tasks).movedim(0, -1) for p in (guess, accepted))
    outcome = (truth.long() * classes + guess) * 2 + accepted
    mass = torch.ones_like(outcome) if mass is None else mass.detach()
    is_whole = given is None or not (mass % 1).any()
    mass = mass.long() if is_whole else mass.to(widest_float(mass.device))
    counts = mass.new_zeros(*outcome.shape[:-1], classes * classes * 2)
    counts = counts.scatter_add(-1, outcome, mass)
    return counts.movedim(-1, 0).unflatten(0, (classes, classes, 2)), (mass > 0).sum(-1)


def fractions(counts: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """Each share's numerator and denominator."""
    decided, right = counts[:, :, 1], counts.diagonal().sum(-1)
    rows, all_decided = counts.sum((0, 1, 2)), decided.sum((0, 1))
    shares = {
        "coverage": (all_decided, rows),
        "accuracy_decided": (right[1], all_decided),
        "accuracy_all": (right.sum(0), rows),
    }
    if len(counts) > 2:
        return shares
    return shares | {
        "miss_rate": (decided[1, 0], counts[1].sum((0, 1))),
        "false_alarm_rate": (decided[0, 1], counts[0].sum((0, 1))),
        "ppv": (decided[1, 1], decided[:, 1].sum(0)),
        "npv": (decided[0, 0], decided[:, 0].sum(0)),
    }


def measures(counts: Tensor) -> dict[str, Tensor]:
    wide = counts.to(widest_float(counts.device))
    return {name: part / whole for name, (part, whole) in fractions(wide).items()}
