"""The monitor, the reading of its updates, and its JSON file in format version 1."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.documents import Format
from torch_cutoff._certificate.record import Unsure
from torch_cutoff._certificate.statement import as_paragraphs
from torch_cutoff._evaluation.counts import Outcomes, read_outcomes
from torch_cutoff._evaluation.truth import NOT_ANSWERS, Truth, read_truth
from torch_cutoff._input.arrays import Values, as_names, read_share, require_same_order
from torch_cutoff._input.groups import are_named, groups_of_rows
from torch_cutoff._input.labels import read_unknown
from torch_cutoff._input.naming import Naming
from torch_cutoff._monitor.report import sentences
from torch_cutoff._monitor.watch import (
    WITHOUT_LABELS,
    Columns,
    Point,
    Promise,
    Watch,
    make_watches,
    on_host,
    read_promise,
    stakes_and_errors,
)
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision, is_dense, noted_naming
from torch_cutoff._runtime.notices import warn_of_unused

MONITOR_FILE = Format("torch_cutoff monitor", version=1, file_name="monitor.json")

NEEDS_LABELS = (
    "This monitor needs labels. To watch without them, build it from a new certificate that has "
    "a confidence and no prevalence, since only that one knows how many rows are normally unsure."
)
NEEDS_NO_LABELS = "Coverage is watched on all rows, and needs no labels: call update(decision)."

REMEMBERED_GROUPS = 1000


@dataclass
class State:
    """All that a monitor holds."""

    confidence: float
    promise: Promise
    watches: list[Watch] = field(default_factory=list)
    # The latest groups that came "with labels", and "without labels".
    recent_groups: dict[str, list[str]] = field(default_factory=dict)


class Monitor:
    """Raise an alarm when new rows show that a promise no longer holds. Print it for a report.

    You may read ``alarm`` as often as you like. As long as nothing has changed, the chance that it
    is ever True is at most ``1 - confidence``. Silence does not show that the promise holds.

    Args:
        certificate: A ``Certificate``, or a target such as ``{"risk": 0.02}``.
        confidence: The confidence level: the least probability of never raising a false alarm.
        unknown_label: The label of audited rows that belong to none of the classes. Any answer on
            such a row is wrong. By default it is the certificate's.

    Examples:
        >>> from torch_cutoff import Band
        >>> monitor = Monitor({"risk": 0.02})
        >>> monitor.update(Band(-1, 1).decide([2.0] * 100), labels=[1, 1, 1, 0] * 25)
        >>> monitor.alarm
        True
    """

    def __init__(
        self,
        certificate: Certificate | Mapping[str, Any],
        *,
        confidence: float = 0.95,
        unknown_label: Any = None,
    ) -> None:
        promise, confidence = read_promise(certificate), read_share(confidence, "confidence")
        if unknown := read_unknown(unknown_label):
            promise = promise._replace(unknown_label=unknown.label)
        in_target = certificate.get("confidence") if isinstance(certificate, Mapping) else None
        if in_target not in (None, confidence):
            warn_of_unused("The target's confidence", "the monitor's is an argument of its own")
        self._state = State(confidence, promise)
        if promise.columns is not None:
            self._state.watches = make_watches(promise, promise.columns, 1 - confidence)

    @property
    def alarm(self) -> bool:
        """Whether the rows have shown a change. Once True, it stays True."""
        return any(watch.alarm for watch in self._state.watches)

    def update(
        self,
        decision: AnyDecision,
        labels: Values | None = None,
        weight: Values | None = None,
        *,
        correct: Values | None = None,
        groups: Any = None,
    ) -> None:
        """Take new rows, in the order in which they arrived. An error leaves the monitor as it was.

        Rows with labels test the promise. Rows without them test whether far more are unsure than
        at calibration. So a row may be passed once when it arrives, and again once it is audited.

        Args:
            decision: What the certified rule made of the rows.
            labels: Their true classes, as indices or as the certificate's names. A label of -100
                leaves a row out. Choose the rows to audit at random, not because they look wrong.
            weight: 0 or False for a row to leave out, such as padding, and 1 or True for the rest.
            correct: In place of ``labels``, whether each generated answer was right.
            groups: An identifier for each row. All the rows of a group must come in one call. Each
                image or sequence of a dense decision is a group, unless this is False.
        """
        state, decision = self._state, as_decision(decision)
        require_same_order(labels=labels, correct=correct, weight=weight, groups=groups)
        has_labels = labels is not None or correct is not None
        truth, weight, unknown, _, _ = _read_truth(decision, labels, correct, weight, state.promise)
        outcomes = read_outcomes(decision, truth, weight, unknown)
        columns = _read_columns(
            outcomes, isinstance(decision, ClassDecision), state.promise.columns
        )
        promise = state.promise._replace(columns=columns)
        watches = state.watches or make_watches(promise, columns, 1 - state.confidence)
        concerned = [watch for watch in watches if (watch.name not in WITHOUT_LABELS) == has_labels]
        if not concerned:
            raise ValueError(NEEDS_NO_LABELS if has_labels else NEEDS_LABELS)
        seen, stream = on_host(outcomes), "with labels" if has_labels else "without labels"
        codes = _number_groups(groups, decision, seen.score.shape[1], promise)
        recent = _with_new_groups(state.recent_groups.get(stream, []), groups)

        for watch in concerned:
            watch.observe(*stakes_and_errors(watch, seen, codes, promise))
        state.promise = promise._replace(has_groups=promise.has_groups or codes is not None)
        state.watches, state.recent_groups[stream] = watches, recent

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it has seen as JSON. If that fails, any older file stays whole.

        Args:
            path: The file. In an existing folder, it is ``monitor.json``.
        """
        _save_state(path, self._state)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Monitor":
        """Resume a monitor that ``save`` wrote. No code in the file is run.

        Args:
            path: The file, or a folder that holds ``monitor.json``.

        Returns:
            A monitor that goes on exactly as the saved one would have.

        Raises:
            ValueError: If the file is damaged, was edited, or has a newer format.
        """
        monitor = cls.__new__(cls)
        monitor._state = _load_state(path)
        return monitor

    def __repr__(self) -> str:
        return f"Monitor({self._state.promise.shares}, alarm={self.alarm})"

    def __str__(self) -> str:
        state = self._state
        return as_paragraphs(sentences(state.watches, state.promise, 1 - state.confidence))


