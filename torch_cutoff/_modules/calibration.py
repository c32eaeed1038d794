"""Calibrate a model's layer on scored batches, and record the certificate."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from torch_cutoff._calibration.calibrators import (
    Calibrator,
    ClassCalibrator,
    Found,
    Options,
    TaskCalibrator,
)
from torch_cutoff._calibration.prototypes import Recall
from torch_cutoff._calibration.ranked_rows import Ranking
from torch_cutoff._certificate.fingerprint import (
    Deployment,
    find_caches,
    take_marks,
    unsaved_buffers,
    weights_digest,
)
from torch_cutoff._certificate.form import scale_of
from torch_cutoff._certificate.record import make_record
from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.groups import are_named, warn_if_groups_unused
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.loaders import require_fixed_order, require_no_repeats
from torch_cutoff._input.targets import Target, read_target
from torch_cutoff._modules.layer import CutoffLayer
from torch_cutoff._modules.scoring import score_batches
from torch_cutoff._rules.class_rule import ClassRule, confidence_of
from torch_cutoff._rules.confidence import FeatureConfidence
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import each_warning_once, warn, warn_of_unused
from torch_cutoff._solvers.choice import Solver

if TYPE_CHECKING:
    from torch_cutoff._modules.classifier import SelectiveClassifier


@each_warning_once()
def calibrate_model(
    model: "SelectiveClassifier[Any, Any]",
    batches: Iterable[Any],
    keywords: Mapping[str, Any],
    groups: Any,
    rank_by: Any,
    unknown: Unknown | None,
    progress: bool,
) -> None:
    """Calibrate the model's layer for the target ``keywords``, and record the certificate."""
    layer, scorer = model.cutoff, model.scorer
    heads, buffers = model._heads(), unsaved_buffers(scorer)
    names = [as_names(groups).flatten()] if are_named(groups) else []
    with distributed.failing_together(model._device(), layer.sync):
        target = read_target(keywords)
        calibrator = _calibrator_for(layer, target, rank_by, unknown)
        warn_if_groups_unused(groups, target)
        is_certifying = target.confidence is not None
        if are_named(groups):
            require_fixed_order(batches)
        if is_certifying:
            require_no_repeats(batches)
        for batch, own_groups, _ in score_batches(
            model,
            batches,
            heads,
            title="calibrating",
            progress=progress,
            unknown=unknown,
            seeks_groups=is_certifying and groups is None,
        ):
            if own_groups is not None and groups is None:
                names.append(as_names(own_groups).flatten())
            elif own_groups is not None and are_named(groups):
                raise ValueError('The batches bring their own "groups". Leave out groups=.')
            calibrator.add(batch)

    calibrator.gather(layer.sync)
    names = [name for its_names in distributed.collect(names, layer.sync) for name in its_names]
    found = calibrator.find(target, np.concatenate(names) if names else groups)

    _warn_if_prototypes_are_stale(layer, scorer, found)
    record = make_record(found, named_groups=bool(names), constrained=bool(layer.constraints))
    record["form"] = scale_of(found.rows)
    deployment = Deployment(scorer, layer, found.band, model.class_dim)
    marks = take_marks(deployment, find_caches(scorer, buffers))
    layer._kind().deploy(found.band, record | marks)


def _calibrator_for(
    layer: CutoffLayer[Any], target: Target, rank_by: Any, unknown: Unknown | None
) -> Calibrator[Any]:
    """It refuses a target or an option that cannot work, before any batch is scored."""
    solver = Solver(layer.solver, layer.constraints) if layer.constraints else None
    options = Options(unknown=unknown, constrained=solver, has_loader=True)
    calibrator: Calibrator[Any]
    if layer.num_classes is not None:
        # A layer that trains an edge for each class shares one for a target that is not the LP's.
        per_class = layer.per_class and target.is_linear
        ranking = _read_ranking(layer, rank_by)
        calibrator = ClassCalibrator(options._replace(rank_by=ranking, per_class=per_class))
    elif rank_by is not None:
        raise ValueError("rank_by is for many classes. Leave it out, or pass num_classes.")
    else:
        calibrator = TaskCalibrator(options)
    calibrator.line_up(target, layer._kind().columns)
    if layer.constraints and not target.is_linear:
        raise ValueError(
            "The layer's constraints can be kept only with an LP target and no confidence. "
            "Choose such a target, or use a layer without them."
        )
    return calibrator


def _read_ranking(layer: CutoffLayer[Any], rank_by: Any) -> Ranking | Recall:
    memory = layer._memory()
    if rank_by not in (None, "features", "fitted", "softmax"):
        raise ValueError(
            f'rank_by here is "features", "fitted" or "softmax", got {rank_by!r}. A checkpoint '
            "cannot hold a function: give yours to the model's constructor."
        )
    if rank_by == "features" and memory is None:
        raise ValueError('rank_by="features" needs prototypes. Call model.remember first.')
    if layer.constraints:
        if rank_by in ("features", "fitted"):
            warn_of_unused("rank_by", "a layer's constraints are on the softmax's margins")
        return "softmax"
    if memory is not None and rank_by in (None, "features"):
        source = memory.source
        return Recall(memory.prototypes, source.gate, source.rows, source.margins)
    return rank_by or layer.rank_by or "fitted"


def _warn_if_prototypes_are_stale(layer: CutoffLayer[Any], scorer: nn.Module, found: Found) -> None:
    memory = layer._memory()
    rule = found.band
    is_used = isinstance(rule, ClassRule) and isinstance(confidence_of(rule), FeatureConfidence)
    if is_used and memory is not None and memory.source.scorer != weights_digest(scorer):
        warn(
            "The scorer's weights have changed since model.remember. The promise still holds, but "
            "the rule may decide fewer rows. Call remember again, and then calibrate."
        )
