"""What a calibration promised and saw, as plain numbers that JSON can hold."""

import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.calibrators import Found
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.sample import count_groups
from torch_cutoff._certificate.unsure import find_unsure
from torch_cutoff._input.rows import Rows
from torch_cutoff._rules.band import Band, decide
from torch_cutoff._rules.class_rule import ClassRule

Record = dict[str, Any]


def make_record(found: Found, named_groups: bool, constrained: bool = False) -> Record:
    """Counts of rows have an entry for each task, or with many classes are single numbers."""
    if isinstance(found.rows, RankedRows):
        assert isinstance(found.band, ClassRule)
        counted, seen = found.rows.counted, _seen_by_rule(found.rows, found.band)
    else:
        assert isinstance(found.band, Band)
        counted, seen = _seen_by_band(found.rows, found.band)
    rows = int(np.count_nonzero(counted))
    groups = None if found.groups is None else count_groups(found.groups[counted])
    record = {
        "target": found.target.keywords | ({"groups": groups} if named_groups else {}),
        "rows": rows,
        "groups": groups,
        "masked": len(counted) - rows,
        "constrained": constrained,
        "abstaining": found.abstaining,
        **seen,
    }
    if found.unknown is not None:
        record["unknown_label"] = found.unknown.label
    if unsure := find_unsure(found):
        record["unsure"] = unsure
    return json.loads(json.dumps(record, default=Tensor.tolist))


def _seen_by_rule(rows: RankedRows, rule: ClassRule) -> Record:
    accepted = rows.accepted(rule.edge)
    return {
        "weighted": rows.weight is not None,
        "classes": rows.class_counts()[:-1].tolist(),
        "decided": int(np.count_nonzero(accepted)),
        "errors": int(np.count_nonzero(accepted & (rows.top != rows.labels))),
    }


def _seen_by_band(rows: Rows, band: Band) -> tuple[np.ndarray, Record]:
    """Also which rows count in any task."""
    scores, labels = torch.atleast_2d(rows.scores, rows.labels)
    weight = torch.ones_like(labels) if rows.weight is None else rows.weight.reshape(labels.shape)
    counted = weight > 0
    out = decide(scores, Band(*(edge.reshape(-1, 1) for edge in band)), is_bounded=False)
    decided = counted & out.accepted
    return counted.any(0).numpy(force=True), {
        "weighted": bool((weight != counted).any()),
        "classes": torch.stack([(counted & ~labels).sum(1), (counted & labels).sum(1)], 1),
        "decided": decided.sum(1),
        "errors": (decided & (out.label != labels)).sum(1),
    }
