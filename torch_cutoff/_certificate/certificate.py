"""A rule, what it promises, and the evidence for that."""

import copy
import os
from typing import Any

from torch_cutoff._certificate.certificate_file import (
    as_document,
    load_certificate,
    save_certificate,
)
from torch_cutoff._certificate.decide import decide_scores
from torch_cutoff._certificate.fingerprint import (
    Model,
    describe_function,
    find_change,
    probes_differ,
)
from torch_cutoff._certificate.score_format import (
    Contents,
    Form,
    as_logarithms,
    check_scale,
    contents_of,
    read_form,
    read_scores,
)
from torch_cutoff._certificate.statement import as_paragraphs, statement
from torch_cutoff._input.arrays import Values, note_order, require_same_order
from torch_cutoff._input.columns import Names
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.scales import Scale
from torch_cutoff._rules.band import Band, Decision, read_band
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule
from torch_cutoff._rules.confidence import RankBy
from torch_cutoff._rules.decisions import note_naming
from torch_cutoff._rules.edge_table import EdgeTable
from torch_cutoff._rules.record import Record, read_record
from torch_cutoff._runtime.notices import warn

NO_FUNCTION = "Load it with that function: Certificate.load(path, rank_by=function)."
NO_SINGLE_RULE = (
    "This certificate has a rule for each subgroup. They are in certificate.subgroups, and "
    "certificate.decide(scores, by=...) gives each row its own."
)
NEEDS_BY = "The certificate has a rule for each subgroup, so it must be told each row's. Pass by=."
NO_SUBGROUPS = (
    "The certificate's promise is about all rows together, so it takes no by=. For a promise in "
    "each subgroup, certify with by=. To see how each one fares, call summarize with by=."
)


class Certificate:
    """A rule for abstaining, what it promises, and the evidence. Print it for an auditor.

    Get one from ``certify``, ``Certificate.load``, ``model.certificate`` or a fitted
    ``CutoffClassifier``'s ``certificate_``. It never changes, and it equals its own saved copy.

    Examples:
        >>> from torch_cutoff import certify
        >>> certificate = certify(range(100), correct=[n > 20 for n in range(100)], risk=0.05)
        >>> certificate
        Certificate(target={'risk': 0.05, 'confidence': 0.95}, rows=100)
        >>> certificate.valid
        True
    """

    _warnings: frozenset[str] = frozenset()  # those that it has given

    def __init__(self, record: Record, contents: Contents) -> None:
        self._record, self._view, self._contents = record.fields, record, contents

    @property
    def target(self) -> dict[str, Any]:
        """The keywords that were given. Of ``groups``, it holds how many there were."""
        return copy.deepcopy(dict(self._view.target))

    @property
    def rows(self) -> int:
        """How many rows calibrated the rule."""
        return self._view.rows

    @property
    def groups(self) -> int | None:
        """How many independent groups they formed, or None if each row stood alone."""
        return self._view.groups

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
        if self._view.subgroups:
            raise ValueError(NO_SINGLE_RULE)
        return common_rule(self)

    @property
    def subgroups(self) -> dict[Any, Band | ClassRule | None] | None:
        """With ``by``, each subgroup's bare rule, or None for one that could not be certified."""
        table, subgroups = self._view.table, self._view.subgroups
        if table is None:
            return None
        common = common_rule(self)
        return {
            subgroup.name: table.rule_in(line, common) if subgroup.is_certified else None
            for line, subgroup in enumerate(subgroups)
        }

    @property
    def classes(self) -> Names:
        """The names of the classes that a decision's labels index, or of the tasks; else None."""
        return self._form().classes

    @property
    def scale(self) -> Scale:
        """What it decides: ``"logits"``, ``"probabilities"``, or ``"scores"`` of any other kind."""
        return self._form().scale

    def decide(
        self, scores: Values, *, class_dim: int | None = None, by: Any = None
    ) -> Decision | ClassDecision:
        """Decide new scores, on their device.

        A data frame's columns are matched by name. Scores that cannot be on the certified scale
        are refused, and those that may not be get one warning. That test waits for the device.

        Args:
            scores: Of the same kind as those that were certified.
            class_dim: Where dense logits hold their classes; by default as when certified.
            by: If it was certified with ``by``, each row's subgroup, or one name for all the rows.
                A subgroup that was never seen abstains, with a warning.

        Returns:
            A ``ClassDecision`` for scores of classes, and otherwise a ``Decision``.
        """
        contents, table = self._usable(), table_for(self, by)
        require_same_order(scores=scores, by=by)
        values, dim = read_scores(contents, scores, class_dim, table is not None)
        warning = check_scale(contents, self.rows, values, dim)
        rule = contents.rule
        if isinstance(rule, Band):
            rule = read_band(rule, values)
        elif contents.form.scale == "probabilities":
            values = as_logarithms(values)
        decision = decide_scores(rule, values, dim, table, by)
        if warning and warning not in self._warnings:
            self._warnings |= {warning}
            warn(warning)
        note_naming(decision, contents.naming(self._view.unknown_label))
        note_order(decision.accepted, scores)
        return decision

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON. In an existing folder, the file is ``certificate.json``.

        If that fails, any older file stays whole. A model's certificate must be valid.

        Args:
            path: The file, or a folder that exists.
        """
        save_certificate(path, self._view, self._contents)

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
        record, contents = load_certificate(path)
        contents = contents if rank_by is None else _with_function(contents, rank_by)
        kind = Certificate if cls is ModelCertificate else cls  # a file holds no model
        return kind(record, contents)

    def __repr__(self) -> str:
        return f"Certificate(target={self.target}, rows={self.rows})"

    def __str__(self) -> str:
        status = "Valid for scores from the same scorer, which this certificate cannot see."
        return _as_text(self._view, self._contents, self._find_fault(), status)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.rows, self.groups))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_view"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have one class for both kinds. The oldest hold a method of the model."""
        method = state.get("_fingerprint") or state.get("_find_change")
        model = method.__self__ if method else state.get("_model")
        dropped = ("_fingerprint", "_find_change", "_model", "target", "rows", "groups")
        vars(self).update({k: v for k, v in state.items() if k not in dropped and v is not None})
        self._view = read_record(self._record)
        if model is not None:
            self.__class__ = ModelCertificate
            vars(self)["_model"] = model
            vars(self).pop("_contents", None)

    def _form(self) -> Form:
        return self._contents.form

    def _identity(self) -> tuple[Any, ...]:
        return as_document(self._view, self._contents), self._find_fault()

    def _find_fault(self) -> str | None:
        name = self._contents.missing_function
        return name and f'it was loaded without the function "{name}", by which its rule ranks.'

    def _usable(self) -> Contents:
        contents = self._contents
        if contents.missing_function:
            raise ValueError(f"This certificate is not valid: {self._find_fault()} {NO_FUNCTION}")
        return contents


