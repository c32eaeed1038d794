"""Measure scores that have no rule yet: keep a few numbers of each row, and find the rule later.

The numbers of a row are its score, its top class, its label and its weight. With many classes the
score is the top class's margin, and with two there is a set of numbers for each task.
"""

import contextlib
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cutoff._calibration.calibrators import Options, make_calibrator
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._evaluation.areas import aurc
from torch_cutoff._evaluation.counts import Outcomes, count_rows, measures, read_outcomes
from torch_cutoff._evaluation.curves import risk_coverage_curve
from torch_cutoff._input.arrays import Values, as_floats
from torch_cutoff._input.class_rows import has_many_classes, read_hard_classes
from torch_cutoff._input.mistakes import warn_if_probabilities
from torch_cutoff._input.rows import OneClassError, read_rows
from torch_cutoff._input.targets import Target, UnreachableError
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.confidence import top_margin
from torch_cutoff._rules.decisions import AnyDecision, flat_band_rows, flat_class_rows
from torch_cutoff._runtime.tracing import at_least_float32

ERROR_SHARES = "risk", "miss_rate", "false_alarm_rate"


class Kept(NamedTuple):
    """Each is ``(n, tasks)``."""

    score: Tensor
    top: Tensor
    label: Tensor
    weight: Tensor


def keep_rows(
    preds: Any, labels: Values, weight: Values | None, classes: int | None, tasks: int
) -> Kept:
    """Of scores, or of a decision's scores."""
    if isinstance(preds, ClassDecision):
        preds, labels, weight = flat_class_rows(preds, labels, weight)
    elif isinstance(preds, Decision):
        preds, labels, weight = flat_band_rows(preds, labels, weight)
    scores = as_floats(preds.score if isinstance(preds, AnyDecision) else preds, "preds").detach()
    if classes is not None:
        logits, label, mass = read_hard_classes(scores, labels, weight, classes)
        warn_if_probabilities(logits, 1)
        score, top = top_margin(logits)
    elif has_many_classes(scores, labels):
        raise ValueError("preds are logits of classes. Build the metric with their num_classes.")
    else:
        score, label, mass = rows = read_rows(scores, labels, weight)
        if rows.count_tasks() != tasks:
            raise ValueError(
                f"preds has {rows.count_tasks()} task(s), but the metric has num_tasks={tasks}."
            )
        score = at_least_float32(score)
        top = torch.zeros_like(score)
    parts = score, top, label, torch.ones_like(score) if mass is None else mass.detach()
    return Kept(*(torch.atleast_2d(part).T.to(score.dtype) for part in parts))


def shares_at(
    kept: Kept, sizes: list[tuple[int, int]], target: Target, classes: int | None
) -> dict[str, Tensor]:
    """At the rule that ``calibrate`` finds. ``sizes`` has each batch's items, and its rows.

    Where it decides no row, each share of decided rows is at its worst, so that nobody picks that.
    """
    with warnings.catch_warnings(action="ignore"):  # of a scorer that has not learned yet
        if classes is None:
            outcomes = _decide_tasks(kept, sizes, target)
        else:
            outcomes = _decide_classes(kept, sizes, target, classes)
    shares = measures(count_rows(outcomes, True, None)[0])
    is_refused = shares["coverage"] == 0
    for name in shares.keys() - {"accuracy_all"}:
        shares[name] = shares[name].masked_fill(is_refused, float(name in ERROR_SHARES))
    return shares


def area_of(kept: Kept, classes: int | None) -> Tensor:
    """The AURC of ``risk_coverage_curve``, or NaN for rows that have none."""

    def of_task(score: Tensor, top: Tensor, label: Tensor) -> float:
        if not (len(score) and score.isfinite().all()):
            return torch.nan
        if classes is not None:
            return aurc(score, top == label)
        return risk_coverage_curve(score, label).aurc if label.min() < label.max() else torch.nan

    columns = zip(*(part.unbind(1) for part in kept), strict=True)
    with warnings.catch_warnings(action="ignore"):
        areas = [of_task(*(part[weight > 0] for part in parts)) for *parts, weight in columns]
    return torch.tensor(areas).squeeze(0)


def _without_overflows(score: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """A score that is not finite plays no part in finding the rule."""
    return score.nan_to_num(0, 0, 0), weight * score.isfinite()


def _decide_classes(
    kept: Kept, sizes: list[tuple[int, int]], target: Target, classes: int
) -> Outcomes:
    score, top, label, weight = (part.squeeze(1) for part in kept)
    top, label = top.long(), label.long()
    finite, mass = _without_overflows(score, weight)
    calibrator, rows = make_calibrator(Options("classes", rank_by="softmax")), RankedRows(classes)
    rows.add_described(label, mass, (finite.unsqueeze(0), top))
    calibrator.add_rows(rows, sizes)
    edge = torch.full((classes,), torch.inf)
    if mass.any():
        with contextlib.suppress(UnreachableError):
            edge = calibrator.find(target, None).rule[0]
    accepted = score > edge[top]
    if classes == 2:
        return Outcomes(score, label, top, accepted, weight, 2)
    # The shares ask only whether a row is right, and a table of all classes could be huge.
    return Outcomes(score, torch.zeros_like(label), (top != label).long(), accepted, weight, 3)


def _decide_tasks(kept: Kept, sizes: list[tuple[int, int]], target: Target) -> Outcomes:
    score, _, label, weight = (part.squeeze(1) for part in kept)
    finite, mass = _without_overflows(score, weight)
    calibrator = make_calibrator(Options("tasks", warns_of_gaps=False))
    calibrator.add_rows(read_rows(finite, label, mass), sizes)
    widest = score.new_full(score.shape[1:], torch.inf)
    band: Any = Band(-widest, widest)
    if mass.any():
        with contextlib.suppress(UnreachableError, OneClassError):
            band = calibrator.find(target, None).rule
    return read_outcomes(band.decide(score), label, weight, None)
