"""The measures of a set of decisions, and what they say about a promise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cutoff._certificate.certificate import Certificate, subgroup_names
from torch_cutoff._evaluation.counts import PerTask, count_rows, fractions, measures, read_outcomes
from torch_cutoff._evaluation.truth import naming_for, read_truth
from torch_cutoff._input.arrays import (
    Values,
    as_tensor,
    noted_order,
    read_share,
    require_same_order,
)
from torch_cutoff._input.columns import Names, is_several, printable, read_several
from torch_cutoff._input.groups import names_of_items, read_subgroups
from torch_cutoff._input.labels import IGNORE, Unknown
from torch_cutoff._input.mistakes import warn_if_below_chance, warn_if_reversed
from torch_cutoff._input.rows import read_rows, require_rows
from torch_cutoff._input.targets import AT_LEAST, AT_MOST, NAMES
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision, flat_band_rows, is_dense
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tables import as_frame, as_table

TITLES = {
    "coverage": "coverage",
    "accuracy_decided": "accuracy on decided rows",
    "accuracy_all": "accuracy on all rows",
    "miss_rate": "miss rate",
    "false_alarm_rate": "false-alarm rate",
    "ppv": "PPV",
    "npv": "NPV",
}
TASK_COLUMNS = {
    "coverage": "coverage",
    "risk": "risk",
    "miss_rate": "miss rate",
    "false_alarm_rate": "false alarms",
    "ppv": "PPV",
    "npv": "NPV",
}
CLASS_COLUMNS = {"coverage": "coverage", "risk": "risk", "accuracy_all": "accuracy on all rows"}


class _ClassShares(NamedTuple):
    rows: Tensor
    coverage: Tensor
    accuracy_decided: Tensor
    ppv: Tensor


class ByClass(_ClassShares):
    """For each class: its rows, the share of them decided, the accuracy on those, and its PPV."""

    _names: Names = None  # not a field, so that it unpacks as its four tensors

    def to_frame(self) -> Any:
        """A pandas frame with a line for each class, under its name."""
        values = {name: column.numpy() for name, column in self._asdict().items()}
        return as_frame({"class": self._names or range(len(self.rows))}, values)

    def __str__(self) -> str:
        lines = [["class", "rows", *(TITLES[name] for name in self._fields[1:])]]
        columns = self._names or range(len(self.rows)), *(column.tolist() for column in self)
        for name, rows, *shares in zip(*columns, strict=True):
            lines.append([printable(name), f"{rows:,.10g}", *map(_percent, shares)])
        return "\n".join(as_table(lines, names=1))


@dataclass(frozen=True)
class Summary:
    """How a band did on some rows. A share of no rows is NaN.

    Attributes:
        rows: How many rows there were.
        coverage: The share that was decided.
        accuracy_decided: The share of decided rows that was right.
        accuracy_all: The share of all rows whose best guess was right, decided or not.
        miss_rate: The share of all positives that was decided negative. NaN with many classes.
        false_alarm_rate: The share of all negatives that was decided positive.
    """

    rows: int
    coverage: float
    accuracy_decided: float
    accuracy_all: float
    miss_rate: float = math.nan
    false_alarm_rate: float = math.nan

    # Not fields, so that a summary compares and unpacks as its six numbers.
    _counts = torch.zeros(2, 2, 2, device="cpu")
    _are_independent = _has_classes = False
    _task = _task_name = None  # among several
    _class_names = _subgroup = None

    @property
    def risk(self) -> float:
        """The share of decided rows that was wrong."""
        return 1 - self.accuracy_decided

    @property
    def ppv(self) -> float:
        """The share of rows decided positive that was positive."""
        return float(measures(self._counts).get("ppv", math.nan))

    @property
    def npv(self) -> float:
        """The share of rows decided negative that was negative."""
        return float(measures(self._counts).get("npv", math.nan))

    @property
    def confusion(self) -> Tensor:
        """A row for each true class, a column for each decided one, and a last for abstention.

        With ``unknown_label``, a last row holds the unknown rows.
        """
        return torch.cat([self._counts[..., 1], self._counts[..., 0].sum(1, keepdim=True)], 1)

    @property
    def by_class(self) -> ByClass:
        """Tensors of each class's ``rows``, ``coverage``, ``accuracy_decided`` and ``ppv``.

        It prints as a table, and ``by_class.to_frame()`` is a pandas frame. Both have the classes'
        names, if a certificate with names decided or was given to ``summarize``. With
        ``unknown_label``, each tensor has a last entry for the unknown rows.
        """
        decided, rows = self._counts[..., 1].double(), self._counts.sum((1, 2))
        decided = torch.nn.functional.pad(decided, (0, len(decided) - decided.shape[1]))
        right = decided.diagonal()
        shares = decided.sum(1) / rows, right / decided.sum(1), right / decided.sum(0)
        by_class, classes = ByClass(rows, *shares), self._counts.shape[1]
        unnamed = range(classes) if self._has_classes or classes > 2 else ("negative", "positive")
        by_class._names = (*(self._class_names or unnamed), "unknown")[: len(rows)]
        return by_class

    def to_frame(self) -> Any:
        """Convert it to a data frame. It needs pandas.

        The results of ``summarize`` for several tasks or subgroups have this method too. Their
        frames have a line for each, under its name.

        Returns:
            A frame of one line, with the number of rows and each share.
        """
        return _as_frame({}, [self])

    def interval(self, name: str, confidence: float = 0.95) -> tuple[float, float]:
        """Find the exact (Clopper-Pearson) interval of a share.

        Args:
            name: Which share, such as ``"risk"``, ``"coverage"`` or ``"ppv"``.
            confidence: The interval's confidence level.

        Returns:
            Its lower and upper end.
        """
        shares = self._fractions()
        if name not in shares:
            raise ValueError(f"name must be one of {', '.join(shares)}, got {name!r}.")
        return _exact_interval(*shares[name], (1 - read_share(confidence, "confidence")) / 2)

    def contradicts(self, certificate: Any, confidence: float = 0.95) -> bool:
        """Test once whether these rows show that a promise does not hold.

        Every call has its own chance of a false alarm. To test again and again, use a ``Monitor``.

        Args:
            certificate: A ``Certificate``, or the target keywords as a dict. One with subgroups
                needs the summary of one of them, from ``summarize`` with ``by``.
            confidence: The test's confidence level.

        Returns:
            True if the rows contradict the promise. False proves nothing, since there may be too
            few rows to tell.
        """
        target = _read_promise(certificate, self._task, self._task_name)
        _require_one_subgroup(certificate, self._subgroup)
        if "groups" in target or getattr(certificate, "groups", None) is not None:
            warn(_sampling_advice(target))
        shares, decided = self._fractions(), self._counts[..., 1]
        promised = [name for name in AT_MOST + AT_LEAST if name in target]
        claims = [(name, *shares[name]) for name in promised if name in shares]
        if untestable := set(promised) - shares.keys() - {"ppv"}:
            raise ValueError(
                f"{' and '.join(sorted(untestable))} needs two classes, but these rows have "
                f"{decided.shape[1]}. Pass the certificate of the model that decided them."
            )
        if self._has_classes and "ppv" in target:
            answers = zip(decided.diagonal(), decided.sum(0), strict=True)
            claims = [("ppv", int(right), int(given)) for right, given in answers]
        if not claims:
            raise ValueError(
                f"The certificate promises no share that these rows can test, got {certificate!r}."
            )
        tail = (1 - read_share(confidence, "confidence")) / len(claims)
        for name, part, whole in claims:
            low, high = _exact_interval(part, whole, tail)
            is_contradicted = low > target[name] if name in AT_MOST else high < target[name]
            if is_contradicted:
                return True
        return False

    def __str__(self) -> str:
        shares = fractions(self._counts)
        names = [name for name in TITLES if name in shares]
        lines = [f"{TITLES[name]:<25}{_percent(getattr(self, name)):>8}" for name in names]
        if len(self._counts) > self._counts.shape[1]:
            rows, coverage = (float(column[-1]) for column in self.by_class[:2])
            lines.append(f"{'unknown rows':<25}{rows:>8,.10g}")
            lines.append(f"{'unknown rows decided':<25}{_percent(coverage):>8}")
        return "\n".join([f"{'rows':<25}{self.rows:>8,}", *lines])

    def _fractions(self) -> dict[str, tuple[int, int]]:
        if not self._are_independent:
            raise ValueError(
                "Exact intervals need independent rows that count once each, not weights or the "
                "positions of images or sequences. Use bootstrap with groups."
            )
        counts = fractions(self._counts)
        shares = {name: (int(part), int(whole)) for name, (part, whole) in counts.items()}
        right, decided = shares["accuracy_decided"]
        errors = decided - right
        return shares | {"risk": (errors, decided), "error_rate": (errors, self.rows)}


class _Table:
    """Summaries of several tasks or subgroups, which print and convert as one table."""

    def to_frame(self) -> Any:
        return _as_frame(*_lines_of(self))

    def __str__(self) -> str:
        names, summaries = _lines_of(self)
        columns = [[title, *map(printable, column)] for title, column in names.items()]
        for title, counts in _counts_of(summaries).items():
            columns.append([title, *(f"{count:,.10g}" for count in counts)])
        for name, title in (CLASS_COLUMNS if summaries[0]._has_classes else TASK_COLUMNS).items():
            columns.append([title, *(_percent(getattr(summary, name)) for summary in summaries)])
        return "\n".join(as_table(list(zip(*columns, strict=True)), len(names)))


class Summaries(_Table, tuple[Summary, ...]):
    """A ``Summary`` for each task."""


class SubgroupSummaries(_Table, dict[Any, Any]):
    """Each subgroup's ``Summary``, or those of its tasks, by its name."""


