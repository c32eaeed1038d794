"""The monitor that users hold."""

import os
from collections.abc import Mapping
from typing import Any

import torch

from torch_cutoff._certificate.certificate import Certificate
from torch_cutoff._certificate.statement import as_paragraphs
from torch_cutoff._evaluation.counts import read_outcomes
from torch_cutoff._input.arrays import Values, read_share, require_same_order
from torch_cutoff._input.labels import read_unknown
from torch_cutoff._monitor import file, text
from torch_cutoff._monitor.promise import WITHOUT_LABELS, make_watches, read_promise
from torch_cutoff._monitor.rates import on_host, stakes_and_errors
from torch_cutoff._monitor.reading import number_groups, read_columns, read_labels, with_new_groups
from torch_cutoff._rules.class_rule import ClassDecision
from torch_cutoff._rules.decisions import AnyDecision, as_decision
from torch_cutoff._runtime.notices import warn_of_unused

NEEDS_LABELS = (
    "This monitor needs labels. To watch without them, build it from a new certificate that has "
    "a confidence and no prevalence, since only that one knows how many rows are normally unsure."
)
NEEDS_NO_LABELS = "Coverage is watched on all rows, and needs no labels: call update(decision)."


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
        self._state = file.State(confidence, promise)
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
        if correct is not None:
            self._require_answers(decision, labels)
            labels = correct
        require_same_order(labels=labels, weight=weight, groups=groups)
        has_labels = labels is not None
        if has_labels:
            truth, unknown = read_labels(labels, state.promise)
        else:
            truth, unknown = torch.zeros_like(decision.accepted, dtype=torch.long), None
        outcomes = read_outcomes(decision, truth, weight, unknown)
        columns = read_columns(outcomes, isinstance(decision, ClassDecision), state.promise.columns)
        promise = state.promise._replace(columns=columns)
        watches = state.watches or make_watches(promise, columns, 1 - state.confidence)
        concerned = [watch for watch in watches if (watch.name not in WITHOUT_LABELS) == has_labels]
        if not concerned:
            raise ValueError(NEEDS_NO_LABELS if has_labels else NEEDS_LABELS)
        seen, stream = on_host(outcomes), "with labels" if has_labels else "without labels"
        codes = number_groups(groups, decision, seen.score.shape[1], promise)
        recent = with_new_groups(state.recent_groups.get(stream, []), groups)

        for watch in concerned:
            watch.observe(*stakes_and_errors(watch, seen, codes, promise))
        state.promise = promise._replace(has_groups=promise.has_groups or codes is not None)
        state.watches, state.recent_groups[stream] = watches, recent

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that it has seen as JSON. If that fails, any older file stays whole.

        Args:
            path: The file. In an existing folder, it is ``monitor.json``.
        """
        file.save(path, self._state)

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
        monitor._state = file.load(path)
        return monitor

    def __repr__(self) -> str:
        return f"Monitor({self._state.promise.shares}, alarm={self.alarm})"

    def __str__(self) -> str:
        state = self._state
        return as_paragraphs(text.sentences(state.watches, state.promise, 1 - state.confidence))

    def _require_answers(self, decision: AnyDecision, labels: Values | None) -> None:
        if labels is not None:
            raise TypeError("Pass either labels, or for generated answers correct=, but not both.")
        has_lower_side = isinstance(decision, ClassDecision) or decision.band.lower.isfinite().any()
        if has_lower_side or self._state.promise.answers is False:
            raise ValueError(
                "correct= is for the decisions of a certificate that was made with correct=. "
                "Pass these rows' labels."
            )
