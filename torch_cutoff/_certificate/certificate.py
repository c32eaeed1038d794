"""What a model was calibrated for, and whether it is still that model."""

import textwrap
from collections.abc import Callable
from typing import Any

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


class Certificate:
    """The record of ``model.calibrate``. Print it for an auditor.

    Attributes:
        target: The keywords that were given. Of ``groups``, it holds how many there were.
        rows: How many rows calibrated the model.
        groups: How many independent groups they formed, or None if each row stood alone.
    """

    def __init__(
        self, record: dict[str, Any], find_change: Callable[[dict[str, Any]], str | None]
    ) -> None:
        self._record, self._find_change = record, find_change
        self.target: dict[str, Any] = record.get("target", {})
        self.rows: int = record.get("rows", 0)
        self.groups: int | None = record.get("groups")

    @property
    def valid(self) -> bool:
        """Whether the scorer, its settings and the band are those calibrated. It reads them all."""
        return self._find_change(self._record) is None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fingerprint" in state:  # an earlier release kept this method of the model
            state["_find_change"] = state.pop("_fingerprint")
        vars(self).update(state)

    def __repr__(self) -> str:
        return f"Certificate(target={self.target}, rows={self.rows})"

    def __str__(self) -> str:
        if "fingerprint" not in self._record:
            return "NOT VALID: the record was altered, as by averaging models. Calibrate again."
        sentences = [*self._promise(), self._sample(), self._status()]
        return "\n".join(textwrap.fill(sentence, 92) for sentence in sentences)

    def _promise(self) -> list[str]:
        target, counts = self.target, self._record["classes"]
        has_tasks = isinstance(counts[0], list)
        promises = (PROMISES if has_tasks else CLASS_PROMISES).items()
        claim = " and ".join(
            text.format(_percent(target[name])) for name, text in promises if name in target
        )
        if "costs" in target:
            claim = f"the mean cost is least, for costs {target['costs']}"
        claim = claim or f"the linear program is solved at gamma={target['gamma']}"
        if "prevalence" in target:
            whose = "are positive" if has_tasks else "are of each class in turn"
            claim += f", where {_percent(target['prevalence'])} of rows {whose}"
        if self._record["constrained"]:
            claim += ", as far as the layer's constraints allow"
        if "confidence" not in target:
            return [f"On the calibration rows, {claim}. Nothing is promised for new rows."]
        unit = "rows" if self.groups is None else "groups"
        promise = f"With {_percent(target['confidence'])} confidence, on new {unit}, {claim}."
        if has_tasks and len(counts) > 1:
            promise += " Each task has this promise on its own."
        if abstaining := self._record.get("abstaining"):
            tasks = ", ".join(map(str, abstaining))
            promise += f" Task(s) {tasks} could not be certified, and abstain on every row."
        if self.groups is not None:
            promise += " That is averaged over groups: every group counts alike, whatever its size."
        return [
            promise,
            f"This assumes that calibration {unit} and new {unit} are independent draws from one "
            f"distribution, that the calibration {unit} played no part in training or choosing the "
            "scorer or the target, and that the model runs in eval mode, at the same precision.",
        ]

    def _sample(self) -> str:
        counts = self._record["classes"]
        if isinstance(counts[0], list):
            classes = "; ".join(f"{no:,} negative and {yes:,} positive" for no, yes in counts)
        else:
            classes = f"by class, {', '.join(map(str, counts))}"
        within = "" if self.groups is None else f" in {self.groups:,} groups"
        text = f"Calibrated on {self.rows:,} rows{within}: {classes}."
        if self._record.get("weighted"):
            text += " The rows were weighted, and every share is one of their weight."
        if masked := self._record.get("masked"):
            text += f" {masked:,} more were masked, by a weight of 0 or a label of -100."
        return text

    def _status(self) -> str:
        mark = f"fingerprint {self._record['fingerprint'][:16]}"
        change = self._find_change(self._record)
        if change is None:
            return f"Valid: the scorer and the band are those that were calibrated ({mark})."
        return f"NOT VALID: {change} has changed since ({mark}). Undo that, or calibrate again."


def _percent(share: float | list[float]) -> str:
    if isinstance(share, list):
        return f"({', '.join(map(_percent, share))})"
    return f"{100 * share:.10g}%"
