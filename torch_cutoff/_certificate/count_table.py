"""The table in a printed certificate: what became of the calibration rows, and any edges."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import DIGITS
from torch_cutoff._certificate.score_format import Form
from torch_cutoff._input.columns import printable
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.record import Record, RowCounts
from torch_cutoff._runtime.tables import as_table

MOST_LINES = 30
MOST_LISTED = 8  # values in one sentence or cell; a reader takes in no more
# For the target of an edge: the one on the other side, which pays for it.
COUNTERPARTS = {
    "miss_rate": "false_alarm_rate",
    "npv": "false_alarm_rate",
    "false_alarm_rate": "miss_rate",
    "ppv": "miss_rate",
}
TITLES = {"miss_rate": "missed", "false_alarm_rate": "false alarms", "ppv": "PPV", "npv": "NPV"}
NAME_TITLES = {"true class", "subgroup", "task"}
Line = dict[str, Any]  # each cell under its column's title


class Fates(NamedTuple):
    """How many rows of one class were decided negative, abstained on, and decided positive."""

    cleared: int
    abstained: int
    flagged: int


def table_of_counts(record: Record, rule: Band | ClassRule | None, form: Form) -> list[str]:
    """It has a line for each subgroup and task, or else for each class."""
    make_line: Callable[..., Line]
    if record.subgroups or record.tasks > 1:
        parts: Sequence[RowCounts] = record.subgroups or [record]
        make_line = _line_of_part
        errors = [count for part in parts for count in part.errors or [0] * record.tasks]
    elif record.tasks:
        make_line, errors = _line_of_two, [0, 0]
    else:
        make_line, labels = _line_of_class, len(record.classes) + (record.unknown_label is not None)
        errors = [_count_of(label, record.class_errors, record.errors) for label in range(labels)]
    places, rest = list(range(len(errors))), len(errors) - MOST_LINES
    if rest > 0:
        places = sorted(places, key=lambda place: -errors[place])[:MOST_LINES]
    lines = [make_line(place, record, rule, form) for place in places]
    cells = [list(map(printable, line.values())) for line in lines]
    table = as_table([list(lines[0]), *cells], names=len(lines[0].keys() & NAME_TITLES))
    if rest > 0:
        which = "have the most errors" if any(errors) else "come first"
        table.append(f"These {MOST_LINES} {which}. The saved file has the other {rest:,}.")
    return table


def _line_of_two(label: int, record: Record, _: Any, form: Form) -> Line:
    names = ("wrong answer", "right answer") if form.answers else ("negative", "positive")
    line = {"true class": (form.classes or names)[label], "rows": f"{record.classes[0][label]:,}"}
    if not record.misses:  # an earlier release did not count those
        return line
    cleared, abstained, flagged = (f"{count:,}" for count in _fates(record, 0)[label])
    if form.answers:
        return line | {"withheld": abstained, "given": flagged}
    return line | {"cleared": cleared, "abstained": abstained, "flagged": flagged}


def _line_of_class(label: int, record: Record, rule: Any, form: Form) -> Line:
    is_known = label < len(record.classes)
    name = (form.classes or range(len(record.classes)))[label] if is_known else "unknown"
    rows = _count_of(label, record.classes, [record.rows])
    line = {"true class": name, "rows": f"{rows:,}"}
    if record.class_decided:  # an earlier release did not count those
        decided = _count_of(label, record.class_decided, record.decided)
        errors = _count_of(label, record.class_errors, record.errors)
        line |= {"decided": _with_share(decided, rows), "wrong": _with_share(errors, decided)}
    if rule is not None and (rule.edge != rule.edge[0]).any():
        line["edge"] = print_edges(rule.edge[label], record)[0] if is_known else ""
    return line


def _count_of(label: int, by_class: Sequence[int], total: Sequence[int]) -> int:
    """One class's count, or 0 if none was kept. The unknown rows have the rest of the total."""
    if not by_class:
        return 0
    return by_class[label] if label < len(by_class) else sum(total) - sum(by_class)


