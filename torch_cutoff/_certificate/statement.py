"""A certificate in print, for an auditor who knows no Python."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from torch_cutoff._certificate.count_table import (
    MOST_LISTED,
    fraction,
    measures_of,
    print_class_edges,
    print_edges,
    print_share,
    table_of_counts,
)
from torch_cutoff._certificate.score_format import Contents, Form, describe_scale
from torch_cutoff._input.columns import printable
from torch_cutoff._input.targets import RATES
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.record import Record, RowCounts

WIDTH, INDENT = 92, "  "
BULLET = textwrap.TextWrapper(WIDTH, initial_indent="- ", subsequent_indent=INDENT)

PROMISES = {
    "coverage": "at least {} of rows are decided",
    "risk": "at most {} of the decided rows are wrong",
    "miss_rate": "at most {} of positives are decided negative",
    "npv": "at least {} of the rows decided negative are negative (the NPV)",
    "false_alarm_rate": "at most {} of negatives are decided positive",
    "ppv": "at least {} of the rows decided positive are positive (the precision, or PPV)",
    "error_rate": "at most {} of all rows are decided wrongly",
}
# An abstention is no miss, but lowers the sensitivity. So only a single threshold promises one.
THRESHOLD_PROMISES = PROMISES | {
    "miss_rate": PROMISES["miss_rate"] + " (sensitivity at least {})",
    "false_alarm_rate": PROMISES["false_alarm_rate"] + " (specificity at least {})",
}
CLASS_PROMISES = PROMISES | {
    "ppv": "for every class, at least {} of the rows decided as it are right (its precision)"
}
ANSWER_PROMISES = {
    "coverage": "at least {} of the answers are given",
    "risk": "at most {} of the answers that are given are wrong",
    "error_rate": "at most {} of all rows get a wrong answer",
}
# What the calibration rows showed of each edge's target, and the name of that share or its rest.
FINDINGS = {
    "miss_rate": ("It missed {:,} of {:,} positives", "sensitivity"),
    "false_alarm_rate": ("It flagged {:,} of {:,} negatives", "specificity"),
    "ppv": ("{:,} of {:,} flagged rows were positive", "precision"),
    "npv": ("{:,} of {:,} cleared rows were negative", "NPV"),
}


def statement(record: Record, contents: Contents | None) -> list[str]:
    """The printed lines. Without contents, as when a model's band has moved, they have no rule."""
    rule, form = (None, Form()) if contents is None else contents[:2]
    is_threshold = isinstance(rule, Band) and _is_threshold(record, rule)
    counts = [*_wrapped(_rows(record)), "", *table_of_counts(record, rule, form), ""]
    sections = {
        "Promise": _wrapped(_promise(record, form, is_threshold)),
        "Rule": [] if contents is None else _wrapped(_rule(record, contents)),
        "Calibration": [*counts, *_wrapped(_findings(record, form))],
        "Assumptions": [line for text in _assumptions(record) for line in BULLET.wrap(text)],
    }
    lines = []
    for title, body in sections.items():
        if text := textwrap.indent("\n".join(body).rstrip(), INDENT):
            lines += [title, *text.split("\n"), ""]
    return lines


def as_paragraphs(texts: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(text, WIDTH, break_on_hyphens=False) for text in texts)


def _wrapped(sentences: Iterable[str]) -> list[str]:
    return as_paragraphs([" ".join(sentences)]).splitlines()


def _promise(record: Record, form: Form, is_threshold: bool) -> Iterator[str]:
    target, claim = record.target, _claim(record, form, is_threshold)
    if level := target.get("confidence"):
        yield f"With {as_percent(level)} confidence, on new {_unit(record)}, {claim}."
    else:
        yield f"On the calibration rows, {claim}. Nothing is promised for new rows."
    if not target.keys().isdisjoint(RATES) and not is_threshold:
        yield "A row that it abstains on counts as neither a miss nor a false alarm."
    if record.unknown_label is not None:
        yield "Any answer on a row of an unknown class counts as wrong."
    if not level:
        return
    if record.groups is not None:
        yield f"That is {of_groups(target)}. A larger group weighs no more."
    if (tasks := record.tasks) > 1:  # one that failed had the same chance to pass by luck
        failure = 1 - level
        yield (
            "Each task has this promise on its own. Counting every task that was tried, the chance "
            f"that some of the {tasks:,} promises fails may be up to "
            f"{as_percent(min(tasks * failure, 1))}. A confidence of 1 - {failure:.10g} / {tasks} "
            "would cover them all at once."
        )
    if not record.subgroups:
        yield "The promise is about all rows together. It may fail in one subgroup, such as a site."


