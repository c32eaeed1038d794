"""Pick the budget of errors with which the LP meets a target on one batch, for layer and loss.

The rows are ranked in the order in which an edge would decide them. A risk may use the errors of
the most rows that keep it, and a coverage those of the rows that it needs.

With many classes, ``ppv`` is a risk of 1 - ppv among an edge's answers. A soft label is ranked as
its greatest class, since the smoothing or mixing in it is no error of the scorer's.

Rows run along the last dimension, and sums keep that dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows, gather_rows, require_rows
from torch_cutoff._input.targets import RATES, RULE_OUT, Target
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.problem import (
    ROUNDING,
    Rivals,
    at_least_tiny,
    pose_rivals,
    rounding_of,
    split_by_class,
)
from torch_cutoff._training.class_batch import RULED_OUT, ClassBatch

LEAST_DECIDED = 0.1  # the share that a budget is for, if fewer rows meet the target
SPARE = 0.5  # rows that a coverage may also get wrong: a smooth edge that allows none is infinite
# An edge that may get none of its class wrong, or all of it, lies nowhere.
LEAST_RATE, MOST_RATE = 1e-12, 0.99


class SurestFirst:
    """The rows in the order in which an edge would decide them, and which it would get wrong."""

    def __init__(self, sureness: Tensor, wrong: Tensor, weight: Tensor) -> None:
        self.sureness, order = sureness.sort(-1, descending=True)
        order = order.expand_as(weight)
        self.weight, self.wrong = weight.gather(-1, order), (weight * wrong).gather(-1, order)
        self.total = row_sum(self.weight)
        self.decided, self.errors = self.weight.cumsum(-1), self.wrong.cumsum(-1)
        self._before = self.decided - self.weight

    def first(self, limit: Tensor) -> Tensor:
        """The mask of the first rows that together reach this weight."""
        return self._before < limit

    def errors_within(self, limit: Tensor) -> Tensor:
        return row_sum(self.wrong * self.first(limit))

    def most_with(self, allowed: Tensor) -> Tensor:
        """The greatest weight of first rows whose errors are allowed."""
        return (self.decided * (self.errors <= allowed * (1 + ROUNDING))).amax(-1, keepdim=True)

    def answers_for(self, target: Target) -> Tensor:
        """The weight of the rows that a risk or a coverage decides."""
        if target.coverage is None:
            return self.most_with(risk_of(target) * self.decided)
        return target.coverage * self.total

    def edge_after(self, limit: Tensor) -> Tensor:
        """The sureness of the first row past this weight, or else just below the last row's."""
        is_masked = self.weight == 0
        least = self.sureness.masked_fill(is_masked, torch.inf).amin(-1, keepdim=True)
        below = least.nextafter(torch.full_like(least, -torch.inf))
        return torch.where(self.first(limit) | is_masked, below, self.sureness).amax(-1, True)

    def edge_for(self, target: Target) -> Tensor:
        """The hard edge that meets a risk or a coverage."""
        return self.edge_after(self.answers_for(target))

    def budget_for(self, target: Target) -> Tensor:
        """The errors that a risk or a coverage allows."""
        if target.coverage is None:
            return self.budget_for_risk(risk_of(target), self.total)
        return self.errors_within(self.answers_for(target)) + SPARE * row_weight(self.weight)

    def budget_for_risk(self, risk: float, pool: Tensor) -> Tensor:
        """``pool`` is the weight that a perfect scorer would decide."""
        return risk * torch.maximum(self.most_with(risk * self.decided), LEAST_DECIDED * pool)


def risk_of(target: Target) -> float:
    return 1 - target.ppv if target.risk is None else target.risk


def row_sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def first_rows(weight: Tensor, limit: Tensor) -> Tensor:
    """The mask of the first rows that together reach this weight."""
    return weight.cumsum(-1) - weight < limit


def row_weight(weight: Tensor) -> Tensor:
    """The mean weight of the rows that count."""
    return at_least_tiny(row_sum(weight) / row_sum(weight > 0).clamp(min=1))


def pose_classes(batch: ClassBatch, target: Target, sync: bool, per_class: bool) -> Rivals:
    """For a target of the LP's own, which needs no ranking."""
    rows = gather_rows(batch.rivals(), sync)
    require_rows(rows.scores)
    assert rows.weight is not None
    total = rows.weight.sum(dtype=widest_float(rows.scores.device))
    return pose_rivals(rows, total, target, batch.logits.shape[1], per_class)


class ClassPlan(NamedTuple):
    rivals: Rivals  # with their budgets
    ranking: SurestFirst  # of the top classes


