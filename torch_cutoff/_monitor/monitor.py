"""The monitor, and the reading of its updates."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torch_cutoff._calibration.sample import CHUNK, chunks
from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.statement import as_paragraphs
from torch_cutoff._evaluation.counts import Outcomes, read_outcomes
from torch_cutoff._evaluation.truth import NOT_ANSWERS, Truth, read_truth, told_or_plain
from torch_cutoff._input.arrays import Values, as_names, noted_order, read_share, require_same_order
from torch_cutoff._input.columns import plain_name
from torch_cutoff._input.groups import (
    MAY_MEAN_BY,
    Partition,
    are_named,
    groups_of_rows,
    names_of_items,
)
from torch_cutoff._input.labels import read_unknown
from torch_cutoff._input.naming import holds_numbers
from torch_cutoff._monitor.rates import (
    OF_ANSWERS,
    WITHOUT_LABELS,
    Columns,
    Promise,
    Seen,
    in_subgroups,
    make_watches,
    on_host,
    read_promise,
    stakes_and_errors,
)
from torch_cutoff._monitor.report import sentences
from torch_cutoff._monitor.state import State, load_state, save_state
from torch_cutoff._monitor.watch import Watches
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision, is_dense, noted_naming
from torch_cutoff._runtime.notices import warn, warn_of_unused

NEEDS_LABELS = (
    "This monitor needs labels. To watch without them, build it from a new certificate that has "
    "a confidence and no prevalence, since only that one knows how many rows are normally unsure."
)
NEEDS_NO_LABELS = "Coverage is watched on all rows, and needs no labels: call update(decision)."

NEEDS_SUBGROUPS = "This monitor watches each subgroup on its own. Pass each row's as by=."
NO_SUBGROUPS = (
    "This monitor watches all rows together, so update takes no by=. To watch subgroups, list them "
    "when you build it, as in Monitor(certificate, by=names), or certify with by=."
)
NO_ABSTENTIONS = (
    "No audited row so far was an abstention. A group's abstentions count in its size, and leaving "
    "them out raises false alarms. Pass all the rows of each group, with any class as the label of "
    "those that were not answered."
)

REMEMBERED_GROUPS = 1000
UNLIKELY = 1e-6


class Monitor:
    """Raise an alarm when new rows show that a promise no longer holds. Print it for a report.

    You may read ``alarm`` as often as you like. As long as the promise holds, and rows without
    labels are like the certified ones, the chance that it is ever True is at most
    ``1 - confidence``. Silence does not show that the promise holds.

    Args:
        certificate: A ``Certificate``, or a target such as ``{"risk": 0.02}``.
        confidence: The confidence level: the least probability of never raising a false alarm.
        unknown_label: The label of audited rows that belong to none of the classes. Any answer on
            such a row is wrong. By default it is the certificate's.
        by: The names of subgroups, to watch the target within each. A certificate that was made
            with ``by`` needs none: its own are watched.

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
        by: Any = None,
    ) -> None:
        promise, confidence = read_promise(certificate), read_share(confidence, "confidence")
        if by is not None:
            promise = in_subgroups(promise, by)
        if unknown := read_unknown(unknown_label):
            promise = promise._replace(unknown_label=unknown.label)
        in_target = certificate.get("confidence") if isinstance(certificate, Mapping) else None
        if in_target not in (None, confidence):
            warn_of_unused("The target's confidence", "the monitor's is an argument of its own")
        watches = make_watches(promise, confidence)
        self._state = State(confidence, promise, Watches(watches), {})

    @property
    def alarm(self) -> bool:
        """Whether the rows have shown a change. Once True, it stays True."""
        return bool(self._state.watches.have_rung.any())

    def update(
        self,
        decision: AnyDecision,
        labels: Values | None = None,
        weight: Values | None = None,
        *,
        correct: Values | None = None,
        groups: Any = None,
        by: Any = None,
    ) -> None:
        """Take new rows, in the order in which they arrived. An error leaves the monitor as it was.

        Rows with labels test the promise. Rows without them test whether far more are unsure than
        at calibration. So a row may be passed once when it arrives, and again once it is audited.

        Args:
            decision: What the certified rule made of the rows.
            labels: Their true classes, as the certificate took them, or -100 for a row that was not
                audited. Choose the rows to audit at random, not because they look wrong.
            weight: 0 or False for a row to leave out, such as padding, and 1 or True for the rest.
            correct: In place of ``labels``, whether each generated answer was right.
            groups: An identifier for each row. All the rows of a group must come in one call, its
                abstentions too. Each image or sequence of a dense decision is a group, unless this
                is False.
            by: For a monitor of subgroups, each row's, or one name for all the rows.
        """
        state, decision = self._state, as_decision(decision)
        scores = noted_order(decision.accepted)
        require_same_order(
            scores=scores, labels=labels, correct=correct, weight=weight, groups=groups, by=by
        )
        if (by is None) != (state.promise.subgroups is None):
            raise ValueError(NEEDS_SUBGROUPS if by is None else NO_SUBGROUPS)
        has_labels = labels is not None or correct is not None
        truth, weight, unknown, _, _ = _read_truth(decision, labels, correct, weight, state.promise)
        outcomes = read_outcomes(decision, truth, weight, unknown)
        has_classes = isinstance(decision, ClassDecision)
        columns = _read_columns(outcomes, has_classes, state.promise.columns)
        promise = state.promise._replace(columns=columns)
        watches = state.watches.copy()
        if not watches:
            watches = Watches(make_watches(promise, state.confidence))
        names = [name for name in promise.watched() if (name not in WITHOUT_LABELS) == has_labels]
        if not names:
            raise ValueError(NEEDS_NO_LABELS if has_labels else NEEDS_LABELS)
        seen, stream = on_host(outcomes), "with labels" if has_labels else "without labels"
        codes = _number_groups(groups, decision, seen.score.shape[1], promise)
        recent = _with_new_groups(state.recent_groups.get(stream, []), groups)
        recent_groups = state.recent_groups | {stream: recent}
        if codes is not None and has_labels and not (is_dense(decision) or promise.had_masked_rows):
            unlabelled = read_outcomes(decision, _no_labels(decision), weight, None)
            seen = seen._replace(members=on_host(unlabelled).counted)

        if by is None:
            _observe(watches, watches.subgroup < 0, names, seen, codes, promise)
        else:
            items = names_of_items(by, len(decision.score), promise.subgroups or ())
            _observe_subgroups(watches, items, names, seen, codes, promise)
        if codes is not None:
            promise = promise._replace(has_groups=True)
            if set(names) & set(OF_ANSWERS):
                promise = _after_audit_of_groups(promise, seen, int(watches.passed[0]))
        # In one step, so that an interruption leaves the monitor as it was.
        self._state = State(state.confidence, promise, watches, recent_groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it has seen as JSON. If that fails, any older file stays whole.

        Args:
            path: The file. In an existing folder, it is ``monitor.json``.
        """
        save_state(path, self._state)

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
        monitor._state = load_state(path)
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
    naming = promise._replace(unknown_label=None).naming()
    if labels is None and correct is None:
        lined_up = (naming or noted_naming(decision)).lined_up(weight)
        return Truth(_no_labels(decision), lined_up, None)
    if labels is None and promise.answers is False:
        raise ValueError(NOT_ANSWERS)
    unknown = promise.unknown_label
    if labels is None or (isinstance(unknown, str) and holds_numbers(labels)):
        unknown = None  # no row can have it
    naming = told_or_plain(naming, decision)
    return read_truth(decision, labels, weight, naming, correct=correct, unknown_label=unknown)


def _no_labels(decision: AnyDecision) -> torch.Tensor:
    return torch.zeros_like(decision.accepted, dtype=torch.long)


def _observe(
    watches: Watches,
    chosen: np.ndarray,
    names: list[str],
    seen: Seen,
    groups: np.ndarray | None,
    promise: Promise,
) -> None:
    """For the watches of a mask, as many tasks or classes at a time as fit in the cache."""
    for name in names:
        rows = np.flatnonzero(chosen & (watches.name == name))
        for block in chunks(len(rows), max(CHUNK // max(seen.score.shape[1], 1), 1)):
            columns = watches.column[rows[block]].clip(min=0)
            watches.observe(rows[block], *stakes_and_errors(name, columns, seen, groups, promise))


def _observe_subgroups(
    watches: Watches,
    items: Partition,
    names: list[str],
    seen: Seen,
    groups: np.ndarray | None,
    promise: Promise,
) -> None:
    place_of = {name: place for place, name in enumerate(promise.subgroups or ())}
    codes = items.codes.repeat(seen.score.shape[1] // max(len(items.codes), 1))
    for code, subgroup in enumerate(items.names):
        mask = codes == code
        members = Seen._make(part[:, mask] for part in seen)
        if (place := place_of.get(subgroup)) is not None:
            chosen = watches.subgroup == place
            their_groups = None if groups is None else groups[mask]
            _observe(watches, chosen, names, members, their_groups, promise.of_subgroup(place))
        elif (members.accepted & members.counted).any():
            warn(f"Rows of the subgroup {subgroup!r} were answered, but it is not watched.")


def _after_audit_of_groups(promise: Promise, seen: Seen, groups_so_far: int) -> Promise:
    """Warn once if far too many groups have come without any abstention."""
    if promise.coverage is None or (seen.members & ~seen.accepted).any():
        return promise._replace(coverage=None)
    if promise.coverage**groups_so_far >= UNLIKELY:
        return promise
    warn(NO_ABSTENTIONS)
    return promise._replace(coverage=None)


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
    digests = []
    for name in names:
        spellings = list(map(_digest, _spellings(name)))
        if known.intersection(spellings):
            raise ValueError(
                f"The group {name!r} was in an earlier update too. Pass all the rows of a group "
                f"in one call, and give every group an identifier of its own. {MAY_MEAN_BY}"
            )
        digests.append(spellings[0])
    return (recent + digests)[-REMEMBERED_GROUPS:]


def _spellings(name: Any) -> list[str]:
    """1, 1.0 and True name one group. The first is kept, but older files may hold the others."""
    name = plain_name(name)
    if isinstance(name, str) or name % 1:
        return [str(name)]
    as_float = [f"{int(name)}.0"] if abs(name) < 1e16 else []
    return list(dict.fromkeys([str(int(name)), *as_float, str(name)]))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