def _claim(record: Record, form: Form, is_threshold: bool) -> str:
    target = record.target
    promises = THRESHOLD_PROMISES if is_threshold else PROMISES if record.tasks else CLASS_PROMISES
    claim = " and ".join(
        text.format(as_percent(target[name]), _complement(target[name]))
        for name, text in (ANSWER_PROMISES if form.answers else promises).items()
        if name in target
    )
    if "costs" in target:
        costs = (f"{name.replace('_', ' ')} {cost:.10g}" for name, cost in target["costs"].items())
        claim = f"the mean cost is least, at these costs: {', '.join(costs)}"
    if "gamma" in target:
        penalties = ", ".join(f"{gamma:.10g}" for gamma in np.ravel(target["gamma"]))
        claim = f"the rule solves the linear program with a penalty (gamma) of {penalties}"
    if "prevalence" in target:
        whose = "are positive" if record.tasks else "are of each class in turn"
        whose += "" if record.unknown_label is None else ", and the last unknown"
        unit = _unit(record) if "confidence" in target else "rows"
        claim += f", where {as_percent(target['prevalence'])} of {unit} {whose}"
    if record.constrained and "confidence" not in target:
        claim += ", as far as the constraints on the edges allow"
    return f"in each certified subgroup at once, {claim}" if record.subgroups else claim


def _rule(record: Record, contents: Contents) -> Iterator[str]:
    rule, form, _ = contents
    yield _band_rule(record, rule, form) if isinstance(rule, Band) else _top_class(record, contents)
    if record.subgroups:
        yield "It abstains on any subgroup that is not in the table."
    if failed := [subgroup.name for subgroup in record.subgroups if not subgroup.is_certified]:
        yield f"It could not certify {_listed(failed)}, and abstains on every row there."
    places = {f" in {_quoted(each.name)}": each.abstaining for each in record.subgroups}
    for place, tasks in (places or {"": record.abstaining}).items():
        if names := [form.classes[task] if form.classes else task for task in tasks]:
            yield f"These tasks could not be certified{place}, and abstain: {_listed(names)}."
    if record.is_given:
        yield "The rule was fixed beforehand, and only tested here."
    if record.constrained and "confidence" in record.target:
        yield "It meets the constraints that were set on its edges."
    if form.survey is not None:
        source = "as was stated" if form.is_told else "as the calibration rows suggested"
        yield f"It takes {describe_scale(form)}, {source}."


def _band_rule(record: Record, band: Band, form: Form) -> str:
    is_in_table = bool(record.subgroups) or record.tasks > 1
    lower, upper = "the lower edge in the table", "the upper edge"
    if not is_in_table:
        lower, upper = (print_edges(edge, record)[0] for edge in band)
    if form.answers:
        edge = "the edge in the table" if is_in_table else upper
        return f"An answer is given if its sureness is above {edge}. Otherwise it is withheld."
    negative, positive = "negative", "positive"
    score = "probability" if form.scale == "probabilities" else "score"
    if record.tasks == 1 and form.classes is not None:
        negative, positive = map("{} ({})".format, map(_quoted, form.classes), (negative, positive))
    if record.tasks == 1 and form.columns:
        score = _quoted(form.columns[0])
    clears = f"A row is cleared as {negative} if its {score} is below {lower}"
    flags = f"A row is flagged as {positive} if its {score} is above {upper}"
    if not is_in_table:
        if band.lower == band.upper:
            tie = " It abstains on exactly that value." if _abstains(record) else ""
            return f"{flags}, and cleared as {negative} if below.{tie}"
        if band.lower == -math.inf or band.upper == math.inf:
            return f"{clears if band.lower > -math.inf else flags}. Otherwise it abstains."
    return f"{clears}, and flagged as {positive} if above {upper}. Otherwise it abstains."


def _top_class(record: Record, contents: Contents) -> str:
    rule, form, function = contents
    assert isinstance(rule, ClassRule)
    edge = "its subgroup's edge in the table"
    if not record.subgroups:
        edge = print_class_edges(rule.edge, record)
        edge = f"that class's edge ({edge})" if (rule.edge != rule.edge[0]).any() else edge
    if contents.uses_features:
        confidence = (
            "made from the logits and from how near the scorer's features lie to prototypes of its "
            "training rows, which only the model holds. No calibration row may be among those "
            "rows. If the model has a gate, it also abstains on a row that lies too far from them"
        )
    elif function is not None:
        confidence = f"given by the function {_quoted(function['name'])}, which no file can hold"
    elif rule.weights is not None:
        confidence = "a model of whether that class is right, fitted on calibration rows"
    else:
        confidence = "that class's log-odds"
        if form.survey and form.scale == "scores":
            confidence += " under a softmax of those scores"
    given = form.scale if form.survey or form.scale == "probabilities" else "logits"
    return (
        f"From the {given} of {len(rule.edge):,} classes, it answers with the top class if the "
        f"row's confidence score is above {edge}. Otherwise it abstains. That score is "
        f"{confidence}."
    )


