"""Train for a target: ``budgets`` picks the errors that meet it on a batch, and the LP the edge.

The term is then the soft share of rows that the edge does not decide rightly. A small batch has too
few errors to place an edge, so ``recent`` joins the last rows to it. The term counts only while
``gates`` find the target within reach, and room to gain. docs/formulas.md gives the formula.

All classes share one edge, even for ``ppv``, since a batch has too few rows of each to place more.

Rows run along the last dimension, and sums keep that dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor, sigmoid

from torch_cutoff._input.rows import Rows, gather_rows, require_rows
from torch_cutoff._input.targets import RATES, Target
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.problem import Rivals, Temperature, mean, rounding_of, shares, variance
from torch_cutoff._solvers.solver import Solver, is_finite, settled
from torch_cutoff._training.budgets import SurestFirst, plan_band, row_sum
from torch_cutoff._training.class_batch import RULED_OUT, IndexBatch
from torch_cutoff._training.default_term import TINY
from torch_cutoff._training.gates import (
    ErrorCheck,
    checks_of_answers,
    checks_of_edges,
    has_wrong_labels,
)
from torch_cutoff._training.recent import AtEdge, Recent, Window

TEMPERATURE = Temperature(0.2, relative=True)  # of the edge, and of the term
FADE_VARIANCE = 0.1  # the term's gradient goes with 1 / deviation, so below this it fades out
# The share of the cross-entropy that always stays.
TWO_CLASS_ENTROPY, MANY_CLASS_ENTROPY = 0.5, 0.05


class Term(NamedTuple):
    value: Tensor
    entropy_share: Tensor | float = 1.0  # how much of the cross-entropy goes with it
    rightness_share: Tensor | float = 0.0


def many_class_target(
    batch: IndexBatch, target: Target, solver: Solver, recent: Recent, sync: bool
) -> Term:
    window = _window_of_classes(batch, recent, sync)
    (true, rival, wrong, labels), weight = window.values.unbind(), window.weight
    finite = is_finite(torch.stack([true, rival, weight]))
    with torch.no_grad():
        ranking = SurestFirst(torch.maximum(true, rival), wrong, weight)
        labels = labels.long().clamp(max=window.classes - 1)  # another head's rows have no weight
        by_class = weight.new_zeros(window.classes).scatter_add(0, labels, weight)
        checks = checks_of_answers(ranking, by_class, target)
        noise = has_wrong_labels(ranking, by_class)
        outcome = _outcome_at(ranking, ranking.edge_for(target))
        budget = ranking.budget_for(target).to(widest_float(weight.device))

    rounding = rounding_of(Rows(rival, labels, weight), target)
    rivals = Rivals(rival, weight.unsqueeze(0), budget.unsqueeze(0), rounding)
    edge = solver.solve_classes(rivals, TEMPERATURE, window.classes)
    share = shares(true, weight)
    spread = variance(true, share)
    falls_short = _falls_short(true, settled(edge, weight.any(), 0.0, finite), spread)

    strength = _strength(recent, window, checks, outcome, by_class, spread, finite).squeeze(-1)
    rightness = torch.maximum(strength, noise.squeeze(-1))
    value = strength * _for_all_rows(mean(falls_short, share), window).squeeze(-1)
    return Term(value, 1 - rightness * (1 - MANY_CLASS_ENTROPY), rightness)


def two_class_target(rows: Rows, target: Target, solver: Solver, recent: Recent) -> Term:
    """For rows that have been gathered. It has a value for each task."""
    window = _window_of_scores(rows, recent)
    (scores, labels), weight = window.values.unbind(), window.weight
    labels, finite = labels.detach(), is_finite(torch.cat([window.values, weight.unsqueeze(0)]))
    rates, rankings = plan_band(scores, labels, weight, target)
    with torch.no_grad():
        by_class = torch.cat([row_sum(weight * (1 - labels)), row_sum(weight * labels)], -1)
        if rankings:
            checks, outcome = checks_of_edges(rankings, target), _outcome_of_edges(rankings, target)
        else:
            # By the logits' own order. The LP's depends on the labels, so it flatters few rows.
            ranking = SurestFirst(scores.abs(), torch.where(scores > 0, 1 - labels, labels), weight)
            checks = checks_of_answers(ranking, by_class, target)
            outcome = _outcome_at(ranking, ranking.edge_for(target))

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

    strength = _strength(recent, window, checks, outcome, by_class, spread, finite)
    value = strength * _for_all_rows(falls_short, window)
    return Term(value, 1 - strength * (1 - TWO_CLASS_ENTROPY))


def _window_of_classes(batch: IndexBatch, recent: Recent, sync: bool) -> Window:
    """Each row's true margin, its best rival's, whether its top class is wrong, and its label."""
    true, labels, weight = gather_rows(Rows(batch.true_margin(), batch.labels, batch.weight), sync)
    rival, wrong, _ = gather_rows(Rows(batch.rivals().scores, batch.guesses()[1]), sync)
    require_rows(true)
    assert weight is not None
    weight = weight * (true.abs() < RULED_OUT)  # a row with one class left would swamp every scale
    values = [true, rival, wrong.to(true.dtype), labels.to(true.dtype)]
    return recent.window(values, weight, batch.logits.shape[1])


def _window_of_scores(rows: Rows, recent: Recent) -> Window:
    """Each row's score and label. A soft label counts as its greater class."""
    scores, labels = rows.scores, rows.labels.to(rows.scores.dtype).round()
    weight = (scores.abs() < RULED_OUT).to(scores.dtype)  # as with many classes
    weight = weight if rows.weight is None else weight * rows.weight.to(scores.dtype)
    return recent.window([scores, labels], weight, classes=1)