def plan_classes(batch: ClassBatch, target: Target, sync: bool, per_class: bool) -> ClassPlan:
    """With an edge for each class, each meets the target among the rows that it would answer."""
    batch, classes = batch.with_hard_labels(), batch.logits.shape[1]
    sureness, wrong = batch.guesses()
    has_choice = sureness < RULED_OUT  # a row with one class left would swamp every scale
    guesses = Rows(sureness.detach(), wrong, (batch.weight * has_choice).detach())
    sureness, wrong, weight = gather_rows(guesses, sync)
    margins, rival_classes, mass = rivals = gather_rows(batch.rivals(), sync)
    require_rows(margins)
    assert weight is not None and mass is not None
    mass = mass * (margins > -RULED_OUT)
    if per_class:
        top = gather_rows(guesses._replace(labels=batch.top_margin()[1]), sync).labels
        weight = split_by_class(weight, top, classes)
        # A class without answers has no budget, so its edge is left at 0.
        mass = split_by_class(mass, rival_classes, classes) * (row_sum(weight) > 0)

    ranking = SurestFirst(sureness, wrong, weight)
    budget = ranking.budget_for(target).to(widest_float(margins.device)).view(-1, 1)
    rounding = rounding_of(rivals, target)
    return ClassPlan(Rivals(margins, torch.atleast_2d(mass), budget, rounding), ranking)


class BandPlan(NamedTuple):
    rates: Target  # the budgets, as the rates that the LP takes
    rankings: list[SurestFirst]  # for each of the target's single edges


@torch.no_grad()
def plan_band(scores: Tensor, labels: Tensor, weight: Tensor, target: Target) -> BandPlan:
    """For each task. The labels are floats."""
    if not target.edges:
        each = _budget_of_both_edges(scores, labels, weight, target)
        positives, negatives = row_sum(weight * labels), row_sum(weight * (1 - labels))
        rates = Target(miss_rate=_rate(each, positives), false_alarm_rate=_rate(each, negatives))
        return BandPlan(rates, [])

    rankings, by_name = [], {}
    for name in target.edges:
        is_lower, share = name in RULE_OUT, target.keywords[name]
        sureness, wrong = (-scores, labels) if is_lower else (scores, 1 - labels)
        ranking = SurestFirst(sureness, wrong, weight)
        wrong_class = row_sum(ranking.wrong)
        if name in RATES:
            budget = share * wrong_class
        else:
            budget = ranking.budget_for_risk(1 - share, ranking.total - wrong_class)
        rankings.append(ranking)
        by_name["miss_rate" if is_lower else "false_alarm_rate"] = _rate(budget, wrong_class)
    return BandPlan(Target(**by_name), rankings)


def pose_band(rows: Rows, target: Target) -> tuple[Rows, Target]:
    """Any target in the LP's own terms. A hard band needs them in the widest float."""
    if not target.needs_ranking:
        return rows, target
    labels = rows.labels.to(widest_float(rows.scores.device)).round()
    weight = torch.ones_like(labels) if rows.weight is None else rows.weight.to(labels.dtype)
    rates = plan_band(rows.scores, labels, weight, target).rates
    return rows._replace(labels=labels.to(rows.labels.dtype)), rates


def _budget_of_both_edges(scores: Tensor, labels: Tensor, weight: Tensor, target: Target) -> Tensor:
    """As in the paper, each edge gets the same. It asks nothing of the scores' scale or centre.

    A row's price is the budget from which the LP's band decides it.
    """
    order = scores.argsort(-1)
    labels, weight = labels.gather(-1, order), weight.gather(-1, order)
    misses = (weight * labels).cumsum(-1)
    alarms = (weight * (1 - labels)).flip(-1).cumsum(-1).flip(-1)
    price, wrong = misses.minimum(alarms), torch.where(misses <= alarms, labels, 1 - labels)
    # Of the rows at one price, the wrong one comes first, since it lets the others through.
    ranking = SurestFirst(wrong * weight / 2 - price, wrong, weight)
    if target.coverage is None:
        return ranking.budget_for(target) / 2
    is_needed = ranking.first(ranking.answers_for(target))
    prices = ranking.wrong / 2 - ranking.sureness
    return (is_needed * prices).amax(-1, keepdim=True) + SPARE * row_weight(weight) / 2


def _rate(budget: Tensor, class_weight: Tensor) -> Tensor:
    return (budget / at_least_tiny(class_weight)).clamp(LEAST_RATE, MOST_RATE).squeeze(-1)
