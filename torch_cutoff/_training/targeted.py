"""Train for a target: ``budgets`` picks the errors that meet it on a batch, and the LP the edge.

The term is then the soft share of rows that the edge does not decide rightly. It counts only while
recent rows show that the target is within reach, and that there is room to gain. docs/training.md
gives the formula.

All classes share one edge, even for ``ppv``, since a batch has too few rows of each to place more.

Rows run along the last dimension, and sums keep that dimension.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn, sigmoid

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import RATES, Target
from torch_cutoff._runtime.distributed import over_ranks, total
from torch_cutoff._runtime.internals import is_transformed
from torch_cutoff._solvers.choice import Solver, is_finite, settled
from torch_cutoff._solvers.problem import Temperature, at_least_tiny, mean, shares, variance
from torch_cutoff._training.budgets import (
    Ranking,
    first_rows,
    plan_band,
    plan_classes,
    risk_of,
    row_sum,
    row_weight,
)
from torch_cutoff._training.class_batch import RULED_OUT, ClassBatch
from torch_cutoff._training.formulas import TINY

TEMPERATURE = Temperature(0.2, relative=True)  # of the edge, and of the term
SUREST = 0.2  # the share of rows on which the target is tried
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


def _reach_of_risk(ranking: Ranking, risk: float, pool: Tensor) -> Trial:
    """``pool`` is the weight that a perfect scorer would decide."""
    tried = first_rows(ranking.weight, SUREST * pool)
    return Trial(row_sum(ranking.wrong * tried), risk * row_sum(ranking.weight * tried))


def _reach_of_edge(ranking: Ranking, name: str, share: float) -> Trial:
    right = ranking.weight - ranking.wrong
    pool = row_sum(right)
    if name not in RATES:
        return _reach_of_risk(ranking, 1 - share, pool)
    tried = first_rows(right, SUREST * pool)
    return Trial(row_sum(ranking.wrong * tried), share * row_sum(ranking.wrong) * (pool > 0))


def _trials_of_risk(ranking: Ranking, risk: float) -> list[Trial]:
    return [_room(ranking, risk), _reach_of_risk(ranking, risk, ranking.total)]


def _trials_of_coverage(ranking: Ranking, coverage: float, by_class: Tensor) -> list[Trial]:
    """Any scorer can meet it. So it is within reach at half the errors of a constant guess."""
    of_constant = coverage * (ranking.total - by_class.amax(-1, keepdim=True))
    reach = Trial(ranking.errors_within(coverage * ranking.total), of_constant / 2)
    return [_room(ranking, 0.0), reach]


def _room(ranking: Ranking, risk: float) -> Trial:
    """Whether the errors rise steeply as the rows get less sure, and to well above the risk.

    If they are flat, they are wrong labels, which the term would memorise. If they stay low, the
    scorer can answer most rows already.
    """
    first = ranking.errors_within(0.4 * ranking.total)
    second = ranking.errors_within(0.8 * ranking.total) - first
    return Trial(STEEPNESS * first + risk * 0.4 * ranking.total, second / 2)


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
        seen = torch.stack([errors, allowed]) / row_weight(weight)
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
    rivals, ranking = plan_classes(batch, target, sync, per_class=False)
    if target.coverage is None:
        trials = _trials_of_risk(ranking, risk_of(target))
    else:
        by_class = over_ranks(batch.class_totals(), sync)
        trials = _trials_of_coverage(ranking, target.coverage, by_class)
    finite = is_finite(ranking.sureness)
    strength = recent.update(trials, ranking.weight, finite).squeeze(-1)

    classes = batch.logits.shape[1]
    edge = solver.solve_classes(rivals, TEMPERATURE, classes).expand(classes)
    margin, edge, weight = batch.true_margins(settled(edge, rivals.mass.any(), 0.0, finite))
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
    rates, rankings = plan_band(scores, labels, weight, target)
    with torch.no_grad():
        by_class = torch.cat([row_sum(weight * (1 - labels)), row_sum(weight * labels)], -1)
        if rankings:
            trials = _trials_of_edges(rankings, target)
        else:
            trials = _trials_of_logits(scores, labels, weight, by_class, target)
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


def _trials_of_edges(rankings: list[Ranking], target: Target) -> list[Trial]:
    # One edge gains even where the errors are flat, so it always has room.
    trials = [Trial(torch.zeros_like(rankings[0].total), rankings[0].total)]
    for name, ranking in zip(target.edges, rankings, strict=True):
        trials.append(_reach_of_edge(ranking, name, target.keywords[name]))
    return trials


def _trials_of_logits(
    scores: Tensor, labels: Tensor, weight: Tensor, by_class: Tensor, target: Target
) -> list[Trial]:
    """By the logits' own order. The LP's depends on the labels, so it flatters a small batch."""
    ranking = Ranking(scores.abs(), torch.where(scores > 0, 1 - labels, labels), weight)
    if target.coverage is None:
        return _trials_of_risk(ranking, target.risk)
    return _trials_of_coverage(ranking, target.coverage, by_class)


def _falls_short(margin: Tensor, edge: Tensor, spread: Tensor) -> Tensor:
    return sigmoid((edge - margin) / (TEMPERATURE.value * (spread + TINY).sqrt()))


def _term(falls_short: Tensor, strength: Tensor, spread: Tensor, entropy_share: float) -> Term:
    strength = strength * (spread.detach() / FADE_VARIANCE).clamp(max=1)
    return Term(strength * falls_short, 1 - strength * (1 - entropy_share))
