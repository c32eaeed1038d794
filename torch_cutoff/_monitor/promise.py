"""What a monitor is to watch, from a certificate or from a bare target."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from torch_cutoff._certificate.certificate import Certificate, parts_of
from torch_cutoff._certificate.record import Unsure
from torch_cutoff._input.arrays import read_share
from torch_cutoff._input.columns import Names, is_several, read_several
from torch_cutoff._input.targets import AT_LEAST, AT_MOST, MODIFIERS, Target
from torch_cutoff._monitor.watch import Watch
from torch_cutoff._rules.class_rule import ClassRule

SHARES = AT_MOST + AT_LEAST
UNSURE = "unsure"
WITHOUT_LABELS = (UNSURE, "coverage")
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
