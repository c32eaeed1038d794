"""Calibrate many classes: a row's score is its confidence, and its label whether it is right."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.windows import ROUNDING, Cuts
from torch_cutoff._decisions.confidence import features, top_margin, weighed
from torch_cutoff._decisions.rule import ClassRule, RankBy, own_confidence
from torch_cutoff._input.mistakes import warn_if_below_chance, warn_if_probabilities
from torch_cutoff._input.rows import Rows, require_rows
from torch_cutoff._input.sample import Sample, samples
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.notices import warn

Ranking = Literal["fitted", "softmax"] | RankBy
CHUNK = 1 << 18  # logits; their features stay in the cache
FITTING_SHARE = 0.3  # of the rows, where the rest must certify


class Ranked(NamedTuple):
    """All that calibration keeps of each row, on the CPU."""

    features: Tensor  # the margin or the user's confidence, then those that a fit needs
    top: Tensor
    labels: Tensor
    weight: Tensor

    def take(self, rows: Any) -> "Ranked":
        return Ranked(*(part[rows] for part in self))


@torch.no_grad()
def rank_rows(logits: Tensor, labels: Tensor, weight: Tensor | None, rank_by: Ranking) -> Ranked:
    if not callable(rank_by) and rank_by not in ("fitted", "softmax"):
        raise ValueError(
            f'rank_by must be "fitted", "softmax" or a function of the logits, got {rank_by!r}.'
        )
    warn_if_probabilities(logits, 1, may_wait=True)
    size = max(CHUNK // logits.shape[1], 1) if logits.is_cpu else max(len(logits), 1)
    describe = features if rank_by == "fitted" else top_margin
    values, top = map(torch.cat, zip(*map(describe, logits.split(size)), strict=True))
    values = values if values.ndim == 2 else values.unsqueeze(1)
    if callable(rank_by):
        values[:, 0] = own_confidence(rank_by, logits, values[:, 0])
    weight = labels.new_ones(len(labels)) if weight is None else weight
    return Ranked(
        values.cpu(),
        top.cpu(),
        labels.to("cpu", copy=True),
        weight.cpu().to(torch.float64, copy=True),
    )


def joined(parts: Iterable[Ranked]) -> Ranked:
    return Ranked(*map(torch.cat, zip(*parts, strict=True)))


def calibrate_classes(
    rows: Ranked,
    classes: int,
    target: Target,
    groups: np.ndarray | None,
    rank_by: Ranking,
    per_class: bool,
) -> ClassRule:
    target.require_many_classes()
    rows, groups = _in_canonical_order(rows, groups)
    right = rows.top == rows.labels
    confidence = rows.features[:, 0]
    (sample,) = samples(Rows(confidence, right, rows.weight), groups, target)
    warn_if_below_chance(right.numpy().mean(), len(right), classes, least=0.5 / classes)

    pilot, weights = _pilot_and_weights(rows, sample, classes, target, rank_by == "fitted")
    if weights is not None:
        confidence = weighed(rows.features, rows.top, weights)
        sample = replace(sample, scores=confidence.numpy())

    top = rows.top.numpy()
    is_separate = target.ppv is not None or (per_class and target.is_linear)
    parts = [top == own for own in range(classes)] if is_separate else [top >= 0]
    if target.confidence is None:
        total = float(rows.weight.sum())
        edges = _sample_edges([sample.take(part) for part in parts], target, total, classes)
    else:
        edges = _certified_edges(
            [(sample.take(part & pilot), sample.take(part & ~pilot)) for part in parts], target
        )
    edge = confidence.new_tensor(edges).expand(classes).clone()
    if not (confidence > edge[rows.top]).any():
        warn(f"The rule for {target.keywords} decides none of these rows. Allow more errors.")
    return ClassRule(edge, weights, rank_by if callable(rank_by) else None)


def _pilot_and_weights(
    rows: Ranked, sample: Sample, classes: int, target: Target, fits: bool
) -> tuple[np.ndarray, Tensor | None]:
    """The rows to learn from, which the certifying ones must not share, and what they fit."""
    pilot = np.ones(len(sample.labels), bool)
    if target.confidence is None and not fits:
        return pilot, None
    # SciPy is slow to import, and only these need it.
    from torch_cutoff._calibration.pilot import draw_pilot
    from torch_cutoff._calibration.ranking import LEAST_ERRORS, fit_ranking

    if target.confidence is not None:
        pilot = draw_pilot(sample)
        # The pilot grows to fit on, if its own errors promise enough of them.
        expected = FITTING_SHARE * len(pilot) * (~sample.labels[pilot]).sum() / max(pilot.sum(), 1)
        if not fits or expected < LEAST_ERRORS:
            return pilot, None
        pilot = draw_pilot(sample, FITTING_SHARE)
    learned = rows.features.numpy()[pilot], rows.top.numpy()[pilot], sample.labels[pilot]
    weights = fit_ranking(*learned, classes)
    return pilot, None if weights is None else torch.from_numpy(weights)


def _in_canonical_order(
    rows: Ranked, groups: np.ndarray | None
) -> tuple[Ranked, np.ndarray | None]:
    """The unmasked rows, by confidence, so that the order they came in plays no part."""
    kept = np.flatnonzero(rows.weight.numpy() > 0)
    values = rows.features.numpy()[kept]
    require_rows(rows.features[torch.from_numpy(kept), 0])
    if bad := int((~np.isfinite(values).all(1)).sum()):
        raise ValueError(
            f"logits must be finite or minus infinity, with a finite confidence, got {bad} rows "
            "that are not. Repair or drop them."
        )
    order = kept[
        np.lexsort(
            (*values.T[2:4], rows.labels.numpy()[kept], rows.top.numpy()[kept], values[:, 0])
        )
    ]
    return rows.take(torch.from_numpy(order)), None if groups is None else groups[order]


def _certified_edges(splits: list[tuple[Sample, Sample]], target: Target) -> list[float]:
    from torch_cutoff._calibration.certified import refusal
    from torch_cutoff._calibration.certified_risk import ABOVE, Trial

    name, risk = ("risk", target.risk) if target.ppv is None else ("ppv", 1 - target.ppv)
    failure = (1 - target.confidence) / len(splits)
    trials = [Trial(pilot, rest, ABOVE) for pilot, rest in splits]
    bands = [trial.best(risk, failure) for trial in trials]
    if not any(bands):
        raise refusal(target, max(trials, key=lambda t: t.units).refusal(name, risk, failure))
    return [band[1] if band else np.inf for band in bands]


def _sample_edges(parts: list[Sample], target: Target, total: float, classes: int) -> list[float]:
    """A class that is never predicted, or cannot meet its target, is never decided."""
    all_cuts = [Cuts(part) if len(part.scores) else None for part in parts]
    budget = target.class_budget(total, classes, len(parts) > 1) if target.is_linear else 0
    edges = [np.inf if cuts is None else _edge(cuts, target, float(budget)) for cuts in all_cuts]
    if min(edges) == np.inf and (target.risk is not None or target.ppv is not None):
        least = min((c.alarms[:-1] / (c.total - c.rows[:-1])).min() for c in all_cuts if c)
        best = f"risk={least:.4g}" if target.ppv is None else f"ppv={1 - least:.4g}"
        raise ValueError(
            f"{target.keywords} cannot be reached: the best of any edge is {best}. Ask for less."
        )
    return edges


def _edge(cuts: Cuts, target: Target, budget: float) -> float:
    """Cut c decides the rows from the c-th distinct confidence on."""
    decided, errors, slack = cuts.total - cuts.rows, cuts.alarms, ROUNDING * cuts.total
    if target.is_linear:
        cut = np.argmax(errors <= budget + slack)
        return cuts.values[cut - 1] if cut else -np.inf
    if target.coverage is not None:
        allowed = errors <= errors[decided >= target.coverage * cuts.total - slack].min()
    elif target.costs is not None:
        cost = (target.costs["error"] * errors + target.costs["abstain"] * cuts.rows) / (
            max(target.costs.values()) or 1
        )
        allowed = cost <= cost.min() + slack
    else:
        allowed = (
            errors <= (target.risk if target.ppv is None else 1 - target.ppv) * decided + slack
        )
    cut = allowed.argmax(0, keepdims=True)
    if cut in (0, len(cuts.values)):
        return np.inf if cut else -np.inf
    point, fits = cuts.points(cut)  # midway, so that rounding moves no row across it
    return (point if fits else cuts.values[cut - 1]).item()