def _is_threshold(record: Record, band: Band) -> bool:
    """Whether it decides every row, in every task and in each subgroup that was certified."""
    if record.table is None:
        return band.lower.equal(band.upper) and not _abstains(record)
    lower, upper = record.table.edges
    certified = ((line, each) for line, each in enumerate(record.subgroups) if each.is_certified)
    return all(lower[line].equal(upper[line]) and not _abstains(each) for line, each in certified)


def _abstains(counts: RowCounts) -> bool:
    """Whether a band left any calibration row undecided, as far as the record tells."""
    return counts.decided != tuple(map(sum, counts.classes))


def _rows(record: Record) -> Iterator[str]:
    within = "" if record.groups is None else f" in {record.groups:,} groups"
    yield f"It was calibrated on {record.rows:,} rows{within}."
    if pool := record.pool:
        yield (
            f"They were chosen from a pool of {pool.rows:,}, within a budget of {pool.budget:,} "
            f"labels, and so are surer than most. Of the whole pool, it decides {pool.decided:,} "
            f"(coverage {print_share(pool.decided, pool.rows)})."
        )
    if record.unknown_label is not None:
        unknown, label = record.rows - sum(record.classes), _quoted(record.unknown_label)
        yield f"{unknown:,} of them are of unknown classes, with the label {label}."
    if record.weighted:
        yield "The rows were weighted, and every share in the promise is one of their weight."
    if record.masked:
        yield f"{record.masked:,} more were masked, and play no part."
    if record.seed is not None:
        yield f"Any that were set aside were drawn with the seed {record.seed}."
    if "prevalence" in record.target:
        yield "The shares below are at these rows' own prevalence."


def _findings(record: Record, form: Form) -> Iterator[str]:
    """Of all the rows together. Several tasks have no common total."""
    if len(record.decided) != 1:
        return
    (decided,), (errors,), measures = record.decided, record.errors, measures_of(record)
    coverage = f"In all, it decided {decided:,} (coverage {print_share(decided, record.rows)})"
    if not measures:
        yield f"{coverage}, and {errors:,} of those were wrong ({print_share(errors, decided)})."
    elif decided < record.rows:
        yield f"{coverage}."
    for name in measures:
        (words, title), (part, whole) = FINDINGS[name], fraction(name, record, 0)
        share = f"{title} {print_share(whole - part if name in RATES else part, whole)}"
        if name in RATES and decided < record.rows:  # so the rest are not all right
            share = print_share(part, whole)
        yield f"{words.format(part, whole)} ({share})."
    if record.least_precise:
        answer, given, wrong = record.least_precise
        name = _quoted(form.classes[answer] if form.classes else answer)
        yield (
            f"The precision was lowest for class {name}: {given - wrong:,} of {given:,} answers "
            f"were right ({print_share(given - wrong, given)})."
        )


def _assumptions(record: Record) -> Iterator[str]:
    if "confidence" not in record.target:
        return
    unit = _unit(record)
    seen = "The pool's rows" if record.pool else f"The calibration {unit}"
    source = "from each class" if "prevalence" in record.target else "from one distribution"
    within = " within each subgroup" if record.subgroups else ""
    yield f"{seen} and new {unit} are independent draws {source}{within}."
    if record.unknown_label is not None:
        yield "Rows of unknown classes are no more common than here, and are of the same kinds."
    chosen = "the scorer" + ", the rule" * record.is_given + ", the subgroups" * bool(within)
    yield f"The calibration {unit} played no part in training or choosing {chosen} or the target."
    if record.fingerprint is None:
        yield "New scores are made in the same way."
    else:
        mixed = f" (mixed, with {record.autocast})" if record.autocast else ""
        yield f"The model runs in evaluation mode, at the same precision{mixed}."


def _unit(record: Record) -> str:
    return "rows" if record.groups is None else "groups"


def _quoted(name: Any) -> str:
    return f'"{printable(name)}"' if isinstance(name, str) else str(name)


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(_quoted, names))


def of_groups(names: Iterable[str]) -> str:
    """Which rows these rates are about, where rows come in groups."""
    of_rows = "for a random row of a random group"
    of_a_class = "averaged over groups that have a row of its class"
    given = set(names) & {*PROMISES, "unsure"}
    if given.isdisjoint(RATES):
        return of_rows
    return of_a_class if given <= set(RATES) else f"{of_rows}, and a class's rate is {of_a_class}"


def _complement(share: float | list[float]) -> str:
    return as_percent([1 - each for each in share] if isinstance(share, list) else 1 - share)


def as_percent(share: float | list[float]) -> str:
    if isinstance(share, list) and len(share) > MOST_LISTED:
        return f"(from {as_percent(min(share))} to {as_percent(max(share))})"
    if isinstance(share, list):
        return f"({', '.join(map(as_percent, share))})"
    return f"{100 * share:.10g}%"
