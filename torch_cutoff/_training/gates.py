"""The checks that tell whether training for a target can help.

The first check is of the *room*: whether there is anything to gain. The others are of the *reach*,
one for each edge: whether the surest rows meet the target.

Rows run along the last dimension, and sums keep that dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.targets import RATES, Target
from torch_cutoff._solvers.problem import at_least_tiny
from torch_cutoff._training.budgets import SurestFirst, first_rows, risk_of, row_sum
from torch_cutoff._training.default_term import TINY, ramp

SUREST = 0.2  # the share of rows on which the target is tried
# Errors must be this many times as common in the second two fifths of the rows as in the first.
STEEPNESS = 4.0
# A scorer has learned as it goes from avoiding this share of a constant guess's errors to that one.
EARLIEST, FULLY = 0.4, 0.7
CLEAN, NOISY = 0.01, 0.04  # error rates among the surer half of the rows


class ErrorCheck(NamedTuple):
    """It is passed while the errors are within what is allowed, and failed from twice that."""

    errors: Tensor
    allowed: Tensor

    def passed(self) -> Tensor:
        """From 0 to 1."""
        return ((2 * self.allowed - self.errors) / self.allowed.clamp(min=TINY)).clamp(0, 1)


def checks_of_answers(ranking: SurestFirst, by_class: Tensor, target: Target) -> list[ErrorCheck]:
    """For a risk or a coverage. ``by_class`` is the weight of each class's rows."""
    risk = 0.0 if target.coverage is not None else risk_of(target)
    room = _room(ranking, risk, has_many_classes=by_class.shape[-1] > 2)
    if target.coverage is None:
        return [room, _reach_of_risk(ranking, risk, ranking.total)]
    # Any scorer can meet a coverage. So it is within reach at half the errors of a constant guess.
    allowed = target.coverage * _errors_of_constant(by_class) / 2
    return [room, ErrorCheck(ranking.errors_within(target.coverage * ranking.total), allowed)]


def checks_of_edges(rankings: list[SurestFirst], target: Target) -> list[ErrorCheck]:
    # One edge gains even where the errors are flat, so it always has room.
    checks = [ErrorCheck(torch.zeros_like(rankings[0].total), rankings[0].total)]
    for name, ranking in zip(target.edges, rankings, strict=True):
        checks.append(_reach_of_edge(ranking, name, target.keywords[name]))
    return checks


def has_wrong_labels(ranking: SurestFirst, by_class: Tensor) -> Tensor:
    """From 0 to 1: how far a scorer that has learned its task still errs on its surer half.

    Where labels are right, such errors are rare, and cross-entropy must stay to teach rare classes.
    Before it has learned, a scorer without cross-entropy could stay rightly unsure of every row.
    """
    of_constant, half = _errors_of_constant(by_class), ranking.total / 2
    avoided = (of_constant - row_sum(ranking.wrong)) / at_least_tiny(of_constant)
    error_rate = ranking.errors_within(half) / at_least_tiny(half)
    return ramp(avoided, EARLIEST, FULLY) * ramp(error_rate, CLEAN, NOISY)


def _errors_of_constant(by_class: Tensor) -> Tensor:
    return row_sum(by_class) - by_class.amax(-1, keepdim=True)


def _reach_of_risk(ranking: SurestFirst, risk: float, pool: Tensor) -> ErrorCheck:
    """``pool`` is the weight that a perfect scorer would decide."""
    tried = ranking.first(SUREST * pool)
    return ErrorCheck(row_sum(ranking.wrong * tried), risk * row_sum(ranking.weight * tried))


def _reach_of_edge(ranking: SurestFirst, name: str, share: float) -> ErrorCheck:
    right = ranking.weight - ranking.wrong
    pool = row_sum(right)
    if name not in RATES:
        return _reach_of_risk(ranking, 1 - share, pool)
    tried = first_rows(right, SUREST * pool)
    return ErrorCheck(row_sum(ranking.wrong * tried), share * row_sum(ranking.wrong) * (pool > 0))


def _room(ranking: SurestFirst, risk: float, has_many_classes: bool) -> ErrorCheck:
    """Whether the errors rise steeply as the rows get less sure, and to well above the risk.

    If they are flat, they are wrong labels, which the term would memorise. If they stay low, the
    scorer can answer most rows already.
    """
    first, both = (ranking.errors_within(share * ranking.total) for share in (0.4, 0.8))
    allowed, as_noise = risk * 0.4 * ranking.total, first
    if has_many_classes:  # a hard task has errors past its surest fifth, whatever its labels
        surest = ranking.errors_within(SUREST * ranking.total)
        as_noise = first.minimum(torch.maximum(2 * surest, allowed))
    return ErrorCheck(STEEPNESS * as_noise + allowed, (both - first) / 2)