class ModelCertificate(Certificate):
    """A model's certificate, which also tells by a fingerprint whether the model has changed.

    The model holds the rule. Every use of it first checks that the model is unchanged.
    """

    def __init__(self, record: Record, model: Model) -> None:
        self._record, self._view, self._model = record.fields, record, model

    def __str__(self) -> str:
        if not self._view.target:
            return "NOT VALID: the record was altered, as by averaging models. Calibrate again."
        fault = self._find_fault()
        status = f"Valid: the scorer and the band are those that were calibrated ({self._mark})."
        return _as_text(self._view, None if fault else self._read_contents(), fault, status)

    @property
    def _contents(self) -> Contents:  # type: ignore[override]
        if fault := self._find_fault():
            raise ValueError(f"This certificate is not valid: {fault}")
        return self._read_contents()

    @property
    def _mark(self) -> str:
        return f"fingerprint {(self._view.fingerprint or 'lost')[:16]}"

    def _identity(self) -> tuple[Any, ...]:
        return self._record, id(self._model)

    def _find_fault(self) -> str | None:
        change = find_change(self._model, self._view)
        remedy = "Undo that, or calibrate again."
        return change and f"{change} has changed since ({self._mark}). {remedy}"

    def _form(self) -> Form:
        form = read_form(self._view.form)
        return form._replace(layout="model", class_dim=self._model.class_dim)

    def _read_contents(self) -> Contents:
        return contents_of(self._model.cutoff.band, self._form())


def parts_of(certificate: Certificate) -> tuple[Record, Contents]:
    """For the monitor and the adapters. It refuses the certificate of a model that has changed."""
    return certificate._view, certificate._contents


def common_rule(certificate: Certificate) -> Band | ClassRule:
    """A copy of its rule. With subgroups, that abstains, and tells only what kind of rule it is."""
    return certificate._usable().copy_of_rule()


def table_for(certificate: Certificate, by: Any) -> EdgeTable | None:
    """That of its subgroups, if it has any. ``by`` must be given then, and only then."""
    table = certificate._view.table
    if (by is None) != (table is None):
        raise ValueError(NO_SUBGROUPS if table is None else NEEDS_BY)
    return table


def subgroup_names(certificate: Certificate) -> list[Any]:
    return [subgroup.name for subgroup in certificate._view.subgroups]


def model_of(certificate: Certificate) -> Model | None:
    return certificate._model if isinstance(certificate, ModelCertificate) else None


def detached(certificate: Certificate) -> Certificate:
    """A copy that holds no model, as if it had been saved now and loaded again."""
    return Certificate(*parts_of(certificate))


def naming_of(certificate: Certificate) -> Naming:
    """What its labels meant."""
    record, contents = parts_of(certificate)
    return contents.naming(record.unknown_label)


def _as_text(record: Record, contents: Contents | None, fault: str | None, status: str) -> str:
    verdict = as_paragraphs([f"NOT VALID: {fault}" if fault else status])
    return "\n".join([*statement(record, contents), verdict])


def _with_function(contents: Contents, rank_by: RankBy) -> Contents:
    rule, _, function = contents
    if function is None or contents.uses_features or not isinstance(rule, ClassRule):
        raise ValueError("This certificate's rule uses no function of yours. Leave out rank_by.")
    if not callable(rank_by):
        raise TypeError(f"rank_by must be your function {function['name']}, got {rank_by!r}.")
    if probes_differ(function["probe"], describe_function(rank_by, rule.edge)["probe"]):
        raise ValueError(
            f"rank_by answers differently from the function {function['name']} that was "
            "certified. Pass that one, or certify again."
        )
    return contents._replace(rule=rule._replace(rank_by=rank_by))
