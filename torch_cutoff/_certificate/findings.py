"""What the calibration rows showed, in the words of the certificate's own target."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_cutoff._certificate.score_format import Form
from torch_cutoff._input.columns import name_of
from torch_cutoff._rules.record import OUTCOMES, Fields

MOST_LISTED = 8  # classes, tasks or subgroups; a reader takes in no more
# For each target of an edge: its own measure, and the one on the other side that pays for it.
MEASURES = {
    "miss_rate": ("sensitivity", "specificity"),
    "npv": ("NPV", "specificity"),
    "false_alarm_rate": ("specificity", "sensitivity"),
    "ppv": ("precision", "sensitivity"),
}


class Fates(NamedTuple):
    """How many rows of one class were decided negative, abstained on, and decided positive."""

    cleared: int
    abstained: int
    flagged: int

    def in_words(self, kind: str) -> str:
        return (
            f"of {sum(self):,} {kind}, it cleared {self.cleared:,}, abstained on "
            f"{self.abstained:,} and flagged {self.flagged:,}"
        )


def _fates(seen: Fields, task: int) -> tuple[Fates, Fates]:
    """Those of one task's positives, and of its negatives."""
    negatives, positives = seen["classes"][task]
    decided, errors, flagged, misses = (seen[key][task] for key in OUTCOMES)
    alarms = errors - misses
    found, spared = flagged - alarms, decided - flagged - misses
    return (
        Fates(misses, positives - misses - found, found),
        Fates(spared, negatives - spared - alarms, alarms),
    )


def _measure(name: str, positives: Fates, negatives: Fates, is_cost: bool = False) -> str:
    """Sensitivity and specificity are given only where no row was abstained on."""
    if name == "sensitivity":
        words = f"it missed {positives.cleared:,} of {sum(positives):,} positives"
        words += f" and flagged {positives.flagged:,}" if is_cost else ""
        part, whole = positives.flagged, sum(positives)
    elif name == "specificity":
        words = f"it flagged {negatives.flagged:,} of {sum(negatives):,} negatives"
        words += f" and cleared {negatives.cleared:,}" if is_cost else ""
        part, whole = negatives.cleared, sum(negatives)
    elif name == "precision":
        part, whole = positives.flagged, positives.flagged + negatives.flagged
        words = f"{part:,} of {whole:,} flagged rows were positive"
    else:
        part, whole = negatives.cleared, negatives.cleared + positives.cleared
        words = f"{part:,} of {whole:,} cleared rows were negative"
    return f"{words} ({name} {_share(part, whole)})"


def describe_rows(record: Fields, form: Form) -> str:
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


def describe_outcomes(seen: Fields, target: dict[str, Any], form: Form) -> str:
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


def count_tasks(record: Fields) -> int:
    """0 with many classes."""
    return len(record["classes"]) if isinstance(record["classes"][0], list) else 0


def _of_pool(record: Fields) -> str:
    pool = record["pool"]
    decided, errors = (int(np.sum(record[key])) for key in ("decided", "errors"))
    return (
        f"{decided:,} decided, {errors:,} of them wrong ({_share(errors, decided)}). Of the whole "
        f"pool, it decides {pool['decided']:,} (coverage {_share(pool['decided'], pool['rows'])})"
    )


def _of_classes(seen: Fields, form: Form) -> str:
    text = _decided_and_wrong(seen["rows"], seen["decided"], seen["errors"])
    if "least_precise" not in seen:
        return text
    own, decided, errors = seen["least_precise"]
    right = decided - errors
    return (
        f"{text}. The precision was lowest for class {name_of(own, form.classes)}: {right:,} of "
        f"{decided:,} answers were right ({_share(right, decided)})"
    )


def _of_task(seen: Fields, task: int, target: dict[str, Any]) -> str:
    rows, decided = sum(seen["classes"][task]), seen["decided"][task]
    measures = [MEASURES[name] for name in MEASURES if name in target]
    if not measures or "misses" not in seen:  # an earlier release did not count those
        return _decided_and_wrong(rows, decided, seen["errors"][task])
    positives, negatives = _fates(seen, task)
    if decided == rows:
        own = ", and ".join(_measure(name, positives, negatives) for name, _ in measures)
        if len(measures) > 1:
            return own
        return f"{own}. In return, {_measure(measures[0][1], positives, negatives, is_cost=True)}"
    of_answers = [name for name, _ in measures if name in ("precision", "NPV")]
    parts = [positives.in_words("positives"), negatives.in_words("negatives")]
    parts += [_measure(name, positives, negatives) for name in of_answers]
    return f"{'; '.join(parts)}; the coverage was {_share(decided, rows)}"


def _decided_and_wrong(rows: int, decided: int, errors: int) -> str:
    coverage, risk = _share(decided, max(rows, 1)), _share(errors, max(decided, 1))
    return f"{decided:,} decided (coverage {coverage}), {errors:,} of them wrong ({risk})"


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
    """With enough decimals that a few errors never print as none."""
    if not whole:
        return "unknown"
    least = min(part, whole - part) / whole
    decimals = max(math.floor(-math.log10(2 * least)) - 1, 1) if least else 1
    return f"{part / whole:.{decimals}%}"
