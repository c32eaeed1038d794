"""What a monitor watches: the rates of a promise, and what each row means for them."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cutoff._certificate.certificate import Certificate, parts_of
from torch_cutoff._evaluation.counts import Outcomes
from torch_cutoff._input.arrays import as_names, read_share
from torch_cutoff._input.columns import Names, is_several, read_several
from torch_cutoff._input.groups import read_subgroups
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.targets import AT_LEAST, AT_MOST, MODIFIERS, Target
from torch_cutoff._monitor.watch import Watch
from torch_cutoff._rules.class_rule import ClassRule, count_columns
from torch_cutoff._rules.record import Record, Unsure, are_unsure

SHARES = AT_MOST + AT_LEAST
UNSURE = "unsure"
WITHOUT_LABELS = (UNSURE, "coverage")
OF_ANSWERS = ("risk", "ppv", "npv")  # the rates for which only decided rows need labels
UNSURE_FAILURE = 0.2  # of the chance of a false alarm; the promises get the rest


class Columns(NamedTuple):
    """A decision's classes or tasks."""

    size: int
    are_classes: bool

    @property
    def are_several_tasks(self) -> bool:
        return self.size > 1 and not self.are_classes

    def __str__(self) -> str:
        return f"{self.size} {'classes' if self.are_classes else 'task(s) of two classes'}"


class Promise(NamedTuple):
    shares: dict[str, Any]  # each a number, or a list with one for each task
    has_groups: bool = False
    columns: Columns | None = None  # a bare target learns them from the first decision
    names: Names = None
    answers: bool | None = None  # whether scores say how sure answers are, if that is known
    unknown_label: Any = None
    unsure: list[Unsure] | None = None
    codes: Names = None
    task_names: tuple[tuple[Any, ...], ...] = ()
    is_uncertified: bool = False  # a certificate without a confidence level
    had_masked_rows: bool = False  # so a row without a label is padding
    coverage: float | None = None  # at calibration; None once an audit has held an abstention
    subgroups: Names = None  # those in each of which it is watched. ``unsure`` has theirs in turn.

    def watched(self) -> list[str]:
        return [*self.shares, *([UNSURE] if self.unsure else [])]

    def of_subgroup(self, place: int) -> "Promise":
        assert self.subgroups is not None
        tasks = len(self.unsure or ()) // len(self.subgroups)
        unsure = self.unsure and self.unsure[place * tasks : (place + 1) * tasks]
        return self._replace(unsure=unsure, subgroups=None)

    def naming(self) -> Naming | None:
        """What the certificate's labels meant. None for a bare target."""
        if self.answers is None:
            return None
        if self.columns is not None and self.columns.are_several_tasks:
            tasks = self.task_names or tuple(filter(None, [self.names]))
            return Naming(None, self.codes, tasks, self.unknown_label)
        return Naming(self.names, self.codes, (), self.unknown_label)


def read_promise(given: Any) -> Promise:
    if isinstance(given, Mapping):
        return Promise(read_shares(given), has_groups=given.get("groups") not in (None, False))
    if not isinstance(given, Certificate):
        raise TypeError(
            'Pass a Certificate, or a target such as {"risk": 0.02}, got '
            f"{type(given).__name__}. A model has a certificate once it is calibrated."
        )
    record, (rule, form, _) = parts_of(given)
    if record.weighted:
        raise ValueError(
            "This certificate's shares are of weighted rows, but a monitor counts each row once. "
            "Pass the target that you want to watch as a dict."
        )
    columns = Columns(count_columns(rule), isinstance(rule, ClassRule))
    return Promise(
        read_shares(given.target),
        has_groups=given.groups is not None,
        columns=columns,
        names=form.classes,
        answers=form.answers,
        unknown_label=record.unknown_label,
        unsure=record.unsure_intervals() or None,
        codes=form.codes,
        task_names=form.naming(columns.are_several_tasks, None).tasks,
        is_uncertified="confidence" not in record.target,
        had_masked_rows=bool(record.masked),
        coverage=_coverage(record),
        subgroups=tuple(subgroup.name for subgroup in record.certified_subgroups()) or None,
    )


def in_subgroups(promise: Promise, by: Any) -> Promise:
    """The same target, to be watched in each of the subgroups that ``by`` names."""
    if promise.subgroups is not None:
        raise ValueError("The certificate has its own subgroups. Pass by= to update alone.")
    size = as_names(by).size
    names, _ = read_subgroups(by, [(size, size)])
    if not names:
        raise ValueError("by must name at least one subgroup to watch, got none.")
    # Neither the promise nor the share of unsure rows was certified within them.
    return promise._replace(subgroups=names, unsure=None, is_uncertified=True)


def _coverage(record: Record) -> float | None:
    counts = record.pool or record
    if not (counts.decided and counts.rows):
        return None
    return min(float(np.mean(counts.decided)) / counts.rows, 1.0)


