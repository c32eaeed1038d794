"""What the calibration rows showed, in the words of the certificate's own target."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_cutoff._certificate.form import Form
from torch_cutoff._certificate.record import Record
from torch_cutoff._input.columns import name_of

MOST_LISTED = 8  # classes, tasks or subgroups; a reader takes in no more
# For each target of an edge: its own measure, and the one on the other side that pays for it.
MEASURES = {
    "miss_rate": ("sensitivity", "specificity"),
    "npv": ("NPV", "specificity"),
    "false_alarm_rate": ("specificity", "sensitivity"),
    "ppv": ("precision", "sensitivity"),
}


class TaskCounts(NamedTuple):
    """Counts of one task's rows."""

    negatives: int
    positives: int
    decided: int
    errors: int
    flagged: int  # decided positive
    misses: int

    def in_words(self, measure: str, is_cost: bool) -> str:
        """A promise counts only errors against its rate. A cost counts abstentions too."""
        negatives, positives, decided, errors, flagged, misses = self
        alarms, cleared = errors - misses, decided - flagged
        found, spared = flagged - alarms, cleared - misses
        if measure == "sensitivity" and is_cost:
            words = f"it missed {misses:,} of {positives:,} positives and flagged {found:,}"
            share = _share(found, positives)
        elif measure == "sensitivity":
            words = f"it missed {misses:,} of {positives:,} positives"
            share = _share(positives - misses, positives)
        elif measure == "specificity" and is_cost:
            words = f"it flagged {alarms:,} of {negatives:,} negatives and cleared {spared:,}"
            share = _share(spared, negatives)
        elif measure == "specificity":
            words = f"it flagged {alarms:,} of {negatives:,} negatives"
            share = _share(negatives - alarms, negatives)
        elif measure == "precision":
            words = f"{found:,} of {flagged:,} flagged rows were positive"
            share = _share(found, flagged)
        else:
            words = f"{spared:,} of {cleared:,} cleared rows were negative"
            share = _share(spared, cleared)
        return f"{words} ({measure} {share})"


def describe_rows(record: Record, form: Form) -> str:
    counts, tasks = record["classes"], count_tasks(record)
    if not tasks:
        classes = _by_class(counts, form)
    elif tasks > MOST_LISTED:
        classes = f"{tasks:,} tasks, with {_range([high for _, high in counts])} positives each"
    else:
        no, yes = ("wrong", "right") if form.answers else ("negative", "positive")
        classes = "; ".join(f"{low:,} {no} and {high:,} {yes}" for low, high in counts)
    within = "" if record.get("groups") is None else f" in {record['groups']:,} groups"
    text = f"Calibrated on {record['rows']:,} rows{within}: {classes}."
    if "unknown_label" in record:
        text += (
            f" The other {record['rows'] - sum(counts):,} are of unknown classes, with the label "
            f"{record['unknown_label']!r}. Nothing is promised if such rows become more common "
            "than assumed here, or are of other kinds."
        )
    if record.get("weighted"):
        text += " The rows were weighted, and every share in the promise is one of their weight."
    if masked := record.get("masked"):
        text += f" {masked:,} more were masked, by a weight of 0 or a label of -100."
    if pool := record.get("pool"):
        text += (
            f" They were chosen from a pool of {pool['rows']:,}, within a budget of "
            f"{pool['budget']:,} labels, and so are surer than most."
        )
    if "seed" in record:
        text += f" Any that were set aside were drawn with the seed {record['seed']}."
    return text


def describe_outcomes(seen: Record, target: dict[str, Any], form: Form) -> str:
    """``seen`` has the counts of a record, or of one of its subgroups."""
    if "pool" in seen:
        return _of_pool(seen)
    if not isinstance(seen["decided"], list):
        return _of_classes(seen, form)
    tasks = len(seen["decided"])
    if tasks == 1:
        return _of_task(seen, 0, target)
    shown = range(min(tasks, MOST_LISTED))
    each = [
        f"in task {name_of(task, form.classes)}, {_of_task(seen, task, target)}" for task in shown
    ]
    more = f". The saved file has the other {tasks - len(each):,}" if tasks > len(each) else ""
    return "; ".join(each) + more


def count_tasks(record: Record) -> int:
    """0 with many classes."""
    return len(record["classes"]) if isinstance(record["classes"][0], list) else 0


def _of_pool(record: Record) -> str:
    pool = record["pool"]
    decided, errors = (int(np.sum(record[key])) for key in ("decided", "errors"))
    return (
        f"{decided:,} decided, {errors:,} of them wrong ({_share(errors, decided)}). Of the whole "
        f"pool, it decides {pool['decided']:,} (coverage {_share(pool['decided'], pool['rows'])})"
    )


def _of_classes(seen: Record, form: Form) -> str:
    text = _decided_and_wrong(seen["rows"], seen["decided"], seen["errors"])
    if "least_precise" not in seen:
        return text
    own, decided, errors = seen["least_precise"]
    right = decided - errors
    return (
        f"{text}. The precision was lowest for class {name_of(own, form.classes)}: {right:,} of "
        f"{decided:,} answers were right ({_share(right, decided)})"
    )


def _of_task(seen: Record, task: int, target: dict[str, Any]) -> str:
    rows, decided = sum(seen["classes"][task]), seen["decided"][task]
    measures = [MEASURES[name] for name in MEASURES if name in target]
    if not measures or "misses" not in seen:  # an earlier release did not count those
        return _decided_and_wrong(rows, decided, seen["errors"][task])
    counts = (seen[key][task] for key in ("decided", "errors", "flagged", "misses"))
    outcomes = TaskCounts._make([*seen["classes"][task], *counts])
    costs = [outcomes.in_words(measures[0][1], is_cost=True)] if len(measures) == 1 else []
    if decided < rows:
        costs.append(f"it abstained on {rows - decided:,} rows (coverage {_share(decided, rows)})")
    text = ", and ".join(outcomes.in_words(own, is_cost=False) for own, _ in measures)
    return f"{text}. In return, {', and '.join(costs)}" if costs else text


def _decided_and_wrong(rows: int, decided: int, errors: int) -> str:
    coverage, risk = decided / max(rows, 1), errors / max(decided, 1)
    return f"{decided:,} decided (coverage {coverage:.1%}), {errors:,} of them wrong ({risk:.1%})"


def _by_class(counts: Sequence[int], form: Form) -> str:
    if len(counts) > MOST_LISTED:
        return f"{len(counts):,} classes, with {_range(counts)} rows each"
    return f"by class, {with_names(list(map(str, counts)), form)}"


def with_names(values: Sequence[str], form: Form) -> str:
    if form.classes is None:
        return ", ".join(values)
    return ", ".join(f"{name!r} {value}" for name, value in zip(form.classes, values, strict=True))


def _range(counts: Sequence[int]) -> str:
    least, most = min(counts), max(counts)
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def _share(part: int, whole: int) -> str:
    return f"{part / whole:.1%}" if whole else "unknown"
