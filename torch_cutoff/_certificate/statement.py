"""A certificate in sentences, for an auditor."""

import textwrap
from collections.abc import Iterable
from typing import Any

from torch_cutoff._certificate.form import USES_FEATURES, Contents, Form, describe_scale
from torch_cutoff._certificate.record import Record
from torch_cutoff._input.columns import list_of, name_of
from torch_cutoff._input.targets import RATES
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule

PROMISES = {
    "coverage": "at least {} of rows are decided",
    "risk": "at most {} of the decided rows are wrong",
    "miss_rate": "at most {} of positives are decided negative",
    "npv": "at least {} of the rows decided negative are negative",
    "false_alarm_rate": "at most {} of negatives are decided positive",
    "ppv": "at least {} of the rows decided positive are positive",
    "error_rate": "at most {} of all rows are decided wrongly",
}
CLASS_PROMISES = PROMISES | {
    "ppv": "for every class, at least {} of the rows decided as it are right"
}
ANSWER_PROMISES = {
    "coverage": "at least {} of the answers are given",
    "risk": "at most {} of the answers that are given are wrong",
    "error_rate": "at most {} of all rows get a wrong answer",
}


def sentences(record: Record, contents: Contents | None) -> list[str]:
    """Without contents, as when a model's band has moved, they leave out the rule."""
    if contents is None:
        return [*_promise(record, Form()), *_evidence(record, Form())]
    rule, form, function = contents
    how = _band_rule(rule, form) if isinstance(rule, Band) else _class_rule(rule, form, function)
    if form.survey is not None:
        source = "as was stated" if form.is_told else "as the calibration rows suggested"
        how += f" It takes {describe_scale(form)}, {source}."
    return [*_promise(record, form), how, *_evidence(record, form)]


def as_paragraphs(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 92, break_on_hyphens=False) for line in lines)


def _promise(record: Record, form: Form) -> list[str]:
    target, tasks = record["target"], _count_tasks(record)
    promises = PROMISES if tasks else CLASS_PROMISES
    if form.answers:
        promises = ANSWER_PROMISES
    claim = " and ".join(
        text.format(as_percent(target[name])) for name, text in promises.items() if name in target
    )
    if "costs" in target:
        claim = f"the mean cost is least, for costs {target['costs']}"
    claim = claim or f"the linear program is solved at gamma={target['gamma']}"
    unit = "rows" if record.get("groups") is None else "groups"
    if "prevalence" in target:
        whose = "are positive" if tasks else "are of each class in turn"
        if "unknown_label" in record:
            whose += ", and the last unknown"
        counted = unit if "confidence" in target else "rows"
        claim += f", where {as_percent(target['prevalence'])} of {counted} {whose}"
    if record["constrained"]:
        claim += ", as far as the layer's constraints allow"

    remarks = []
    if "unknown_label" in record:
        remarks.append("Any answer on a row of an unknown class counts as wrong.")
    if tasks > 1 and "confidence" in target:
        remarks.append(_of_several(tasks - len(record.get("abstaining", ())), target["confidence"]))
    if abstaining := record.get("abstaining"):
        remarks.append(
            f"Task(s) {list_of(abstaining, form.classes)} could not be certified, and abstain on "
            "every row."
        )
    if "confidence" not in target:
        remarks.append("Nothing is promised for new rows.")
        return [" ".join([f"On the calibration rows, {claim}.", *remarks])]
    if unit == "groups":
        remarks.append(f"That is {of_groups(target)}. A larger group weighs no more.")
    source = "from each class" if "prevalence" in target else "from one distribution"
    scorer = (
        "the model runs in eval mode, at the same precision"
        if "fingerprint" in record
        else "new scores are made in the same way"
    )
    opening = f"With {as_percent(target['confidence'])} confidence, on new {unit}, {claim}."
    return [
        " ".join([opening, *remarks]),
        f"This assumes that calibration {unit} and new {unit} are independent draws {source}, "
        f"that the calibration {unit} played no part in training or choosing the scorer or the "
        f"target, and that {scorer}.",
    ]


def _of_several(tasks: int, confidence: float) -> str:
    alone, failure = "Each task has this promise on its own.", 1 - confidence
    if tasks < 2:
        return alone
    return (
        f"{alone} The chance that some of the {tasks:,} promises fails may be up to "
        f"{as_percent(min(tasks * failure, 1))}. A confidence of 1 - {failure:.10g} / {tasks} "
        "would cover them all at once."
    )


