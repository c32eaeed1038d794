"""A model's pass over held-out batches, which calibrates its layer and records a certificate."""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torch_cutoff._calibration.by_subgroup import Calibrated
from torch_cutoff._calibration.calibrators import Calibrator, Options, make_calibrator
from torch_cutoff._calibration.prototypes import Recall
from torch_cutoff._calibration.ranked_rows import RankedRows, Ranking
from torch_cutoff._certificate.fingerprint import (
    Deployment,
    Model,
    find_caches,
    require_weights_at_hand,
    take_marks,
    unsaved_buffers,
    weights_digest,
)
from torch_cutoff._certificate.make_record import make_record
from torch_cutoff._certificate.score_format import Form, survey_of, with_scale
from torch_cutoff._input.arrays import as_names, joined_names
from torch_cutoff._input.columns import Names, placeholder_names, read_names
from torch_cutoff._input.groups import are_named, warn_if_groups_unused
from torch_cutoff._input.naming import Naming, spelled_numbers
from torch_cutoff._input.scales import Scale, read_scale
from torch_cutoff._input.scorer import takes_keyword
from torch_cutoff._input.targets import Target, read_target, require_one_population
from torch_cutoff._model.batches import device_of, noting_autocast, remembered_head, score_batches
from torch_cutoff._model.loaders import require_fair_draws, require_fixed_order
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, confidence_of
from torch_cutoff._rules.confidence import FeatureConfidence
from torch_cutoff._rules.record import BY_CLASS
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import each_warning_once, warn, warn_of_unused
from torch_cutoff._solvers.solver import Solver
from torch_cutoff._training.buffers import encode_record, record_size
from torch_cutoff._training.layer import CutoffLayer, count_scores, deploy
from torch_cutoff._training.stored_band import memory_of

# A record has little room. It must also hold the names, so these are the most bytes for them.
NAME_BYTES, NAME_BYTES_EACH = 100, {"classes": 56, "tasks": 24}
LONG_RECORD = (
    "This certificate has made the buffer cutoff.record longer. load_state_dict allows for that, "
    "but torch.distributed.checkpoint and accelerate's loaders refuse it. For those, also save "
    "model.cutoff.state_dict(), and load it into the new model's cutoff first."
)


class Settings(NamedTuple):
    """The arguments of ``model.calibrate``, as the user gave them."""

    target: Mapping[str, Any]
    groups: Any
    rank_by: Any
    unknown_label: Any
    classes: Any
    scale: Any
    seed: Any
    rule: Any = None
    by: Any = None


@each_warning_once()
def calibrate_model(
    model: Model, batches: Iterable[Any], settings: Settings, progress: bool
) -> None:
    """Calibrate the model's layer, and record the certificate."""
    layer, scorer, groups = model.cutoff, model.scorer, settings.groups
    buffers = unsaved_buffers(scorer)
    names = [as_names(groups).flatten()] if are_named(groups) else []
    by_key = settings.by if isinstance(settings.by, str) else None
    subgroups = [] if settings.by is None or by_key else [as_names(settings.by)]
    with distributed.failing_together(device_of(model), layer.sync):
        target = read_target(settings.target, seed=settings.seed)
        require_one_population(target, settings.by)
        if settings.by is not None and takes_keyword(scorer, "by"):
            raise ValueError("The scorer has an input called by, as subgroups are. Rename it.")
        require_weights_at_hand(scorer)
        form = _named_form(model, settings.classes)
        naming = form.naming(layer.num_tasks > 1, settings.unknown_label)
        calibrator = _calibrator_for(layer, target, settings, form, naming)
        heads = remembered_head(model) if isinstance(calibrator.options.rank_by, Recall) else {}
        warn_if_groups_unused(groups, target)
        is_certifying = target.confidence is not None
        if are_named(groups):
            require_fixed_order(batches, "groups")
        if subgroups:
            require_fixed_order(batches, "by")

    if is_certifying:
        require_fair_draws(batches, target, device_of(model), layer.sync)
    with (
        distributed.failing_together(device_of(model), layer.sync),
        noting_autocast(model) as autocast,
    ):
        for batch, batch_groups, batch_subgroups, _ in score_batches(
            model,
            batches,
            heads,
            title="calibrating",
            progress=progress,
            naming=naming,
            seeks_groups=is_certifying and groups is None,
            by_key=by_key,
        ):
            if batch_groups is not None and groups is None:
                names.append(as_names(batch_groups).flatten())
            elif batch_groups is not None and are_named(groups):
                raise ValueError('The batches bring their own "groups". Leave out groups=.')
            if by_key is not None:
                subgroups.append(as_names(batch_subgroups))
            calibrator.add(batch)

    calibrator.gather(layer.sync, is_certifying)
    all_groups, by = _of_all_ranks(names, layer.sync), _of_all_ranks(subgroups, layer.sync)
    calibrated = calibrator.find(target, groups if all_groups is None else all_groups, by)

    _warn_if_prototypes_are_stale(model, calibrated.rule)
    record = make_record(calibrated, all_groups is not None, constrained=bool(layer.constraints))
    record["form"] = _written(_with_scale(form, calibrator.options.scale, calibrated))
    if autocast:
        record["autocast"] = min(autocast)
    deployment = Deployment(scorer, layer, calibrated.rule, model.class_dim)
    record |= take_marks(deployment, find_caches(scorer, buffers))
    room = record_size(layer.lower)
    if len(encode_record(record, room)) > room:  # a longer buffer would cost more than these tell
        record = {key: value for key, value in record.items() if key not in BY_CLASS}
    deploy(layer, calibrated.rule, record)
    if len(layer.record) > room:
        warn(LONG_RECORD)


