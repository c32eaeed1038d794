"""Calibrate a model's layer on scored batches, and record the certificate."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_cutoff._calibration.calibrate import at_prevalence, calibrate_rows, warn_if_idle
from torch_cutoff._calibration.classes import Ranked, calibrate_classes, joined, rank_rows
from torch_cutoff._certificate.certificate import make_record
from torch_cutoff._certificate.fingerprint import (
    Deployment,
    find_caches,
    take_marks,
    unsaved_buffers,
)
from torch_cutoff._decisions.band import Band
from torch_cutoff._decisions.rule import ClassRule
from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.classes import read_hard_classes
from torch_cutoff._input.groups import groups_of_rows, warn_if_groups_unused
from torch_cutoff._input.mistakes import warn_if_one_hot
from torch_cutoff._input.rows import Rows, check_sample, read_rows, require_rows
from torch_cutoff._input.targets import Target, read_target
from torch_cutoff._modules.layer import CutoffLayer, deploy
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import each_warning_once, warn_of_unused
from torch_cutoff._solvers.choice import solve_band, solve_classes
from torch_cutoff._solvers.heat import Temperature
from torch_cutoff._solvers.rivals import pose_rivals


class Scored(NamedTuple):
    """A batch of so many items, such as images, as flat rows."""

    items: int
    groups: Any
    scores: Tensor
    labels: Any
    weight: Any


class Kept(NamedTuple):
    """What is kept of one process's batches, on the CPU."""

    parts: list[Any]
    sizes: list[tuple[int, int]]
    groups: list[np.ndarray]


@each_warning_once()
def calibrate_layer(
    layer: CutoffLayer,
    scorer: nn.Module,
    class_dim: int | None,
    batches: Iterable[Scored],
    keywords: Mapping[str, Any],
    groups: Any,
    rank_by: Any,
    device: torch.device,
) -> None:
    if rank_by is not None and (layer.num_classes is None or callable(rank_by)):
        raise ValueError(
            'rank_by here is "fitted" or "softmax", for many classes. A checkpoint cannot hold a '
            "function: give yours to the model's constructor."
        )
    if layer.constraints and rank_by not in (None, "softmax"):
        warn_of_unused("rank_by", "a layer's constraints are on the softmax's margins")
    buffers = unsaved_buffers(scorer)
    ranking = "softmax" if layer.constraints else rank_by or layer.rank_by or "fitted"
    with distributed.failing_together(device, layer.sync):
        own = _keep(layer, batches, keywords, groups, ranking)
    everyone = distributed.collect(own, layer.sync)
    parts, sizes, names = (
        [item for kept in field for item in kept] for field in zip(*everyone, strict=True)
    )
    if not parts:
        require_rows(torch.empty(0))
    codes, target = (
        groups_of_rows(np.concatenate(names) if names else groups, sizes),
        read_target(keywords),
    )

    band: Band | ClassRule
    if layer.num_classes is None:
        band, kept, counts = _calibrate_band(layer, parts, target, codes)
    else:
        band, kept, counts = _calibrate_rule(layer, joined(parts), target, codes, ranking)
    units = None if codes is None else len(np.unique(codes[kept.numpy()]))
    weights = [part.weight for part in parts if part.weight is not None]
    notes = {
        "groups": units,
        "named_groups": bool(names),
        "constrained": bool(layer.constraints),
        "weighted": any(((weight != 0) & (weight != 1)).any() for weight in weights),
        "masked": int((~kept).sum()),
    }
    marks = take_marks(Deployment(scorer, layer, band, class_dim), find_caches(scorer, buffers))
    deploy(layer, band, make_record(target, int(kept.sum()), counts, notes | marks))


def _keep(
    layer: CutoffLayer,
    batches: Iterable[Scored],
    keywords: Mapping[str, Any],
    groups: Any,
    ranking: Any,
) -> Kept:
    # Checked before the slow part, and where a failure reaches every rank.
    target = read_target(keywords)
    target.require_two_classes() if layer.num_classes is None else target.require_many_classes()
    if layer.constraints and not target.is_linear:
        raise ValueError(
            "The layer's constraints can be kept only with an LP target and no "
            "confidence. Choose such a target, or use a layer without them."
        )
    warn_if_groups_unused(groups, target)
    kept = Kept([], [], [] if groups is None or groups is False else [as_names(groups).flatten()])
    for items, names, scores, labels, weight in batches:
        if layer.num_classes is None:
            # Copies, since a view would keep the batch alive and a loader may reuse it.
            rows = read_rows(scores, labels, weight).widened()
            kept.parts.append(Rows._make(p if p is None else p.to("cpu", copy=True) for p in rows))
        else:
            kept.parts.append(rank_rows(*read_hard_classes(scores, labels, weight), ranking))
        kept.sizes.append((items, len(scores)))
        if names is not None and groups is None:
            kept.groups.append(as_names(names).flatten())
        elif names is not None and groups is not False:
            raise ValueError('The batches bring their own "groups". Leave out groups=.')
    return kept


def _calibrate_band(
    layer: CutoffLayer, parts: list[Rows], target: Target, groups: np.ndarray | None
) -> tuple[Band, Tensor, Tensor]:
    """The band, which rows counted, and how many of each class did in each task."""
    rows = Rows(torch.cat([p.scores for p in parts], -1), torch.cat([p.labels for p in parts], -1))
    counted = torch.ones_like(rows.labels)
    if any(part.weight is not None for part in parts):
        weight = torch.cat(
            [torch.ones_like(p.scores) if p.weight is None else p.weight for p in parts], -1
        )
        rows, counted = rows._replace(weight=weight), weight > 0
    check_sample(rows)
    warn_if_one_hot(rows)
    band = calibrate_rows(rows, target, groups)
    if layer.constraints:
        weighted = rows if target.prevalence is None else at_prevalence(rows, target.prevalence)
        band = Band(*solve_band(layer, weighted, target, Temperature()).edges.unbind())
    warn_if_idle(rows, band, target)
    counts = torch.stack([counted & ~rows.labels, counted & rows.labels], -1).sum(-2).view(-1, 2)
    return band, counted.view(-1, counted.shape[-1]).any(0), counts


def _calibrate_rule(
    layer: CutoffLayer, rows: Ranked, target: Target, groups: np.ndarray | None, ranking: Any
) -> tuple[ClassRule, Tensor, Tensor]:
    classes = len(layer.lower)
    rule = calibrate_classes(rows, classes, target, groups, ranking, layer.per_class)
    if layer.constraints:
        wrong = rows.weight * (rows.top != rows.labels)
        margins = Rows(rows.features[:, 0], rows.top, wrong)
        rivals = pose_rivals(margins, rows.weight.sum(), target, classes, layer.per_class)
        rule = ClassRule(solve_classes(layer, rivals, Temperature()).expand(classes))
    counted = rows.weight > 0
    return rule, counted, rows.labels[counted].bincount(minlength=classes)