def of_groups(names: Iterable[str]) -> str:
    """Which rows these rates are about, where rows come in groups."""
    of_rows = "for a random row of a random group"
    of_a_class = "averaged over groups that have a row of its class"
    given = set(names) & {*PROMISES, "unsure"}
    if given.isdisjoint(RATES):
        return of_rows
    return of_a_class if given <= set(RATES) else f"{of_rows}, and a class's rate is {of_a_class}"


def _band_rule(band: Band, form: Form) -> str:
    edges = list(zip(*(edge.flatten().tolist() for edge in band), strict=True))
    score = "probability" if form.scale == "probabilities" else "score"
    if len(edges) > 1:
        bands = (f"{name_of(task, form.classes)} {_interval(*e)}" for task, e in enumerate(edges))
        return (
            f"The rule: in each task, a row is negative if its {score} is below the task's band, "
            f"and positive if above. On the band it abstains. The bands: {', '.join(bands)}."
        )
    ((lower, upper),) = edges
    if form.answers:
        return f"The rule: give an answer if its sureness is above {upper:.6g}. Otherwise abstain."
    negative, positive = "negative", "positive"
    if form.classes is not None:
        negative, positive = f"{form.classes[0]!r} (negative)", f"{form.classes[1]!r} (positive)"
    score = repr(form.columns[0]) if form.columns else score
    return (
        f"The rule: a row is {negative} if its {score} is below {lower:.6g}, and {positive} if "
        f"above {upper:.6g}. Otherwise it abstains."
    )


def _class_rule(rule: ClassRule, form: Form, function: dict[str, Any] | None) -> str:
    edges = [f"{edge:.6g}" for edge in rule.edge.tolist()]
    bar = edges[0] if len(set(edges)) == 1 else f"that class's edge ({_by_class(edges, form)})"
    if function == USES_FEATURES:
        confidence = (
            "made from the logits and from how near the scorer's features lie to prototypes of its "
            "training rows, which only the model holds. No calibration row may be among those "
            "rows. If the model has a gate, it also abstains on a row that lies too far from them"
        )
    elif function is not None:
        confidence = f"given by your own function {function['name']}, which no file can hold"
    elif rule.weights is not None:
        confidence = "a model of whether that class is right, fitted on calibration rows"
    else:
        confidence = "that class's log-odds"
    given = form.scale if form.survey or form.scale == "probabilities" else "logits"
    return (
        f"The rule: from the {given} of {len(edges):,} classes, answer with the top class if the "
        f"row's confidence score is above {bar}. Otherwise abstain. That score is {confidence}."
    )


def _evidence(record: Record, form: Form) -> list[str]:
    counts, tasks = record["classes"], _count_tasks(record)
    if not tasks:
        classes = f"by class, {_by_class(map(str, counts), form)}"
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
    if "seed" in record:
        text += f" Any that were set aside were drawn with the seed {record['seed']}."
    if "decided" not in record:  # an earlier release did not count them
        return [text]

    decided, errors = record["decided"], record["errors"]
    if not tasks:
        seen = _seen(record["rows"], decided, errors)
    else:
        each = list(map(_seen, map(sum, counts), decided, errors))
        named = (f"in task {name_of(task, form.classes)}, {own}" for task, own in enumerate(each))
        seen = each[0] if tasks == 1 else "; ".join(named)
    return [text, f"Seen on those rows: {seen}."]


def _count_tasks(record: Record) -> int:
    """0 with many classes."""
    return len(record["classes"]) if isinstance(record["classes"][0], list) else 0


def _seen(rows: int, decided: int, errors: int) -> str:
    coverage, risk = decided / max(rows, 1), errors / max(decided, 1)
    return f"{decided:,} decided (coverage {coverage:.1%}), {errors:,} of them wrong ({risk:.1%})"


def _by_class(values: Iterable[str], form: Form) -> str:
    if form.classes is None:
        return ", ".join(values)
    return ", ".join(f"{name!r} {value}" for name, value in zip(form.classes, values, strict=True))


def _interval(lower: float, upper: float) -> str:
    return f"[{lower:.6g}, {upper:.6g}]"


def as_percent(share: float | list[float]) -> str:
    if isinstance(share, list):
        return f"({', '.join(map(as_percent, share))})"
    return f"{100 * share:.10g}%"