def _lines_of(table: Any) -> tuple[dict[str, list[Any]], list[Summary]]:
    """The columns that name a table's lines, and the summary on each."""
    if isinstance(table, Summaries):
        return {"task": [summary._task_name for summary in table]}, list(table)
    if isinstance(next(iter(table.values())), Summary):
        return {"subgroup": list(table)}, list(table.values())
    names, summaries = _lines_of(Summaries(each for tasks in table.values() for each in tasks))
    return {"subgroup": [name for name, tasks in table.items() for _ in tasks], **names}, summaries


def _counts_of(summaries: list[Summary]) -> dict[str, list[Any]]:
    rows = {"rows": [summary.rows for summary in summaries]}
    if summaries[0]._has_classes:
        return rows
    return rows | {"positives": [summary.by_class.rows[1].item() for summary in summaries]}


def _as_frame(names: dict[str, list[Any]], summaries: list[Summary]) -> Any:
    shares = ["coverage", "risk", *fractions(summaries[0]._counts)]
    values = {name: [getattr(summary, name) for summary in summaries] for name in shares}
    return as_frame(names, _counts_of(summaries) | values)


def summarize(
    decision: AnyDecision,
    labels: Values | None = None,
    weight: Values | None = None,
    *,
    certificate: Certificate | None = None,
    correct: Values | None = None,
    by: Any = None,
    pos_label: Any = None,
    unknown_label: Any = None,
) -> Summary | PerTask:
    """Measure how decisions did against their labels.

    A warning tells of scores that are clearly worse than chance.

    Args:
        decision: What a model, a rule or a certificate decided.
        labels: Each row's true class. A label of -100 leaves a row out.
        weight: How many rows each row counts for. 0 leaves a row out.
        certificate: The one whose rule decided. The labels, and the columns of a frame of them,
            are then read as it read its own.
        correct: In place of ``labels``, whether each generated answer was right.
        by: Each row's subgroup, such as its site or age group, to measure each on its own.
        pos_label: The positive one of two named classes.
        unknown_label: The label of rows that belong to none of the classes. Any answer on such a
            row is wrong.

    Returns:
        A ``Summary``. For several tasks it is a tuple of them, which prints as a table. If the
        labels are a data frame, its columns name the tasks there. With ``by``, it is a dict of
        those by subgroup, which prints as a table too.

    Examples:
        >>> from torch_cutoff import Band
        >>> summary = summarize(Band(-1, 1).decide([-2, 0, 2, 3, 4]), [0, 1, 0, 1, 1])
        >>> summary.coverage, summary.risk
        (0.8, 0.25)
    """
    decision = as_decision(decision)
    scores = noted_order(decision.accepted)
    require_same_order(scores=scores, labels=labels, correct=correct, weight=weight, by=by)
    naming = None if certificate is None else naming_for(certificate, decision, correct is not None)
    options = {"correct": correct, "pos_label": pos_label, "unknown_label": unknown_label}
    truth = read_truth(decision, labels, weight, naming, **options)
    labels, weight, unknown, classes, names = truth
    outcomes, has_weight = read_outcomes(decision, labels, weight, unknown), weight is not None
    counts, rows = (part.cpu() for part in count_rows(outcomes, has_weight, unknown))
    require_rows(decision.score.flatten())
    if not isinstance(decision, ClassDecision):
        flat, labels, weight = flat_band_rows(decision, _known_only(labels, unknown), weight)
        remedy = "say which class is positive with pos_label="
        warn_if_reversed(read_rows(flat.score, labels, weight), 3, remedy, names)
    elif (known := counts[: counts.shape[1]]).any():
        known_rows = math.ceil(rows * (known.sum() / counts.sum()))
        warn_if_below_chance(float(measures(known)["accuracy_all"]), known_rows, len(known))

    def summary(counts: Tensor, rows: Tensor, subgroup: Any) -> Summary:
        shares = {
            name: float(v) for name, v in measures(counts).items() if name not in ("ppv", "npv")
        }
        result = Summary(int(rows), **shares)
        counts_once = not counts.is_floating_point() and bool(counts.sum() == rows)
        vars(result).update(
            _counts=counts,
            _are_independent=counts_once and not is_dense(decision),
            _has_classes=isinstance(decision, ClassDecision),
            _class_names=classes,
            _subgroup=subgroup,
        )
        return result

    def of_tasks(counts: Tensor, rows: Tensor, subgroup: Any = None) -> Summary | Summaries:
        if rows.ndim == 0:
            return summary(counts, rows, subgroup)
        summaries = Summaries(map(partial(summary, subgroup=subgroup), counts.unbind(-1), rows))
        for task, each in enumerate(summaries):
            vars(each).update(_task=task, _task_name=task if names is None else names[task])
        return summaries

    if by is None:
        return of_tasks(counts, rows)
    subgroups, codes = read_subgroups(by, [(len(decision.score), outcomes.truth.shape[-1])])
    result = SubgroupSummaries()
    for code, name in enumerate(subgroups):
        counts, rows = count_rows(outcomes.take(codes == code), has_weight, unknown)
        result[name] = of_tasks(counts.cpu(), rows.cpu(), name)
    return result