def state_of(monitor: Monitor) -> State:
    """For drawing it."""
    return monitor._state


def _read_truth(
    decision: AnyDecision, labels: Any, correct: Any, weight: Any, promise: Promise
) -> Truth:
    naming = promise.naming()
    if labels is None and correct is None:
        weight = (naming or noted_naming(decision)).lined_up(weight)
        return Truth(torch.zeros_like(decision.accepted, dtype=torch.long), weight, None)
    if labels is None:
        if promise.answers is False:
            raise ValueError(NOT_ANSWERS)
        return read_truth(decision, None, weight, naming, correct=correct)
    naming = naming or (None if noted_naming(decision) != Naming() else Naming())
    return read_truth(
        decision, labels, weight, naming, correct=correct, unknown_label=promise.unknown_label
    )


def _read_columns(outcomes: Outcomes, has_classes: bool, expected: Columns | None) -> Columns:
    tasks = outcomes.truth.shape[:-1].numel()
    found = Columns(outcomes.classes if has_classes else tasks, has_classes)
    if expected not in (None, found):
        raise ValueError(
            f"The monitor is for {expected}, got a decision for {found}. Pass the decisions of "
            "the certified rule."
        )
    return found


def _number_groups(
    groups: Any, decision: AnyDecision, rows: int, promise: Promise
) -> np.ndarray | None:
    """Each row's group, numbered in their order of arrival. None if the rows are independent."""
    if groups is None and promise.has_groups and not is_dense(decision):
        raise ValueError(
            "The promise is averaged over groups, so pass groups=, with an identifier for each "
            "row. If every row is from a different group, pass groups=False."
        )
    codes = groups_of_rows(groups, [(len(decision.score), rows)], least=0)
    if codes is None:
        return None
    _, first_rows, codes = np.unique(codes, return_index=True, return_inverse=True)
    return first_rows.argsort().argsort()[codes]


def _with_new_groups(recent: list[str], groups: Any) -> list[str]:
    """Digests of the latest groups' names. A group that came in pieces would count twice."""
    if not are_named(groups):
        return recent
    names, known = dict.fromkeys(as_names(groups).ravel().tolist()), set(recent)
    digests = [hashlib.sha256(str(name).encode()).hexdigest()[:16] for name in names]
    for name, digest in zip(names, digests, strict=True):
        if digest in known:
            raise ValueError(
                f"The group {name!r} was in an earlier update too. Pass all the rows of a group "
                "in one call, and give every group an identifier of its own."
            )
    return (recent + digests)[-REMEMBERED_GROUPS:]


def _save_state(path: str | os.PathLike[str], state: State) -> None:
    parts = {"promise": state.promise._asdict(), "watches": list(map(vars, state.watches))}
    MONITOR_FILE.save(path, vars(state) | parts)


def _load_state(path: str | os.PathLike[str]) -> State:
    document = MONITOR_FILE.load(path, dict)
    watches = list(map(_load_watch, document["watches"]))
    promise = _load_promise(document["promise"])
    return State(document["confidence"], promise, watches, document["recent_groups"])


def _load_promise(fields: dict[str, Any]) -> Promise:
    given = Promise(**fields)
    return given._replace(
        shares={name: tuple(s) if isinstance(s, list) else s for name, s in given.shares.items()},
        columns=given.columns and Columns(*given.columns),
        names=given.names and tuple(given.names),
        codes=given.codes and tuple(given.codes),
        task_names=tuple(map(tuple, given.task_names)),
        unsure=given.unsure and list(map(Unsure._make, given.unsure)),
    )


def _load_watch(fields: dict[str, Any]) -> Watch:
    watch = Watch(**fields)
    watch.now, watch.history = Point(*watch.now), list(map(Point._make, watch.history))
    watch.alarm = watch.alarm and Point(*watch.alarm)
    return watch
