"""What a monitor watches: the rates of a promise, and the evidence that one has risen.

That evidence is an e-process which restarts at every row. Each update turns what became of its rows
into stakes and errors for every watch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cutoff._calibration.sample import chunks
from torch_cutoff._certificate.certificate import Certificate, parts_of
from torch_cutoff._certificate.record import Unsure
from torch_cutoff._evaluation.counts import Outcomes
from torch_cutoff._input.arrays import read_share
from torch_cutoff._input.columns import Names, is_several, read_several
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.targets import AT_LEAST, AT_MOST, MODIFIERS, Target
from torch_cutoff._rules.class_rule import ClassRule

ODDS = np.array([[1.25], [1.75], [3.0], [8.0]])  # by how much a change may raise an error's odds
HORIZON = 1000  # half of the purse is staked on a change within this many rows
MOST_LOG_WEALTH = 700.0  # any more would overflow
MOST_POINTS = 256

SHARES = AT_MOST + AT_LEAST
UNSURE = "unsure"
WITHOUT_LABELS = (UNSURE, "coverage")
UNSURE_FAILURE = 0.2  # of the chance of a false alarm; the promises get the rest


class Point(NamedTuple):
    """The totals after some units. A unit is a row, or a group whose rows together weigh 1.

    Only those that the rate is about count. ``place`` is that of the last one among all.
    """

    units: int = 0
    at_stake: float = 0.0
    errors: float = 0.0
    evidence: float = 1.0
    place: int = 0


@dataclass
class Watch:
    """One rate, such as the risk in one task.

    Attributes:
        column: Its task or class, if there are several.
        failure: The chance of a false alarm that it may spend.
        alarm: The point at which the evidence first reached one over that.
        history: A point after every ``spacing`` units. It is thinned whenever it fills.
    """

    name: str
    column: int | None
    rate: float
    failure: float
    wealth: list[float] = field(default_factory=lambda: [0.0] * len(ODDS))
    now: Point = field(default_factory=Point)
    alarm: Point | None = None
    history: list[Point] = field(default_factory=lambda: [Point()])
    spacing: int = 1
    passed: int = 0  # units, whether the rate is about them or not

    def observe(self, at_stake: np.ndarray, errors: np.ndarray) -> None:
        """For each unit in turn: the share of it that the rate is about, and that is wrong."""
        counted = np.flatnonzero(at_stake > 0)
        for chunk in chunks(len(counted)):
            own = counted[chunk]
            self._advance(at_stake[own], errors[own], self.passed + own + 1)
        self.passed += len(at_stake)

    def _advance(self, at_stake: np.ndarray, errors: np.ndarray, places: np.ndarray) -> None:
        before = self.now
        units = before.units + np.arange(1, len(errors) + 1)
        wealth = _wealth(np.array(self.wealth), units, errors - self.rate * at_stake, self.rate)
        evidence = wealth.mean(0) + _reserve(units)
        totals = before.at_stake + at_stake.cumsum(), before.errors + errors.cumsum()
        if self.rate == 0:  # which a single error refutes
            evidence[totals[1] > 0] = math.exp(MOST_LOG_WEALTH)

        def point(index: int) -> Point:
            columns = units, *totals, evidence, places
            return Point._make(column[index].item() for column in columns)

        if self.alarm is None and (rings := evidence >= 1 / self.failure).any():
            self.alarm = point(int(rings.argmax()))
        while units[-1] >= MOST_POINTS * self.spacing:
            self.history, self.spacing = self.history[::2], 2 * self.spacing
        self.history += map(point, np.flatnonzero(units % self.spacing == 0).tolist())
        self.wealth, self.now = wealth[:, -1].tolist(), point(-1)


def _reserve(units: np.ndarray) -> np.ndarray:
    """The share of the purse that is not yet staked, after so many units."""
    return HORIZON / (units + HORIZON)


def _wealth(start: np.ndarray, units: np.ndarray, excess: np.ndarray, rate: float) -> np.ndarray:
    """Each bettor's wealth after each unit, by ``wealth = (wealth + deposit) * factor``.

    Unrolled, that is a sum of the deposits, each times the factors since it was made.
    """
    deposits = _reserve(units - 1) / (units + HORIZON)
    log_factors = np.log1p(excess * (ODDS - 1) / (1 - rate + rate * ODDS))
    growth = log_factors.cumsum(1)
    discounted = np.log(deposits) - (growth - log_factors)
    discounted[:, 0] = np.log(start + deposits[0])
    log_wealth = growth + np.logaddexp.accumulate(discounted, 1)
    return np.exp(log_wealth.clip(max=MOST_LOG_WEALTH))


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
        return Promise(_read_shares(given), has_groups=given.get("groups") not in (None, False))
    if not isinstance(given, Certificate):
        raise TypeError(
            'Pass a Certificate, or a target such as {"risk": 0.02}, got '
            f"{type(given).__name__}. A model has a certificate once it is calibrated."
        )
    record, (rule, form, _) = parts_of(given)
    if record.get("weighted"):
        raise ValueError(
            "This certificate's shares are of weighted rows, but a monitor counts each row once. "
            "Pass the target that you want to watch as a dict."
        )
    return Promise(
        _read_shares(given.target),
        given.groups is not None,
        Columns(rule[0].numel(), isinstance(rule, ClassRule)),
        form.classes,
        form.answers,
        record.get("unknown_label"),
        list(map(Unsure._make, record.get("unsure", ()))) or None,
        form.codes,
        form.task_names,
    )


def make_watches(promise: Promise, columns: Columns, failure: float) -> list[Watch]:
    """They share the chance of a false alarm."""
    target = Target(**promise.shares)
    target = (
        target.for_classes(columns.size) if columns.are_classes else target.for_tasks(columns.size)
    )
    tasks: list[Any] = list(range(columns.size)) if columns.are_several_tasks else [None]
    rates = []
    for task in tasks:
        for name, share in target.of_task(task or 0).keywords.items():
            own = range(columns.size) if name == "ppv" and columns.are_classes else [task]
            rates += [(name, column, share if name in AT_MOST else 1 - share) for column in own]
    if promise.unsure is None:
        return [Watch(*rate, failure / len(rates)) for rate in rates]

    watches = [Watch(*rate, failure * (1 - UNSURE_FAILURE) / len(rates)) for rate in rates]
    half = failure * UNSURE_FAILURE / len(tasks) / 2  # one for the bound, and one for the bets
    for task, unsure in zip(tasks, promise.unsure, strict=True):
        watches.append(Watch(UNSURE, task, unsure.greatest_share(half), half))
    return watches


def _read_shares(target: Mapping[str, Any]) -> dict[str, Any]:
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


def on_host(outcomes: Outcomes) -> Seen:
    weight = torch.ones_like(outcomes.truth) if outcomes.weight is None else outcomes.weight
    if ((weight != 0) & (weight != 1)).any():
        raise ValueError("A monitor needs rows that count once each: weight must be 0 or 1.")
    score = outcomes.score.detach().cpu().double()
    parts = score, outcomes.truth, outcomes.guess, outcomes.accepted, weight > 0
    return Seen._make(np.atleast_2d(part.numpy(force=True)) for part in parts)


def stakes_and_errors(
    watch: Watch, seen: Seen, groups: np.ndarray | None, promise: Promise
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, or as shares of each group."""
    task = (watch.column or 0) if len(seen.score) > 1 else 0
    rows = Seen._make(part[task] for part in seen)
    pool, at_stake, wrong = _masks(watch, rows, promise)
    if groups is None:
        return at_stake.astype(float), (at_stake & wrong).astype(float)
    size = np.bincount(groups, pool).clip(min=1)
    return np.bincount(groups, at_stake) / size, np.bincount(groups, at_stake & wrong) / size


def _masks(watch: Watch, rows: Seen, promise: Promise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that share a group's weight, those that the rate is about, and its errors."""
    score, truth, guess, accepted, counted = rows
    decided = counted & accepted
    errors = decided & (guess != truth)
    if watch.name in ("miss_rate", "false_alarm_rate"):
        own_class = counted & (truth == (watch.name == "miss_rate"))
        return own_class, own_class, errors
    if watch.name in ("ppv", "npv"):
        assert promise.columns is not None
        answer = watch.column if promise.columns.are_classes else watch.name == "ppv"
        return counted, decided & (guess == answer), errors
    if watch.name == UNSURE:
        assert promise.unsure is not None
        return counted, counted, promise.unsure[watch.column or 0].holds(score)
    if watch.name == "coverage":
        return counted, counted, ~accepted
    return counted, decided if watch.name == "risk" else counted, errors
