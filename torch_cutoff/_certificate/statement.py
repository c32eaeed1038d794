"""A certificate in sentences, for an auditor."""

import math
import textwrap
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torch_cutoff._calibration.by_subgroup import DIGITS
from torch_cutoff._certificate.findings import (
    MOST_LISTED,
    count_tasks,
    describe_outcomes,
    describe_rows,
    with_names,
)
from torch_cutoff._certificate.score_format import USES_FEATURES, Contents, Form, describe_scale
from torch_cutoff._input.columns import list_of, name_of
from torch_cutoff._input.targets import RATES
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.edge_table import read_table
from torch_cutoff._rules.record import Fields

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
IN_SUBGROUPS = (
    "The promise is about all rows together, and may fail within a subgroup, such as an age group "
    "or a site: look with summarize(by=), or certify with by=."
)


def sentences(record: Fields, contents: Contents | None) -> list[str]:
    """Without contents, as when a model's band has moved, they leave out the rule."""
    form = Form() if contents is None else contents.form
    lines = _promise(record, form, contents is not None and _is_threshold(record, contents.rule))
    if contents is not None:
        lines.append(_describe_rule(record, contents))
    lines.append(describe_rows(record, form))
    if "decided" in record:  # an earlier release did not count them
        own = ", at their own prevalence" if "prevalence" in record["target"] else ""
        seen = describe_outcomes(record, record["target"], form)
        lines.append(f"Seen on those rows{own}: {seen}.")
    if contents is not None:
        lines += _describe_subgroups(record, contents)
    return lines


def as_paragraphs(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 92, break_on_hyphens=False) for line in lines)


