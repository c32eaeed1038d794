"""Train for a target: each batch picks the budget of errors that meets it, and the LP the edge.

The term is then the soft share of rows that the edge does not decide rightly. It counts only while
recent rows show that the target is within reach, and that there is room to gain. docs/training.md
gives the formula.

With many classes, ``ppv`` trains as a risk of 1 - ppv, since a batch has too few rows of each class
to place an edge for each.

Rows run along the last dimension, and sums keep that dimension.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn, sigmoid

from torch_cutoff._input.rows import Rows, gather_rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.distributed import over_ranks, total
from torch_cutoff._runtime.internals import is_transformed
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.choice import Solver, is_finite, settled
from torch_cutoff._solvers.problem import (
    Rivals,
    Temperature,
    at_least_tiny,
    mean,
    rounding_of,
    shares,
    variance,
)
from torch_cutoff._training.class_batch import RULED_OUT, ClassBatch
from torch_cutoff._training.formulas import TINY

TEMPERATURE = Temperature(0.2, relative=True)  # of the edge, and of the term
SUREST = 0.2  # the share of rows on which the target is tried
LEAST_DECIDED = 0.1  # the share that a budget is for, if fewer rows meet the target
# Errors must be this many times as common in the second two fifths of the rows as in the first.
STEEPNESS = 4.0
MEMORY = 4096  # rows, after which a batch counts 1 / e as much
DOUBT = 4.0  # in allowed errors: the evidence against the target that training starts with
FADE_VARIANCE = 0.1  # the term's gradient goes with 1 / deviation, so below this it fades out
# The share of the cross-entropy that stays once the target is within reach.
TWO_CLASS_ENTROPY, MANY_CLASS_ENTROPY = 0.5, 0.2


class Term(NamedTuple):
    value: Tensor
    entropy_share: Tensor | float = 1.0  # how much of the cross-entropy goes with it


class Trial(NamedTuple):
    """It is passed while the errors are within what is allowed, and failed from twice that."""

    errors: Tensor
    allowed: Tensor


class Plan(NamedTuple):
    """What a batch says about one edge."""

    budget: Tensor  # the weight of errors that the LP may allow
    reach: Trial  # of the target, on the surest rows


class Ranking:
    """The rows in the order in which an edge would decide them, and which it would get wrong."""

    def __init__(self, sureness: Tensor, wrong: Tensor, weight: Tensor) -> None:
        order = sureness.argsort(-1, descending=True)
        self.weight, self.wrong = weight.gather(-1, order), (weight * wrong).gather(-1, order)

    def for_risk(self, risk: float, pool: Tensor) -> Plan:
        """``pool`` is the weight that a perfect scorer would decide."""
        decided, errors = self.weight.cumsum(-1), self.wrong.cumsum(-1)
        most = (decided * (errors <= risk * decided)).amax(-1, keepdim=True)
        tried = _first(self.weight, SUREST * pool)
        budget = risk * torch.maximum(most, LEAST_DECIDED * pool)
        return Plan(budget, Trial(_sum(self.wrong * tried), risk * _sum(self.weight * tried)))

    def for_rate(self, rate: float) -> Plan:
        """The rate is a share of the class that this edge gets wrong."""
        right, budget = self.weight - self.wrong, rate * _sum(self.wrong)
        tried = _first(right, SUREST * _sum(right))
        return Plan(budget, Trial(_sum(self.wrong * tried), budget * (_sum(right) > 0)))

    def for_coverage(self, coverage: float, by_class: Tensor) -> Plan:
        """Any scorer can meet it. So it is within reach at half the errors of a constant guess."""
        all_weight = _sum(self.weight)
        errors = _sum(self.wrong * _first(self.weight, coverage * all_weight))
        of_constant = coverage * (all_weight - by_class.amax(-1, keepdim=True))
        half_a_row = _row_weight(self.weight) / 2  # a smooth edge that allows no error is infinite
        return Plan(errors + half_a_row, Trial(errors, of_constant / 2))

    def room(self, risk: float) -> Trial:
        """Whether the errors rise steeply as the rows get less sure, and to well above the risk.

        If they are flat, they are wrong labels, which the term would memorise. If they stay low,
        the scorer can answer most rows already.
        """
        all_weight = _sum(self.weight)
        first = _sum(self.wrong * _first(self.weight, 0.4 * all_weight))
        second = _sum(self.wrong * _first(self.weight, 0.8 * all_weight)) - first
        return Trial(STEEPNESS * first + risk * 0.4 * all_weight, second / 2)


def _sum(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def _first(weight: Tensor, limit: Tensor) -> Tensor:
    """The mask of the first rows that together reach this weight."""
    return weight.cumsum(-1) - weight < limit


def _row_weight(weight: Tensor) -> Tensor:
    """The mean weight of the rows that count."""
    return at_least_tiny(_sum(weight) / _sum(weight > 0).clamp(min=1))


class Recent(nn.Module):
    """How recent rows did in some trials: the first is of the room, and the rest of each edge.

    ``counts`` is ``(2, trials, tasks)``: the errors that were seen, and those that were allowed.
    """

    counts: Tensor

    def __init__(self, edges: int) -> None:
        super().__init__()
        self.register_buffer("counts", _doubting_counts(1 + edges, torch.device("cpu")))

    def reset_parameters(self) -> None:
        self.counts = _doubting_counts(self.counts.shape[1], self.counts.device)

    def room(self) -> Tensor:
        return _passed(self.counts)[0]

    def reach(self) -> Tensor:
        return _passed(self.counts)[1:].amin(0)

    def update(self, trials: list[Trial], weight: Tensor, is_usable: Tensor) -> Tensor:
        """Count a batch, and return each task's strength: how far it passes its worst trial."""
        counts = self._with_batch(trials, weight, is_usable)
        if torch.is_grad_enabled() and not is_transformed():
            self._keep(counts)
        return _passed(counts).amin(0)

    @torch.no_grad()
    def _with_batch(self, trials: list[Trial], weight: Tensor, is_usable: Tensor) -> Tensor:
        errors = torch.stack([trial.errors for trial in trials])
        allowed = torch.stack([trial.allowed for trial in trials])
        seen = torch.stack([errors, allowed]) / _row_weight(weight)
        seen, before = seen.float().view(2, len(trials), -1), self.counts.to(weight.device)
        known_tasks, tasks = before.shape[-1], seen.shape[-1]
        if known_tasks != 1 and known_tasks != tasks:  # ``in`` fails on compiled dynamic sizes
            raise ValueError(
                f"This loss has been training {known_tasks} tasks, got {tasks}. Give each head a "
                "CutoffLoss of its own."
            )
        kept = torch.exp(-(weight > 0).sum(-1) / MEMORY).float()
        return torch.where(is_usable & seen.isfinite().all(), kept * before + seen, before)

    def _keep(self, counts: Tensor) -> None:
        if counts.shape == self.counts.shape and counts.device == self.counts.device:
            self.counts.copy_(counts)
        else:  # the first batch tells the tasks and the device
            self.counts = counts

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` in device alone."""
        moved = fn(self.counts)
        if self.counts.is_meta:
            self.counts = _doubting_counts(moved.shape[1], moved.device)
        self.counts = self.counts.to(moved.device)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """A checkpoint without the counts, or for a target with other edges, starts them anew."""
        key, trials = prefix + "counts", self.counts.shape[1]
        if key not in state_dict or state_dict[key].shape[:-1] != (2, trials):
            state_dict[key] = _doubting_counts(trials, self.counts.device)
        state_dict[key] = state_dict[key].float()
        self.counts = self.counts.new_empty(state_dict[key].shape)  # with the saved tasks
        super()._load_from_state_dict(state_dict, prefix, *args)


@torch.inference_mode(False)  # training could not update an inference tensor
def _doubting_counts(trials: int, device: torch.device) -> Tensor:
    counts = torch.tensor([2 * DOUBT, DOUBT], dtype=torch.float32, device=device)
    return counts.view(2, 1, 1).repeat(1, trials, 1)


def _passed(counts: Tensor) -> Tensor:
    errors, allowed = counts.unbind()
    return ((2 * allowed - errors) / allowed.clamp(min=TINY)).clamp(0, 1)


def many_class_target(
    batch: ClassBatch, target: Target, solver: Solver, recent: Recent, sync: bool
) -> Term:
    sureness, wrong = batch.guesses()
    has_choice = sureness < RULED_OUT  # a row with one class left would swamp every scale
    guesses = gather_rows(Rows(sureness.detach(), wrong, batch.weight * has_choice), sync)
    assert guesses.weight is not None
    ranking = Ranking(guesses.scores, guesses.labels, guesses.weight.detach())
    if target.coverage is not None:
        risk = 0.0
        plan = ranking.for_coverage(target.coverage, over_ranks(batch.class_totals(), sync))
    else:  # a batch has too few rows of each class to place an edge for each one's precision
        risk = 1 - target.ppv if target.risk is None else target.risk
        plan = ranking.for_risk(risk, _sum(ranking.weight))
    finite = is_finite(guesses.scores)
    strength = recent.update([ranking.room(risk), plan.reach], ranking.weight, finite).squeeze(-1)

    margins, _, mass = rivals = gather_rows(batch.rivals(), sync)
    assert mass is not None
    budget = plan.budget.to(widest_float(margins.device)).view(1, 1)
    mass = (mass * (margins > -RULED_OUT)).unsqueeze(0)
    problem = Rivals(margins, mass, budget, rounding_of(rivals, target))
    classes = batch.logits.shape[1]
    edge = solver.solve_classes(problem, TEMPERATURE, classes).expand(classes)

    margin, edge, weight = batch.true_margins(settled(edge, mass.any(), 0.0, finite))
    weight = weight * (margin.abs() < RULED_OUT)
    share = weight / at_least_tiny(total(weight, sync))
    deviations = margin - total(share * margin, sync)
    spread = total(share * deviations * deviations, sync)
    falls_short = total(share * _falls_short(margin, edge, spread), sync)
    return _term(falls_short, strength, spread, MANY_CLASS_ENTROPY)


def two_class_target(rows: Rows, target: Target, solver: Solver, recent: Recent) -> Term:
    """For rows that have been gathered. It has a value for each task."""
    scores, labels = rows.scores, rows.labels.to(rows.scores.dtype)
    weight = (scores.abs() < RULED_OUT).to(scores.dtype)  # as with many classes
    weight = weight if rows.weight is None else weight * rows.weight.to(scores.dtype)
    with torch.no_grad():
        by_class = torch.cat([_sum(weight * (1 - labels)), _sum(weight * labels)], -1)
        trials, rates = _plan_edges(scores, labels, weight, by_class, target)
    finite = is_finite(scores)
    strength = recent.update(trials, weight, finite).view(*scores.shape[:-1], 1)

    edges, has_band = solver.solve_band(Rows(scores, labels, weight), rates, TEMPERATURE)
    lower, upper = settled(edges, has_band, 0.0, finite).unsqueeze(-1).unbind()
    spread = variance(scores, shares(scores, weight))
    not_ruled_out = _falls_short(-scores, -lower, spread)
    not_ruled_in = _falls_short(scores, upper, spread)
    if target.only_side == 0:  # only negatives can be decided rightly
        falls_short = mean(not_ruled_out, shares(scores, weight * (1 - labels)))
    elif target.only_side == 1:
        falls_short = mean(not_ruled_in, shares(scores, weight * labels))
    else:
        falls_short = mean(torch.lerp(not_ruled_out, not_ruled_in, labels), shares(scores, weight))
    has_both = by_class.amin(-1, keepdim=True) > 0
    return _term(falls_short, strength * has_both, spread, TWO_CLASS_ENTROPY)


def _plan_edges(
    scores: Tensor, labels: Tensor, weight: Tensor, by_class: Tensor, target: Target
) -> tuple[list[Trial], Target]:
    """The trials, and the edges' budgets as the rates that the LP takes."""
    negatives, positives = by_class.split(1, -1)
    if not target.edges:
        ranking = Ranking(scores.abs(), torch.where(scores > 0, 1 - labels, labels), weight)
        if target.risk is None:
            plan = ranking.for_coverage(target.coverage, by_class)
        else:
            plan = ranking.for_risk(target.risk, negatives + positives)
        # As in the paper, one gamma serves both edges.
        return [ranking.room(target.risk or 0.0), plan.reach], Target(
            miss_rate=_rate(plan.budget / 2, positives),
            false_alarm_rate=_rate(plan.budget / 2, negatives),
        )

    plans, rates = [], {}
    if target.only_side != 1:
        ranking = Ranking(-scores, labels, weight)
        plans.append(_plan_edge(ranking, target.miss_rate, target.npv, negatives))
        rates["miss_rate"] = _rate(plans[-1].budget, positives)
    if target.only_side != 0:
        ranking = Ranking(scores, 1 - labels, weight)
        plans.append(_plan_edge(ranking, target.false_alarm_rate, target.ppv, positives))
        rates["false_alarm_rate"] = _rate(plans[-1].budget, negatives)
    # One edge gains even where the errors are flat, so it always has room.
    room = Trial(torch.zeros_like(negatives), negatives + positives)
    return [room, *(plan.reach for plan in plans)], Target(**rates)


def _plan_edge(ranking: Ranking, rate: float | None, precision: Any, pool: Tensor) -> Plan:
    return ranking.for_risk(1 - precision, pool) if rate is None else ranking.for_rate(rate)


def _rate(budget: Tensor, class_weight: Tensor) -> Tensor:
    """Below 1, since an edge that may get its whole class wrong lies nowhere."""
    return (budget / at_least_tiny(class_weight)).clamp(TINY, 0.99).squeeze(-1)


def _falls_short(margin: Tensor, edge: Tensor, spread: Tensor) -> Tensor:
    return sigmoid((edge - margin) / (TEMPERATURE.value * (spread + TINY).sqrt()))


def _term(falls_short: Tensor, strength: Tensor, spread: Tensor, entropy_share: float) -> Term:
    strength = strength * (spread.detach() / FADE_VARIANCE).clamp(max=1)
    return Term(strength * falls_short, 1 - strength * (1 - entropy_share))