def class_names(summary: Summary) -> Names:
    """For drawing it."""
    return summary._class_names


def _known_only(labels: Values, unknown: Unknown | None) -> Values:
    if unknown is None:
        return labels
    numbers = as_tensor(labels, "labels").long()
    return numbers.masked_fill(unknown.find(numbers, 2), IGNORE)


def _percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{share:.1%}"


def _read_promise(certificate: Any, task: int | None, task_name: Any) -> dict[str, Any]:
    given = certificate if isinstance(certificate, Mapping) else getattr(certificate, "target", {})
    if unknown := [name for name in given if name not in (*NAMES, "groups")]:
        raise ValueError(
            f"{unknown[0]!r} is no target. Choose from {', '.join(AT_MOST + AT_LEAST)}."
        )

    def share_of_task(name: str, value: Any) -> float:
        read_one = partial(read_share, name=name, zero=True, one=name in AT_LEAST)
        if not is_several(value):
            return read_one(value)
        if task is None:
            raise ValueError(
                f"The promise has a {name} for each task, but this summary is of one. Summarize "
                "all tasks at once, or pass this task's target as a dict."
            )
        values = read_several(value, read_one)
        return values[task_name if isinstance(values, dict) and task_name in values else task]

    return {
        name: share_of_task(name, value) if name in AT_MOST + AT_LEAST else value
        for name, value in given.items()
        if value is not None
    }


