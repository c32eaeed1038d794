"""Count what became of each row, and the shares that follow."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_tensor, take_rows
from torch_cutoff._input.class_rows import read_hard_classes
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.rows import read_rows
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision, flat_band_rows, flat_class_rows
from torch_cutoff._runtime.tracing import widest_float

# The tuple that several tasks give. As Any, it lets a type checker check the usual result of one
# task without making every caller rule the tuple out first.
PerTask: TypeAlias = Any


class Outcomes(NamedTuple):
    """What became of each row. Each tensor is ``(n,)``, or ``(tasks, n)``."""

    score: Tensor  # with many classes, the confidence
    truth: Tensor
    guess: Tensor
    accepted: Tensor
    weight: Tensor | None
    classes: int

    def take(self, mask: np.ndarray) -> "Outcomes":
        return Outcomes._make(take_rows(self, mask, self.score.device))


def read_outcomes(
    decision: AnyDecision, labels: Values, weight: Values | None, unknown: Unknown | None
) -> Outcomes:
    if isinstance(decision, ClassDecision):
        flat, labels, weight = flat_class_rows(decision, labels, weight)
        logits, guess, accepted, score, _ = flat
        _, truth, mass = read_hard_classes(logits, labels, weight, unknown=unknown)
        return Outcomes(score, truth, guess, accepted, mass, logits.shape[1])

    (scores, guess, accepted, _), labels, weight = flat_band_rows(decision, labels, weight)
    if unknown is not None:
        labels = as_tensor(labels, "labels", scores.device)
        is_unknown = unknown.find(labels, 2)
        labels = labels.masked_fill(is_unknown, 1)
    score, positive, mass = read_rows(scores, labels, weight)

    def tasks_first(values: Tensor) -> Tensor:
        return values.reshape(len(values), *positive.shape[:-1]).movedim(0, -1)

    truth = positive.long()
    if unknown is not None:
        truth = truth.masked_fill(tasks_first(is_unknown), 2)
    return Outcomes(score, truth, tasks_first(guess), tasks_first(accepted), mass, 2)


def count_outcomes(
    decision: AnyDecision,
    labels: Values,
    weight: Values | None = None,
    unknown: Unknown | None = None,
) -> tuple[Tensor, Tensor]:
    """The weight of rows at ``[label, guess, accepted, task]``, and how many rows counted.

    One task has no last dimension. With ``unknown``, there is one more label than guesses. Counts
    are integers unless a weight is a fraction.
    """
    outcomes = read_outcomes(as_decision(decision), labels, weight, unknown)
    return count_rows(outcomes, weight is not None, unknown)


def count_rows(
    outcomes: Outcomes, has_weight: bool, unknown: Unknown | None
) -> tuple[Tensor, Tensor]:
    """The same, for outcomes that have been read. ``has_weight`` is whether the user gave any."""
    _, truth, guess, accepted, mass, classes = outcomes
    shape = (classes if unknown is None else classes + 1, classes, 2)
    outcome = (truth * classes + guess) * 2 + accepted
    mass = torch.ones_like(outcome) if mass is None else mass.detach()
    is_whole = not has_weight or not (mass % 1).any()
    mass = mass.long() if is_whole else mass.to(widest_float(mass.device))
    counts = mass.new_zeros(*outcome.shape[:-1], math.prod(shape))
    counts = counts.scatter_add(-1, outcome, mass)
    return counts.movedim(-1, 0).unflatten(0, shape), (mass > 0).sum(-1)


def fractions(counts: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
    """Each share's numerator and denominator."""
    decided, right = counts[:, :, 1], counts.diagonal().sum(-1)
    rows, all_decided = counts.sum((0, 1, 2)), decided.sum((0, 1))
    shares = {
        "coverage": (all_decided, rows),
        "accuracy_decided": (right[1], all_decided),
        "accuracy_all": (right.sum(0), rows),
    }
    if counts.shape[1] > 2:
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