def _of_all_ranks(columns: list[np.ndarray], sync: bool) -> np.ndarray | None:
    parts = [part for of_rank in distributed.collect(columns, sync) for part in of_rank]
    return joined_names(parts) if parts else None


def _named_form(model: Model, classes: Any) -> Form:
    """A model's labels that are numbers are always indices, as they are in training."""
    layer, count = model.cutoff, max(count_scores(model.cutoff), 2)
    names = read_names(classes, count) or _configured_names(model.scorer, count)
    if names is None:
        return Form()
    size = len(zlib.compress(json.dumps(names, separators=(",", ":")).encode()))
    room = NAME_BYTES + count * NAME_BYTES_EACH["classes" if layer.num_classes else "tasks"]
    if size > room and classes is None:
        return Form()
    if size > room:
        raise ValueError(
            f"These classes take {size:,} bytes when compressed, and this model's certificate has "
            f"room for {room:,}. Pass shorter names."
        )
    needs_codes = layer.num_tasks == 1 and (Naming(names).numbers() or spelled_numbers(names))
    return Form(classes=names, codes=tuple(range(count)) if needs_codes else None)


def _configured_names(scorer: nn.Module, count: int) -> Names:
    """Those in a Hugging Face model's ``id2label``, unless they are its placeholders."""
    id2label = getattr(getattr(scorer, "config", None), "id2label", None)
    if not isinstance(id2label, Mapping) or id2label.keys() != set(range(count)):
        return None
    names = read_names(id2label, count)
    return None if names == placeholder_names(count) else names


def _with_scale(form: Form, told: Scale | None, calibrated: Calibrated) -> Form:
    if not isinstance(calibrated.rows, RankedRows):
        return with_scale(form, told, survey_of(calibrated.rows), has_classes=False)
    form = with_scale(form, told, calibrated.rows.survey, has_classes=True)
    # A model takes no logarithm, so the rule is on its scores as they are.
    return form._replace(scale="scores") if form.scale == "probabilities" else form


def _written(form: Form) -> dict[str, Any]:
    """Without the fields that have their defaults, to save room."""
    fields = zip(Form._fields, form, Form(), strict=True)
    return {name: value for name, value, default in fields if value != default}


def _calibrator_for(
    layer: CutoffLayer[Any], target: Target, settings: Settings, form: Form, naming: Naming
) -> Calibrator[Any]:
    """It refuses a target or an option that cannot work, before any batch is scored."""
    solver = Solver(layer.solver, layer.constraints) if layer.constraints else None
    rank_by, scale = settings.rank_by, read_scale(settings.scale)
    options = Options(
        unknown=naming.unknown(),
        names=form.classes,
        constrained=solver,
        has_loader=True,
        scale=scale,
        rule=settings.rule,
        is_for_certificate=True,
    )
    if scale == "probabilities" and layer.num_classes is not None:
        raise ValueError(
            "A model with many classes decides from logits. End the scorer without its softmax, or "
            'pass scale="scores" to rank its outputs as they are.'
        )
    if layer.num_classes is not None:
        # A layer that trains an edge for each class shares one for a target that is not the LP's.
        per_class = layer.per_class and target.is_linear
        ranking = _read_ranking(layer, rank_by) if settings.rule is None else rank_by or "fitted"
        options = options._replace(kind="classes", rank_by=ranking, per_class=per_class)
    elif rank_by is not None:
        raise ValueError("rank_by is for many classes. Leave it out, or pass num_classes.")
    calibrator = make_calibrator(options)
    calibrator.line_up(target, count_scores(layer))
    if layer.constraints and not target.is_linear and target.confidence is None:
        raise ValueError(
            "The layer's constraints can be kept only with an LP target, or with a confidence. "
            "Choose such a target, call certify, or use a layer without them."
        )
    return calibrator


def _read_ranking(layer: CutoffLayer[Any], rank_by: Any) -> Ranking | Recall:
    memory = memory_of(layer)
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


def _warn_if_prototypes_are_stale(model: Model, rule: Band | ClassRule) -> None:
    memory = memory_of(model.cutoff)
    is_used = isinstance(rule, ClassRule) and isinstance(confidence_of(rule), FeatureConfidence)
    if is_used and memory is not None and memory.source.scorer != weights_digest(model.scorer):
        warn(
            "The scorer's weights have changed since model.remember. The promise still holds, but "
            "the rule may decide fewer rows. Call remember again, and then calibrate."
        )
