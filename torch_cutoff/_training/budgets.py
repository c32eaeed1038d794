"""Pick the budget of errors with which the LP meets a target on one batch, for layer and loss.

The rows are ranked in the order in which an edge would decide them. A risk may use the errors of
the most rows that keep it, and a coverage those of the rows that it needs.

With many classes, ``ppv`` is a risk of 1 - ppv among an edge's answers.

Rows run along the last dimension, and sums keep that dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows, gather_rows
from torch_cutoff._input.targets import RATES, RULE_OUT, Target
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.problem import (
    ROUNDING,
    Rivals,
    at_least_tiny,
    rounding_of,
    split_by_class,
)
from torch_cutoff._training.class_batch import RULED_OUT, ClassBatch

LEAST_DECIDED = 0.1  # the share that a budget is for, if fewer rows meet the target
# An edge that may get none of its class wrong, or all of it, lies nowhere.
LEAST_RATE, MOST_RATE = 1e-12, 0.99


class Ranking:
    """The rows in the order in which an edge would decide them, and which it would get wrong."""

    def __init__(self, sureness: Tensor, wrong: Tensor, weight: Tensor) -> None:
        self.sureness, order = sureness.sort(-1, descending=True)
        order = order.expand_as(weight)
        self.weight, self.wrong = weight.gather(-1, order), (weight * wrong).gather(-1, order)
        self.total = row_sum(self.weight)

    def errors_within(self, limit: Tensor) -> Tensor:
        """Among the first rows that together reach this weight."""
        return row_sum(self.wrong * first_rows(self.weight, limit))

    def budget(self, target: Target) -> Tensor:
        """For a target about all the rows."""
        if target.coverage is None:
            return self.budget_for_risk(risk_of(target), self.total)
        half_a_row = row_weight(self.weight) / 2  # a smooth edge that allows no error is infinite
        return self.errors_within(target.coverage * self.total) + half_a_row

    def budget_for_risk(self, risk: float, pool: Tensor) -> Tensor:
        """``pool`` is the weight that a perfect scorer would decide."""
        decided, errors = self.weight.cumsum(-1), self.wrong.cumsum(-1)
        most = (decided * (errors <= risk * (1 + ROUNDING) * decided)).amax(-1, keepdim=True)
        return risk * torch.maximum(most, LEAST_DECIDED * pool)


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


class ClassPlan(NamedTuple):
    rivals: Rivals  # with their budgets
    ranking: Ranking  # of the top classes


def plan_classes(batch: ClassBatch, target: Target, sync: bool, per_class: bool) -> ClassPlan:
    """With an edge for each class, each meets the target among the rows that it would answer."""
    classes = batch.logits.shape[1]
    sureness, wrong = batch.guesses()
    has_choice = sureness < RULED_OUT  # a row with one class left would swamp every scale
    guesses = Rows(sureness.detach(), wrong, (batch.weight * has_choice).detach())
    sureness, wrong, weight = gather_rows(guesses, sync)
    margins, rival_classes, mass = rivals = gather_rows(batch.rivals(), sync)
    assert weight is not None and mass is not None
    mass = mass * (margins > -RULED_OUT)
    if per_class:
        top = gather_rows(guesses._replace(labels=batch.top_margin()[1]), sync).labels
        weight = split_by_class(weight, top, classes)
        mass = split_by_class(mass, rival_classes, classes)

    ranking = Ranking(sureness, wrong, weight)
    budget = ranking.budget(target).to(widest_float(margins.device)).view(-1, 1)
    rounding = rounding_of(rivals, target)
    return ClassPlan(Rivals(margins, torch.atleast_2d(mass), budget, rounding), ranking)


class BandPlan(NamedTuple):
    rates: Target  # the budgets, as the rates that the LP takes
    rankings: list[Ranking]  # for each of the target's single edges


@torch.no_grad()
def plan_band(scores: Tensor, labels: Tensor, weight: Tensor, target: Target) -> BandPlan:
    """For each task. The labels are floats."""
    if not target.edges:
        # As in the paper, one gamma serves both edges.
        each = _rank_by_budget(scores, labels, weight).budget(target) / 2
        positives, negatives = row_sum(weight * labels), row_sum(weight * (1 - labels))
        rates = Target(miss_rate=_rate(each, positives), false_alarm_rate=_rate(each, negatives))
        return BandPlan(rates, [])

    rankings, by_name = [], {}
    for name in target.edges:
        is_lower, share = name in RULE_OUT, target.keywords[name]
        ranking = (
            Ranking(-scores, labels, weight) if is_lower else Ranking(scores, 1 - labels, weight)
        )
        wrong_class = row_sum(ranking.wrong)
        if name in RATES:
            budget = share * wrong_class
        else:
            budget = ranking.budget_for_risk(1 - share, ranking.total - wrong_class)
        rankings.append(ranking)
        by_name["miss_rate" if is_lower else "false_alarm_rate"] = _rate(budget, wrong_class)
    return BandPlan(Target(**by_name), rankings)


def _rank_by_budget(scores: Tensor, labels: Tensor, weight: Tensor) -> Ranking:
    """The order in which the LP's band lets go of the rows, as the budget of each edge grows.

    It asks nothing of the scores' scale or centre.
    """
    order = scores.argsort(-1)
    labels, weight = labels.gather(-1, order), weight.gather(-1, order)
    positive, negative = weight * labels, weight * (1 - labels)
    # An error counts half for its own row, so it comes before the right rows that it lets through.
    misses = positive.cumsum(-1) - positive / 2
    alarms = negative.flip(-1).cumsum(-1).flip(-1) - negative / 2
    wrong = torch.where(misses <= alarms, labels, 1 - labels)
    return Ranking(-torch.minimum(misses, alarms), wrong, weight)


def _rate(budget: Tensor, class_weight: Tensor) -> Tensor:
    return (budget / at_least_tiny(class_weight)).clamp(LEAST_RATE, MOST_RATE).squeeze(-1)