def _promise(record: Fields, form: Form, is_threshold: bool) -> list[str]:
    target, tasks = record["target"], count_tasks(record)
    promises = THRESHOLD_PROMISES if is_threshold else PROMISES if tasks else CLASS_PROMISES
    if form.answers:
        promises = ANSWER_PROMISES
    claim = " and ".join(
        text.format(as_percent(target[name]), _complement(target[name]))
        for name, text in promises.items()
        if name in target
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
    if record["constrained"] and "confidence" not in target:
        claim += ", as far as the layer's constraints allow"

    remarks = []
    if subgroups := record.get("subgroups"):
        claim = f"in each of these subgroups at once, {claim}"
        remarks += _of_subgroups(subgroups)
    if not target.keys().isdisjoint(RATES) and not is_threshold:
        remarks.append("A row that it abstains on counts as neither a miss nor a false alarm.")
    if "unknown_label" in record:
        remarks.append("Any answer on a row of an unknown class counts as wrong.")
    if tasks > 1 and "confidence" in target:
        remarks.append(_of_several(tasks, target["confidence"]))
    if abstaining := record.get("abstaining"):
        remarks.append(_of_abstaining_tasks(abstaining, form))
    if "confidence" not in target:
        remarks.append("Nothing is promised for new rows.")
        return [" ".join([f"On the calibration rows, {claim}.", *remarks])]
    if unit == "groups":
        remarks.append(f"That is {of_groups(target)}. A larger group weighs no more.")
    if not subgroups:
        remarks.append(IN_SUBGROUPS)
    opening = f"With {as_percent(target['confidence'])} confidence, on new {unit}, {claim}."
    return [" ".join([opening, *remarks]), _assumptions(record, unit)]


def _assumptions(record: Fields, unit: str) -> str:
    seen = "the pool's rows" if "pool" in record else f"calibration {unit}"
    source = "from each class" if "prevalence" in record["target"] else "from one distribution"
    chosen = "the scorer, the rule" if record.get("is_given") else "the scorer"
    if "subgroups" in record:
        source += " within each subgroup"
        chosen += ", the subgroups"
    scorer = "new scores are made in the same way"
    if "fingerprint" in record:
        scorer = "the model runs in eval mode, at the same precision"
    if "autocast" in record:
        scorer += f", under autocast to {record['autocast']}"
    return (
        f"This assumes that {seen} and new {unit} are independent draws {source}, that the "
        f"calibration {unit} played no part in training or choosing {chosen} or the target, and "
        f"that {scorer}."
    )


def _of_subgroups(subgroups: list[Fields]) -> list[str]:
    certified = [repr(own["name"]) for own in subgroups if own["rule"]]
    failed = [repr(own["name"]) for own in subgroups if not own["rule"]]
    more = f" and {len(certified) - MOST_LISTED:,} more" if len(certified) > MOST_LISTED else ""
    remarks = [f"The subgroups are {', '.join(certified[:MOST_LISTED])}{more}."]
    if failed:
        remarks.append(f"It could not certify {', '.join(failed)}, and abstains on those.")
    return [*remarks, "It abstains on any subgroup that it has never seen."]


def _of_several(tasks: int, confidence: float) -> str:
    """A task that failed counts too, since it had the same chance to pass by luck."""
    failure = 1 - confidence
    return (
        f"Each task has this promise on its own. Counting every task that was tried, the chance "
        f"that some of the {tasks:,} promises fails may be up to "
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


def _describe_rule(record: Fields, contents: Contents) -> str:
    (rule, form, function), spec = contents, _format_of_edges(record)
    if "subgroups" in record and isinstance(rule, Band):
        text = "The rule differs by subgroup, as given below."
    elif isinstance(rule, Band):
        text = f"The rule: {_band_rule(rule, form, _abstains(record), spec)}."
    else:
        has_one_rule = "subgroups" not in record
        bar = _class_edges(rule.edge, form, spec) if has_one_rule else "its subgroup's edge"
        text = f"The rule: {_class_rule(rule, bar, form, function)}."
    if record.get("is_given"):
        text += " It was fixed beforehand, and only tested here."
    if record["constrained"] and "confidence" in record["target"]:
        text += " It meets the layer's constraints."
    if form.survey is not None:
        source = "as was stated" if form.is_told else "as the calibration rows suggested"
        text += f" It takes {describe_scale(form)}, {source}."
    return text


def _describe_subgroups(record: Fields, contents: Contents) -> list[str]:
    subgroups, form, lines = record.get("subgroups", ()), contents.form, []
    certified, spec = [own for own in subgroups if own["rule"]], _format_of_edges(record)
    for own in certified[:MOST_LISTED]:
        rule = read_table({0: own["rule"]}).rule_in(0, contents.rule)
        if isinstance(rule, Band):
            how = _band_rule(rule, form, _abstains(own), spec)
        else:
            how = f"the confidence score must be above {_class_edges(rule.edge, form, spec)}"
        seen = describe_outcomes(own, record["target"], form)
        lines.append(f"In {own['name']!r}: {how}. Seen on its {own['rows']:,} rows: {seen}.")
        if abstaining := own.get("abstaining"):
            lines[-1] += f" {_of_abstaining_tasks(abstaining, form)}"
    if len(certified) > len(lines):
        lines.append(f"The saved file has the other {len(certified) - len(lines):,} subgroups.")
    return lines


def _of_abstaining_tasks(tasks: list[int], form: Form) -> str:
    return (
        f"Task(s) {list_of(tasks, form.classes)} could not be certified, and abstain on every row."
    )


def _abstains(record: Fields) -> bool:
    """Whether a band left any calibration row undecided, as far as the record tells."""
    return record.get("decided") != [sum(counts) for counts in record["classes"]]


def _is_threshold(record: Fields, rule: Band | ClassRule) -> bool:
    """Whether it decides every row, in every task and in each subgroup that was certified."""
    if not isinstance(rule, Band):
        return False
    bands = [(record, rule)]
    if "subgroups" in record:
        certified = [own for own in record["subgroups"] if own["rule"]]
        bands = [(own, Band(*read_table({0: own["rule"]}).rule_in(0, rule))) for own in certified]
    return all(band.lower.equal(band.upper) and not _abstains(seen) for seen, band in bands)


def _format_of_edges(record: Fields) -> str:
    return f".{record.get('digits', min(DIGITS))}g"


def _band_rule(band: Band, form: Form, abstains: bool, spec: str) -> str:
    score = "probability" if form.scale == "probabilities" else "score"
    if band.lower.numel() > 1:
        return _task_rule(band, score, form, spec)
    lower, upper = (format(edge.item(), spec) for edge in band)
    if form.answers:
        return f"give an answer if its sureness is above {upper}. Otherwise abstain"
    negative, positive = "negative", "positive"
    if form.classes is not None:
        negative, positive = f"{form.classes[0]!r} (negative)", f"{form.classes[1]!r} (positive)"
    score = repr(form.columns[0]) if form.columns else score
    above, below = f"if its {score} is above {upper}", f"if its {score} is below {lower}"
    if band.lower == band.upper:
        tie = ". It abstains on exactly that value" if abstains else ""
        return f"a row is flagged as {positive} {above}, and is {negative} if below{tie}"
    if band.lower == -math.inf:
        return f"a row is flagged as {positive} {above}. Otherwise it abstains"
    if band.upper == math.inf:
        return f"a row is {negative} {below}. Otherwise it abstains"
    return (
        f"a row is {negative} {below}, and flagged as {positive} if above {upper}. Otherwise "
        "it abstains"
    )


def _task_rule(band: Band, score: str, form: Form, spec: str) -> str:
    are_cuts, tasks = band.lower.equal(band.upper), len(band.lower)
    noun, on_the_band = ("threshold", "") if are_cuts else ("band", " On the band it abstains.")
    listed = []
    for task in range(min(tasks, MOST_LISTED)):
        lower, upper = (format(edge[task].item(), spec) for edge in band)
        edges = lower if are_cuts else f"[{lower}, {upper}]"
        listed.append(f"{name_of(task, form.classes)} {edges}")
    if tasks > MOST_LISTED:
        listed.append(f"and {tasks - MOST_LISTED:,} more")
    return (
        f"in each task, a row is negative if its {score} is below the task's {noun}, and flagged "
        f"as positive if above.{on_the_band} The {noun}s: {', '.join(listed)}"
    )


def _class_edges(edge: Tensor, form: Form, spec: str) -> str:
    edges = [format(value, spec) for value in edge.tolist()]
    if len(set(edges)) == 1:
        return edges[0]
    if len(edges) <= MOST_LISTED:
        return f"that class's edge ({with_names(edges, form)})"
    finite, shut = edge[edge < math.inf], int((edge == math.inf).sum())
    never = f"; {shut:,} classes are never answered" if shut else ""
    return f"that class's edge (from {finite.min():{spec}} to {finite.max():{spec}}{never})"


def _class_rule(rule: ClassRule, bar: str, form: Form, function: dict[str, Any] | None) -> str:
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
        if form.survey and form.scale == "scores":
            confidence += " under a softmax of those scores"
    given = form.scale if form.survey or form.scale == "probabilities" else "logits"
    return (
        f"from the {given} of {len(rule.edge):,} classes, answer with the top class if the "
        f"row's confidence score is above {bar}. Otherwise abstain. That score is {confidence}"
    )


def _complement(share: float | list[float]) -> str:
    return as_percent([1 - each for each in share] if isinstance(share, list) else 1 - share)


def as_percent(share: float | list[float]) -> str:
    if isinstance(share, list) and len(share) > MOST_LISTED:
        return f"(from {as_percent(min(share))} to {as_percent(max(share))})"
    if isinstance(share, list):
        return f"({', '.join(map(as_percent, share))})"
    return f"{100 * share:.10g}%"
