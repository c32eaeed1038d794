"""Write down what a calibration promised and saw, as the fields that ``Record`` reads."""

import json
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import DIGITS, Calibrated, Subgroup, counted_rows
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.sample import chunks, count_groups, count_values, samples
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import Band, decide
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.edge_table import write_line
from torch_cutoff._rules.record import BY_CLASS, OUTCOMES, Fields, Unsure, unsure_around

MOST_ROWS = 1 << 16  # more would add only time


def make_record(calibrated: Calibrated, named_groups: bool, constrained: bool = False) -> Fields:
    """Counts of rows have an entry for each task, or with many classes are single numbers."""
    seen = _seen(calibrated, by_class=not calibrated.subgroups)
    target = {name: value for name, value in calibrated.target.keywords.items() if name != "seed"}
    target |= {"groups": seen["groups"]} if named_groups else {}
    record = {"target": target, "constrained": constrained, **seen}
    if calibrated.is_given:
        record["is_given"] = True
    if min(calibrated.digits) > min(DIGITS):
        record["digits"] = min(calibrated.digits)
    if calibrated.unknown is not None:
        record["unknown_label"] = calibrated.unknown.label
    if calibrated.target.seed is not None:
        record["seed"] = calibrated.target.seed
    if calibrated.subgroups:
        record["subgroups"] = list(map(_seen_in_subgroup, calibrated.subgroups))
        for key in record.keys() & set(OUTCOMES):
            record[key] = sum(subgroup[key] for subgroup in record["subgroups"])
    elif unsure := _find_unsure(calibrated):
        record["unsure"] = unsure
    return json.loads(json.dumps(record, default=Tensor.tolist))


def _seen(calibrated: Calibrated, by_class: bool = False) -> Fields:
    if isinstance(calibrated.rows, RankedRows):
        assert isinstance(calibrated.rule, ClassRule)
        seen = _seen_by_rule(calibrated.rows, calibrated.rule, calibrated.target, by_class)
    else:
        assert isinstance(calibrated.rule, Band)
        seen = _seen_by_band(calibrated.rows, calibrated.rule)
    counted = counted_rows(calibrated.rows)
    rows = int(np.count_nonzero(counted))
    return {
        "rows": rows,
        "groups": None if calibrated.groups is None else count_groups(calibrated.groups[counted]),
        "masked": len(counted) - rows,
        "abstaining": calibrated.abstaining,
        **seen,
    }


def _seen_in_subgroup(subgroup: Subgroup) -> Fields:
    name, calibrated, is_certified = subgroup
    left_out = ["masked", "weighted"] + ([] if isinstance(calibrated.rule, Band) else ["classes"])
    seen = {key: value for key, value in _seen(calibrated).items() if key not in left_out}
    if is_certified and (unsure := _find_unsure(calibrated)):
        seen["unsure"] = unsure
    return {"name": name, "rule": write_line(calibrated.rule) if is_certified else None, **seen}


def _seen_by_rule(rows: RankedRows, rule: ClassRule, target: Target, by_class: bool) -> Fields:
    accepted = rows.accepted(rule.edge)
    is_error = accepted & (rows.top != rows.labels)
    seen: Fields = {
        "weighted": rows.weight is not None,
        "classes": rows.class_counts()[:-1].tolist(),
        "decided": int(np.count_nonzero(accepted)),
        "errors": int(np.count_nonzero(is_error)),
    }
    if by_class:
        for key, mask in zip(BY_CLASS, (accepted, is_error), strict=True):
            seen[key] = count_values(rows.labels[mask], rows.classes + 1)[:-1].tolist()
    if target.ppv is not None and accepted.any():
        decided, errors = (count_values(rows.top[m], rows.classes) for m in (accepted, is_error))
        worst = np.where(decided > 0, errors / decided.clip(min=1), -1).argmax()
        seen["least_precise"] = [int(worst), int(decided[worst]), int(errors[worst])]
    return seen


def _seen_by_band(rows: Rows, band: Band) -> Fields:
    scores, labels = torch.atleast_2d(rows.scores, rows.labels)
    weight = torch.ones_like(labels) if rows.weight is None else rows.weight.reshape(labels.shape)
    counted = weight > 0
    out = decide(scores, Band(*(edge.reshape(-1, 1) for edge in band)), is_bounded=False)
    decided = counted & out.accepted
    return {
        "weighted": bool((weight != counted).any()),
        "classes": torch.stack([(counted & ~labels).sum(1), (counted & labels).sum(1)], 1),
        "decided": decided.sum(1),
        "errors": (decided & (out.label != labels)).sum(1),
        "flagged": (decided & out.label).sum(1),
        "misses": (decided & ~out.label & labels).sum(1),
    }


def _find_unsure(calibrated: Calibrated) -> list[Unsure] | None:
    """Where each task's least sure rows lay, so that a monitor can watch without labels.

    None unless the rows are a sample of those that the promise is about.
    """
    if calibrated.target.confidence is None or calibrated.target.prevalence is not None:
        return None
    tasks = _tasks(calibrated)
    return [unsure_around(at, _independent(scores, groups)) for at, scores, groups in tasks]


def _tasks(calibrated: Calibrated) -> Iterator[tuple[float, np.ndarray, np.ndarray | None]]:
    """Each task's least sure score, its rows' scores, and their groups."""
    rows, groups = calibrated.rows, calibrated.groups
    if isinstance(rows, RankedRows):
        # A confidence flatters the rows that it was fitted on.
        fresh = slice(None) if rows.fitted_on is None else ~rows.fitted_on
        groups = groups if groups is None or rows.counted.all() else groups[rows.counted]
        yield -math.inf, rows.confidence[fresh], None if groups is None else groups[fresh]
        return
    assert isinstance(calibrated.rule, Band)
    edges = zip(*(edge.flatten().tolist() for edge in calibrated.rule), strict=True)
    for (lower, upper), sample in zip(edges, samples(rows, groups, calibrated.target), strict=True):
        center = lower / 2 + upper / 2
        yield 0.0 if math.isnan(center) else center, sample.scores, sample.groups


def _independent(scores: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    if groups is not None and len(groups):
        scores = scores[_one_row_of_each(groups)]
    return scores[:: max(math.ceil(len(scores) / MOST_ROWS), 1)]


def _one_row_of_each(groups: np.ndarray) -> np.ndarray:
    """The row that draws the highest random ticket in its group."""
    rng = np.random.default_rng(0)
    highest, winners = np.zeros(groups.max() + 1), np.full(groups.max() + 1, -1)
    for chunk in chunks(len(groups)):
        members = groups[chunk]
        tickets = rng.random(len(members))
        np.maximum.at(highest, members, tickets)
        leads = np.flatnonzero(tickets == highest[members])
        winners[members[leads]] = chunk.start + leads
    return winners[winners >= 0]
