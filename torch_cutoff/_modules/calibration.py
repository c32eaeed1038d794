"""Calibrate a model's layer on scored batches, and record the certificate."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_cutoff._calibration.found import Found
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
from torch_cutoff._input.groups import are_named, groups_of_rows, warn_if_groups_unused
from torch_cutoff._input.rows import as_rows, require_rows
from torch_cutoff._input.targets import read_target
from torch_cutoff._modules.kind import Batch, Request
from torch_cutoff._modules.layer import CutoffLayer
from torch_cutoff._rules.confidence import FeatureConfidence
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import each_warning_once, warn


class _Items:
    """How one process's rows belong to items, such as images, and those items to groups."""

    def __init__(self, groups: Any) -> None:
        self.sizes: list[tuple[int, int]] = []  # each batch's items and rows
        self.names: list[np.ndarray] = []
        self._given = groups
        if are_named(groups):
            self.names.append(as_names(groups).flatten())

    def flatten(self, batches: Iterable[tuple[Batch, Any]]) -> Iterator[Batch]:
        """Each batch as flat rows, once its size and its groups are noted."""
        for (scores, dim, labels, weight, hidden), names in batches:
            if names is not None and self._given is None:
                self.names.append(as_names(names).flatten())
            elif names is not None and are_named(self._given):
                raise ValueError('The batches bring their own "groups". Leave out groups=.')
            rows, labels, weight = as_rows(scores, labels, weight, dim)
            self.sizes.append((len(scores), len(rows)))
            yield Batch(rows, None if dim is None else 1, labels, weight, hidden)


@each_warning_once()
def calibrate_layer(
    layer: CutoffLayer[Any],
    scorer: nn.Module,
    class_dim: int | None,
    batches: Iterable[tuple[Batch, Any]],
    request: Request,
    device: torch.device,
) -> None:
    """``batches`` yields each scored batch, and the groups that it brought, if any."""
    kind, buffers = layer._kind(), unsaved_buffers(scorer)
    with distributed.failing_together(device, layer.sync):
        target = kind.line_up(read_target(request.target), request)
        if layer.constraints and not target.is_linear:
            raise ValueError(
                "The layer's constraints can be kept only with an LP target and no "
                "confidence. Choose such a target, or use a layer without them."
            )
        warn_if_groups_unused(request.groups, target)
        items = _Items(request.groups)
        rows = kind.keep(items.flatten(batches), request)

    ranks = distributed.collect((rows, items.sizes, items.names), layer.sync)
    sizes = [size for _, its_sizes, _ in ranks for size in its_sizes]
    names = [name for _, _, its_names in ranks for name in its_names]
    if not sizes:
        require_rows(torch.empty(0))
    groups = groups_of_rows(np.concatenate(names) if names else request.groups, sizes)
    found = kind.calibrate([its_rows for its_rows, _, _ in ranks], target, groups, request)

    _warn_if_prototypes_are_stale(layer, scorer, found)
    record = make_record(found, named_groups=bool(names), constrained=bool(layer.constraints))
    record["form"] = scale_of(found.rows)
    deployment = Deployment(scorer, layer, found.band, class_dim)
    marks = take_marks(deployment, find_caches(scorer, buffers))
    kind.deploy(found.band, record | marks)


def _warn_if_prototypes_are_stale(layer: CutoffLayer[Any], scorer: nn.Module, found: Found) -> None:
    memory = layer._memory()
    is_used = isinstance(getattr(found.band, "rank_by", None), FeatureConfidence)
    if is_used and memory is not None and memory.source.scorer != weights_digest(scorer):
        warn(
            "The scorer's weights have changed since model.remember. The promise still holds, but "
            "the rule may decide fewer rows. Call remember again, and then calibrate."
        )
