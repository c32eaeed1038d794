"""The table in a printed certificate: what became of the calibration rows, and any edges."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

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


class Fates(NamedTuple):
    """How many rows of one class were decided negative, abstained on, and decided positive."""

    cleared: int
    abstained: int
    flagged: int


class Line(NamedTuple):
    names: dict[str, Any]  # each cell under its column's title
    cells: dict[str, str]
    errors: int = 0


def table_of_counts(record: Record, rule: Band | ClassRule | None, form: Form) -> list[str]:
    """It has a line for each subgroup and task, or else for each class."""
    if record.subgroups or record.tasks > 1:
        lines = list(_parts(record, rule, form))
    else:
        lines = list(_two_classes(record, form) if record.tasks else _classes(record, rule, form))
    rest = len(lines) - MOST_LINES
    if rest > 0:
        lines = sorted(lines, key=lambda line: -line.errors)[:MOST_LINES]
    titles = [*lines[0].names, *lines[0].cells]
    cells = [[*map(printable, line.names.values()), *line.cells.values()] for line in lines]
    table = as_table([titles, *cells], names=len(lines[0].names))
    if rest > 0:
        which = "have the most errors" if lines[0].errors else "come first"
        table.append(f"These {MOST_LINES} {which}. The saved file has the other {rest:,}.")
    return table


def _two_classes(record: Record, form: Form) -> Iterator[Line]:
    names = ("wrong answer", "right answer") if form.answers else ("negative", "positive")
    for label, name in enumerate(form.classes or names):
        cells = {"rows": f"{record.classes[0][label]:,}"}
        if record.misses:  # an earlier release did not count those
            cleared, abstained, flagged = (f"{count:,}" for count in _fates(record, 0)[label])
            if form.answers:
                cells |= {"withheld": abstained, "given": flagged}
            else:
                cells |= {"cleared": cleared, "abstained": abstained, "flagged": flagged}
        yield Line({"true class": name}, cells)


def _classes(record: Record, rule: Band | ClassRule | None, form: Form) -> Iterator[Line]:
    columns = [record.classes, record.class_decided, record.class_errors]
    names = list(form.classes or range(len(record.classes)))
    edges = print_edges(rule.edge, record) if isinstance(rule, ClassRule) else []
    if record.unknown_label is not None:
        totals = record.rows, sum(record.decided), sum(record.errors)
        columns = [(*part, total - sum(part)) for part, total in zip(columns, totals, strict=True)]
        names.append("unknown")
    for label, name in enumerate(names):
        rows, errors = columns[0][label], 0
        cells = {"rows": f"{rows:,}"}
        if record.class_decided:  # an earlier release did not count those
            decided, errors = columns[1][label], columns[2][label]
            cells |= {"decided": _with_share(decided, rows), "wrong": _with_share(errors, decided)}
        if len(set(edges)) > 1:
            cells["edge"] = edges[label] if label < len(edges) else ""
        yield Line({"true class": name}, cells, errors)


def _parts(record: Record, rule: Band | ClassRule | None, form: Form) -> Iterator[Line]:
    """Each task within each subgroup."""
    parts: list[tuple[dict[str, Any], RowCounts]] = [({}, record)]
    if record.subgroups:
        parts = [({"subgroup": subgroup.name}, subgroup) for subgroup in record.subgroups]
    for line, (names, counts) in enumerate(parts):
        its_rule = record.table.rule_in(line, rule) if record.table and rule else rule
        edges = _edge_cells(its_rule, record, form)
        for task in range(max(record.tasks, 1)):
            if record.tasks > 1:
                names = names | {"task": form.classes[task] if form.classes else task}
            cells = _count_cells(counts, task, record, form)
            cells |= {title: column[task] for title, column in edges.items()}
            yield Line(names, cells, counts.errors[task] if counts.errors else 0)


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


def _edge_cells(rule: Band | ClassRule | None, record: Record, form: Form) -> dict[str, list[str]]:
    """The columns of edges, each with a cell for every task."""
    if rule is None:
        return {}
    if isinstance(rule, ClassRule):
        return {"edge": [print_class_edges(rule.edge, record)]}
    lower, upper = (print_edges(edge, record) for edge in rule)
    return {"edge": upper} if form.answers else {"lower edge": lower, "upper edge": upper}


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
    return (
        Fates(spared, negatives - spared - alarms, alarms),
        Fates(misses, positives - misses - caught, caught),
    )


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