def _require_one_subgroup(certificate: Any, subgroup: Any) -> None:
    """Rows of several subgroups together can meet a promise that one of them breaks."""
    known = subgroup_names(certificate) if isinstance(certificate, Certificate) else []
    if known and names_of_items(subgroup, 1, known).names[0] not in known:
        raise ValueError(
            f"The certificate's promise is about each of the subgroups {known[:12]}, but this "
            "summary is of none of them. Call summarize with by=, and test each summary that it "
            "gives. If these rows all lie in one subgroup, pass certificate.target."
        )


def _sampling_advice(target: Mapping[str, Any]) -> str:
    """How to draw rows from new groups, so that their share is the one that was promised."""
    drawn = {"miss_rate": "positive", "false_alarm_rate": "negative"}
    promised = [name for name in AT_MOST + AT_LEAST if name in target]
    steps = [f"for {name}, one random {drawn.get(name, 'row')} of each" for name in promised]
    return (
        f"The promise is averaged over groups, so it needs a sample of new groups: "
        f"{'; '.join(steps)}. Summarize that sample, and pass its target alone, as a dict."
    )


def _exact_interval(part: int, whole: int, tail: float) -> tuple[float, float]:
    from scipy.special import betaincinv  # slow to import

    low = betaincinv(part, whole - part + 1, tail) if part > 0 else 0.0
    high = betaincinv(part + 1, whole - part, 1 - tail) if part < whole else 1.0
    return float(low), float(high)