def _falls_short(margin: Tensor, edge: Tensor, spread: Tensor) -> Tensor:
    return sigmoid((edge - margin) / (TEMPERATURE.value * (spread + TINY).sqrt()))


def _for_all_rows(value: Tensor, window: Window) -> Tensor:
    """Only the batch has a gradient. Scaled up, it stands for that of the whole window."""
    return value.detach() + (value - value.detach()) / window.batch_share.clamp(min=TINY)


def _strength(
    recent: Recent,
    window: Window,
    checks: list[ErrorCheck],
    outcome: AtEdge,
    by_class: Tensor,
    spread: Tensor,
    finite: Tensor,
) -> Tensor:
    """Count the batch, and return each task's strength: how far it passes its worst check."""
    has_classes = row_sum(by_class > 0) > 1
    passed = recent.update(window, checks, outcome, finite).view_as(spread) * has_classes
    recent.explain_idleness(window, passed, has_classes)
    return passed * (window.batch_rows > 0) * (spread.detach() / FADE_VARIANCE).clamp(max=1)


def _outcome_at(ranking: SurestFirst, edge: Tensor) -> AtEdge:
    is_decided = ranking.sureness > edge
    return AtEdge(row_sum(ranking.weight * is_decided), row_sum(ranking.wrong * is_decided), edge)


def _outcome_of_edges(rankings: list[SurestFirst], target: Target) -> AtEdge:
    """Its edge is a single cut's score, or half of a band's width."""
    edges = []
    for name, ranking in zip(target.edges, rankings, strict=True):
        share = target.keywords[name]
        allowed = share * row_sum(ranking.wrong) if name in RATES else (1 - share) * ranking.decided
        edges.append(ranking.edge_after(ranking.most_with(allowed)))
    if target.only_side is not None:
        outcome = _outcome_at(rankings[0], edges[0])
        return outcome if target.only_side else outcome._replace(edge=-outcome.edge)
    overlap = (edges[0] + edges[1]).neg().relu()  # edges that would cross meet in the middle
    below, above = (_outcome_at(r, e + overlap / 2) for r, e in zip(rankings, edges, strict=True))
    half_width = (below.edge + above.edge) / 2
    return AtEdge(below.decided + above.decided, below.wrong + above.wrong, half_width)