def _line_of_part(place: int, record: Record, rule: Any, form: Form) -> Line:
    """The places go through the tasks within each subgroup."""
    subgroup, task = divmod(place, max(record.tasks, 1))
    counts: RowCounts = record
    line: Line = {}
    if record.table is not None:
        counts, line["subgroup"] = record.subgroups[subgroup], record.subgroups[subgroup].name
        rule = rule and record.table.rule_in(subgroup, rule)
    if record.tasks > 1:
        line["task"] = form.classes[task] if form.classes else task
    line |= _count_cells(counts, task, record, form)
    if isinstance(rule, ClassRule):
        return line | {"edge": print_class_edges(rule.edge, record)}
    if rule is not None:
        lower, upper = print_edges(torch.stack(rule).view(2, -1)[:, task], record)
        line |= {"edge": upper} if form.answers else {"lower edge": lower, "upper edge": upper}
    return line


def _count_cells(counts: RowCounts, task: int, record: Record, form: Form) -> dict[str, str]:
    rows = sum(counts.classes[task]) if record.tasks else counts.rows
    cells = {"rows": f"{rows:,}"}
    if record.tasks and not form.answers:
        negatives, positives = counts.classes[task]
        cells = {"negatives": f"{negatives:,}", "positives": f"{positives:,}"}
    if not counts.decided:  # an earlier release did not count those
        return cells
    decided, measures = counts.decided[task], measures_of(record)
    cells["decided"] = _with_share(decided, rows)
    for name in measures:
        cells[TITLES[name]] = _with_share(*fraction(name, counts, task))
    return cells if measures else cells | {"wrong": _with_share(counts.errors[task], decided)}


def measures_of(record: Record) -> list[str]:
    """The targets of a band's edges. One alone comes with its counterpart."""
    names = [name for name in COUNTERPARTS if name in record.target and record.misses]
    return [*names, COUNTERPARTS[names[0]]] if len(names) == 1 else names


def fraction(name: str, counts: RowCounts, task: int) -> tuple[int, int]:
    """The rows that the target of an edge counts, and those that they are a share of."""
    negatives, positives = _fates(counts, task)
    return {
        "miss_rate": (positives.cleared, sum(positives)),
        "false_alarm_rate": (negatives.flagged, sum(negatives)),
        "ppv": (positives.flagged, positives.flagged + negatives.flagged),
        "npv": (negatives.cleared, negatives.cleared + positives.cleared),
    }[name]


def _fates(counts: RowCounts, task: int) -> tuple[Fates, Fates]:
    """Those of one task's negatives, and of its positives."""
    negatives, positives = counts.classes[task]
    flagged, misses = counts.flagged[task], counts.misses[task]
    alarms = counts.errors[task] - misses
    caught, spared = flagged - alarms, counts.decided[task] - flagged - misses
    of_negatives = Fates(spared, negatives - spared - alarms, alarms)
    return of_negatives, Fates(misses, positives - misses - caught, caught)


def print_edges(edges: Tensor, record: Record) -> list[str]:
    """With enough digits that the printed rule decides the calibration rows alike."""
    digits = record.digits or min(DIGITS)
    return [f"{edge:.{digits}g}".replace("inf", "infinity") for edge in edges.flatten().tolist()]


def print_class_edges(edge: Tensor, record: Record) -> str:
    """The one that all classes share, or each class's in turn, or their range."""
    edges = print_edges(edge, record)
    if len(set(edges)) == 1:
        return edges[0]
    if len(edges) <= MOST_LISTED:
        return ", ".join(edges)
    return f"{edges[int(edge.argmin())]} to {edges[int(edge.argmax())]}"


def _with_share(part: int, whole: int) -> str:
    return f"{part:,} ({print_share(part, whole)})"


def print_share(part: int, whole: int) -> str:
    """With enough decimals that a few errors never print as none."""
    if not whole:
        return "n/a"
    least = min(part, whole - part) / whole
    decimals = max(math.floor(-math.log10(2 * least)) - 1, 1) if least else 1
    return f"{part / whole:.{decimals}%}"