def make_watches(promise: Promise, confidence: float) -> list[Watch]:
    """They share the chance of a false alarm. There are none until the columns are known."""
    columns, failure = promise.columns, 1 - confidence
    if columns is None:
        return []
    target = Target(**promise.shares)
    line_up = target.for_classes if columns.are_classes else target.for_tasks
    target = line_up(columns.size)
    tasks: list[Any] = list(range(columns.size)) if columns.are_several_tasks else [None]
    rates = []
    for task in tasks:
        for name, share in target.of_task(task or 0).keywords.items():
            watched = range(columns.size) if name == "ppv" and columns.are_classes else [task]
            rates += [(name, column, share if name in AT_MOST else 1 - share) for column in watched]
    subgroups: list[Any] = list(range(len(promise.subgroups or ()))) or [None]
    for_rates = failure if promise.unsure is None else failure * (1 - UNSURE_FAILURE)
    each = for_rates / (len(rates) * len(subgroups))
    watches = [Watch(*rate, each, subgroup=subgroup) for subgroup in subgroups for rate in rates]
    if promise.unsure is None:
        return watches

    places = list(itertools.product(subgroups, tasks))
    half = failure * UNSURE_FAILURE / len(places) / 2  # one for the bound, and one for the bets
    for (subgroup, task), unsure in zip(places, promise.unsure, strict=True):
        watches.append(Watch(UNSURE, task, unsure.greatest_share(half), half, subgroup=subgroup))
    return watches


def read_shares(target: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in target.items() if value is not None}
    if given.keys() - {*SHARES, *MODIFIERS, "groups"} or not given.keys() & set(SHARES):
        raise ValueError(
            f"A monitor watches a promised share of rows, got {given}. Choose from "
            f"{', '.join(SHARES)}. Costs and gamma promise none."
        )
    return {name: _read_share(name, given[name]) for name in SHARES if name in given}


def _read_share(name: str, value: Any) -> float | tuple[float, ...]:
    read_one = partial(read_share, name=name, zero=name in AT_MOST, one=name in AT_LEAST)
    shares = read_several(value, read_one) if is_several(value) else read_one(value)
    if isinstance(shares, dict):
        raise ValueError(
            f"A monitor cannot tell which task each key of {name} names. Pass a list in the "
            "tasks' order, or the certificate."
        )
    return shares


class Seen(NamedTuple):
    """Each is ``(tasks, n)``, on the CPU."""

    score: np.ndarray
    truth: np.ndarray
    guess: np.ndarray
    accepted: np.ndarray
    counted: np.ndarray
    members: np.ndarray  # the rows that share their group's weight, with a label or without


def on_host(outcomes: Outcomes) -> Seen:
    weight = torch.ones_like(outcomes.truth) if outcomes.weight is None else outcomes.weight
    if ((weight != 0) & (weight != 1)).any():
        raise ValueError("A monitor needs rows that count once each: weight must be 0 or 1.")
    score, counted = outcomes.score.detach().cpu().double(), weight > 0
    parts = score, outcomes.truth, outcomes.guess, outcomes.accepted, counted, counted
    return Seen._make(np.atleast_2d(part.numpy(force=True)) for part in parts)


def stakes_and_errors(
    name: str, columns: np.ndarray, seen: Seen, groups: np.ndarray | None, promise: Promise
) -> tuple[np.ndarray, np.ndarray]:
    """Of one rate in some tasks or classes: ``(columns, rows)``, or as shares of each group."""
    rows = Seen._make(part[columns] for part in seen) if len(seen.score) > 1 else seen
    pool, at_stake, wrong = _masks(name, columns, rows, promise)
    if groups is None or not len(groups):
        return at_stake.astype(float), (at_stake & wrong).astype(float)
    order = groups.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))

    def by_group(mask: np.ndarray) -> np.ndarray:
        return np.add.reduceat(mask[:, order], starts, 1, dtype=float)

    size = by_group(pool).clip(min=1)
    return by_group(at_stake) / size, by_group(at_stake & wrong) / size


def _masks(
    name: str, columns: np.ndarray, rows: Seen, promise: Promise
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that share a group's weight, those that the rate is about, and its errors."""
    score, truth, guess, accepted, counted, members = rows
    decided = counted & accepted
    errors = decided & (guess != truth)
    if name in ("miss_rate", "false_alarm_rate"):
        of_class = counted & (truth == (name == "miss_rate"))
        return of_class, of_class, errors
    if name in ("ppv", "npv"):
        assert promise.columns is not None
        answer = columns[:, None] if promise.columns.are_classes else name == "ppv"
        return members, decided & (guess == answer), errors
    if name == UNSURE:
        assert promise.unsure is not None
        return counted, counted, are_unsure(score, [promise.unsure[c] for c in columns.tolist()])
    if name == "coverage":
        return counted, counted, ~accepted
    return members, decided if name == "risk" else counted, errors
