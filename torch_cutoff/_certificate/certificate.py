"""A rule, what it promises, and the evidence for that."""

import copy
import os
from typing import Any, Protocol

from torch_cutoff._certificate import file, text
from torch_cutoff._certificate.contents import Contents
from torch_cutoff._certificate.deciding import decide_by_band, decide_by_rule
from torch_cutoff._certificate.function import describe, probes_differ
from torch_cutoff._certificate.record import Record
from torch_cutoff._input.arrays import Values
from torch_cutoff._input.columns import Names
from torch_cutoff._rules.band import Band, Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule
from torch_cutoff._rules.confidence import RankBy

NO_FUNCTION = "Load it with that function: Certificate.load(path, rank_by=function)."


class Model(Protocol):
    def _find_change(self, record: Record) -> str | None: ...

    def _certified(self, record: Record) -> Contents: ...


class Certificate:
    """A rule for abstaining, what it promises, and the evidence. Print it for an auditor.

    Get one from ``certify``, ``Certificate.load``, ``model.certificate`` or a fitted
    ``CutoffClassifier``'s ``certificate_``.

    Attributes:
        target: The keywords that were given. Of ``groups``, it holds how many there were.
        rows: How many rows calibrated the rule.
        groups: How many independent groups they formed, or None if each row stood alone.

    Examples:
        >>> from torch_cutoff import certify
        >>> certificate = certify(range(100), correct=[n > 20 for n in range(100)], risk=0.05)
        >>> certificate
        Certificate(target={'risk': 0.05, 'confidence': 0.95}, rows=100)
        >>> certificate.valid
        True
    """

    _contents: Contents | None = None  # a model's are fetched once it is found unchanged

    def __init__(self, record: Record, source: Contents | Model) -> None:
        self._record = record
        self._model = None if isinstance(source, Contents) else source
        if isinstance(source, Contents):
            self._contents = source
        self.target: dict[str, Any] = copy.deepcopy(record.get("target", {}))
        self.rows: int = record.get("rows", 0)
        self.groups: int | None = record.get("groups")

    @property
    def valid(self) -> bool:
        """Whether it can be relied on, as far as it can tell.

        A model's certificate reads all the model's weights and settings, to see whether they are
        those that were calibrated. Any other cannot see the scorer, and is valid unless it was
        loaded without the function that its rule needs.
        """
        return self._find_fault() is None

    @property
    def rule(self) -> Band | ClassRule:
        """A copy of the bare rule, as ``calibrate`` gives it. It checks no names or scales."""
        return self._usable().copy_of_rule()

    @property
    def classes(self) -> Names:
        """The names of the classes that a decision's labels index, or of the tasks; else None."""
        return None if self._contents is None else self._contents.form.classes

    def decide(self, scores: Values, *, class_dim: int | None = None) -> Decision | ClassDecision:
        """Decide new scores, on their device.

        A data frame's columns are matched by name. Logits are refused if the certificate was made
        from probabilities, and the reverse. That check waits for the device.

        Args:
            scores: Of the same kind as those that were certified.
            class_dim: Where dense logits hold their classes; by default as when certified.

        Returns:
            A ``ClassDecision`` for scores of classes, and otherwise a ``Decision``.
        """
        rule, form, _ = self._usable()
        class_dim = form.class_dim if class_dim is None else class_dim
        if isinstance(rule, ClassRule):
            return decide_by_rule(rule, form, scores, class_dim)
        return decide_by_band(rule, form, scores, class_dim)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON. In an existing folder, the file is ``certificate.json``.

        If that fails, any older file stays whole. A model's certificate must be valid.

        Args:
            path: The file, or a folder that exists.
        """
        if self._model is not None:
            self._contents = None  # so that the model is checked now
        file.save(path, self._record, self._fetched())

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, rank_by: RankBy | None = None) -> "Certificate":
        """Read a file that ``save`` wrote, or the one in a folder. No code in it is run.

        Args:
            path: The file, or a folder that holds ``certificate.json``.
            rank_by: Your own confidence score, if the rule was certified with one. Without it, such
                a certificate can be printed, but is not valid and cannot decide.

        Returns:
            The ``Certificate``.

        Raises:
            ValueError: If the file is damaged, was edited, or has a newer format.
        """
        record, contents = file.load(path)
        return cls(record, contents if rank_by is None else _with_function(contents, rank_by))

    def __repr__(self) -> str:
        return f"Certificate(target={self.target}, rows={self.rows})"

    def __str__(self) -> str:
        if "target" not in self._record:
            return "NOT VALID: the record was altered, as by averaging models. Calibrate again."
        fault = self._find_fault()
        if self._model is None:
            contents = self._contents
            status = "Valid for scores from the same scorer, which this certificate cannot see."
        else:
            contents = None if fault else self._model._certified(self._record)
            status = (
                f"Valid: the scorer and the band are those that were calibrated ({self._mark})."
            )
        sentences = [
            *text.sentences(self._record, contents),
            f"NOT VALID: {fault}" if fault else status,
        ]
        return text.as_paragraphs(sentences)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases kept a method of the model.
        if method := state.pop("_fingerprint", None) or state.pop("_find_change", None):
            state["_model"] = method.__self__
        vars(self).update(state)

    @property
    def _mark(self) -> str:
        return f"fingerprint {self._record.get('fingerprint', 'lost')[:16]}"

    def _find_fault(self) -> str | None:
        if self._model is not None:
            change = self._model._find_change(self._record)
            remedy = "Undo that, or calibrate again."
            return change and f"{change} has changed since ({self._mark}). {remedy}"
        if name := self._fetched().missing_function:
            return f"its rule ranks by your own function {name}. {NO_FUNCTION}"
        return None

    def _fetched(self) -> Contents:
        if self._contents is None:
            assert self._model is not None
            if fault := self._find_fault():
                raise ValueError(f"This certificate is not valid: {fault}")
            self._contents = self._model._certified(self._record)
        return self._contents

    def _usable(self) -> Contents:
        contents = self._fetched()
        if contents.missing_function:
            raise ValueError(f"This certificate is not valid: {self._find_fault()}")
        return contents


def _with_function(contents: Contents, rank_by: RankBy) -> Contents:
    rule, _, function = contents
    if function is None or contents.uses_features or not isinstance(rule, ClassRule):
        raise ValueError("This certificate's rule uses no function of yours. Leave out rank_by.")
    if not callable(rank_by):
        raise TypeError(f"rank_by must be your function {function['name']}, got {rank_by!r}.")
    if probes_differ(function["probe"], describe(rank_by, rule.edge)["probe"]):
        raise ValueError(
            f"rank_by answers differently from the function {function['name']} that was "
            "certified. Pass that one, or certify again."
        )
    return contents._replace(rule=rule._replace(rank_by=rank_by))
