"""A certificate as a JSON file, in format version 1, or with subgroups 2. See docs/formats.md."""

import math
import os
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import DIGITS
from torch_cutoff._certificate.fingerprint import PROBE_SCALES
from torch_cutoff._certificate.json_file import Document, Format
from torch_cutoff._certificate.schema import (
    Check,
    either,
    in_turn,
    is_any,
    is_bool,
    is_name,
    is_text,
    is_unsure,
    many,
    names,
    number,
    one_of,
    or_null,
    require_fields,
    whole,
)
from torch_cutoff._certificate.score_format import (
    USES_FEATURES,
    Contents,
    Form,
    Layout,
    read_form,
    with_features,
)
from torch_cutoff._certificate.statement import statement
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.scales import Scale, settle_scale
from torch_cutoff._input.targets import NAMES, read_target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, count_columns, read_rule
from torch_cutoff._rules.edge_table import abstaining_rule, write_edges, write_line
from torch_cutoff._rules.record import BY_CLASS, OUTCOMES, Record, read_record

PARTS = {"statement", "target", "scores", "rule", "evidence"}
DTYPES = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}
INFINITIES = {"inf": math.inf, "-inf": -math.inf}  # which JSON lacks
IS_EDGE = either(number(), one_of(*INFINITIES))
OF_A_MODEL = {"settings", "probe", "caches", "named_groups", "form"}  # no use without the model
UNORDERED = "each lower edge needs an upper one that is not below it"

CERTIFICATE_FILE = Format("torch_cutoff certificate", version=2, file_name="certificate.json")


def as_document(record: Record, contents: Contents) -> Document:
    apart = {"target", "subgroups", *OF_A_MODEL}
    evidence = {key: value for key, value in record.fields.items() if key not in apart}
    return {
        "statement": statement(record, contents),
        "target": record.target,
        "scores": contents.form._asdict(),
        "rule": _write_rule(contents),
        "evidence": evidence,
        **({"subgroups": record.fields["subgroups"]} if record.subgroups else {}),
    }


def save_certificate(path: str | os.PathLike[str], record: Record, contents: Contents) -> None:
    """In the oldest version that can hold it, so that users' own readers go on working."""
    version = 2 if record.subgroups else 1
    CERTIFICATE_FILE._replace(version=version).save(path, as_document(record, contents))


def load_certificate(path: str | os.PathLike[str]) -> tuple[Record, Contents]:
    return CERTIFICATE_FILE.load(path, _read)


def _write_rule(contents: Contents) -> dict[str, Any]:
    rule = contents.rule
    dtype = str(rule[0].dtype).removeprefix("torch.")
    if isinstance(rule, Band):
        return {"dtype": dtype, "lower": write_edges(rule.lower), "upper": write_edges(rule.upper)}
    weights = None if rule.weights is None else rule.weights.tolist()
    edge = write_edges(rule.edge)
    return {"dtype": dtype, "edge": edge, "weights": weights, "function": contents.function}


def _read(document: Document) -> tuple[Record, Contents]:
    if document.keys() - {"subgroups"} != PARTS:
        raise ValueError(f"its parts must be {sorted(PARTS)}")
    rule, function = _read_rule(document["rule"]), document["rule"].get("function")
    columns, has_classes = count_columns(rule), isinstance(rule, ClassRule)
    contents = Contents(rule, _read_form(document["scores"], columns, has_classes), function)
    if contents.uses_features:
        contents = with_features(rule[0], contents.form)
    _check_evidence(document["evidence"], columns, has_classes)
    fields = {**document["evidence"], "target": document["target"]}
    if "subgroups" in document:
        _check_subgroups(document["subgroups"], contents.rule)
        fields["subgroups"] = document["subgroups"]
    record = read_record(fields)
    if record.table is not None and torch.gt(*record.table.edges).any():
        raise ValueError(UNORDERED)
    if unknown := contents.naming(record.unknown_label).unknown():
        unknown.require_apart_from(max(columns, 2))
    _check_target(record.target, contents, unknown)
    statement(record, contents)  # which reads the fields together
    return record, contents


def _check_target(fields: Any, contents: Contents, unknown: Unknown | None) -> None:
    checks = dict.fromkeys(NAMES, either(number(), many(number())))
    require_fields(fields, {}, checks | {"gamma": is_any, "costs": is_any, "groups": whole()})
    given = {name: value for name, value in fields.items() if name != "groups"}
    if "gamma" in given:  # which may be a list, and promises nothing
        given["gamma"] = float(np.min(given["gamma"]))
    target, columns = read_target(given), count_columns(contents.rule)
    if isinstance(contents.rule, ClassRule):
        target.for_classes(columns, None, unknown)
    elif not (contents.form.answers and target.costs):
        target.for_tasks(columns)


def _check_evidence(fields: Any, columns: int, has_classes: bool) -> None:
    by_class = many(whole() if has_classes else many(whole(), 2), columns)
    optional = {
        **_checks_of_counts(columns, has_classes),
        **dict.fromkeys(BY_CLASS if has_classes else (), by_class),
        "masked": whole(),
        "weighted": is_bool,
        "is_given": is_bool,
        "digits": one_of(*DIGITS),
        "pool": _is_pool,
        "unknown_label": is_name,
        "seed": whole(0, math.inf),
        "fingerprint": is_text,
        "weights": is_text,
        "autocast": one_of(*DTYPES),
    }
    required = {"rows": whole(1), "classes": by_class, "constrained": is_bool}
    require_fields(fields, required, optional)


def _is_pool(fields: Any) -> bool:
    checks = {"rows": whole(1), "decided": whole(), "budget": whole(1), "first_cut": number(0, 1)}
    require_fields(fields, checks)
    return fields["decided"] <= fields["rows"]


def _checks_of_counts(columns: int, has_classes: bool) -> dict[str, Check]:
    """Of the fields that the evidence shares with each subgroup."""
    count = whole() if has_classes else many(whole(), columns)
    return {
        **dict.fromkeys(OUTCOMES, count),
        "groups": or_null(whole()),
        "abstaining": many(whole(0, columns - 1)),
        "least_precise": in_turn(whole(0, columns - 1), whole(1), whole()),
        "unsure": many(is_unsure, 1 if has_classes else columns),
    }


def _check_subgroups(subgroups: Any, common: Band | ClassRule) -> None:
    columns, has_classes = count_columns(common), isinstance(common, ClassRule)
    counts = _checks_of_counts(columns, has_classes)
    required = {"name": is_name, "rule": is_any, "rows": whole(1)}
    required |= {key: counts[key] for key in ("decided", "errors")}
    if has_classes:
        edges = {"edge": either(IS_EDGE, many(IS_EDGE, columns))}
    else:
        required["classes"] = many(many(whole(), 2), columns)
        edges = dict.fromkeys(Band._fields, IS_EDGE if columns == 1 else many(IS_EDGE, columns))
    for subgroup in subgroups:
        require_fields(subgroup, required, counts)
        if subgroup["rule"] is not None:
            require_fields(subgroup["rule"], edges)
    if len({subgroup["name"] for subgroup in subgroups}) != len(subgroups):
        raise ValueError("its subgroups need distinct names")
    always_abstains = write_line(common) == write_line(abstaining_rule(common))
    if not (always_abstains and any(subgroup["rule"] for subgroup in subgroups)):
        raise ValueError("some subgroup needs a rule, and the common rule must abstain")


def _read_form(fields: Any, columns: int, has_classes: bool) -> Form:
    required = {
        "scale": one_of(*get_args(Scale)),
        "unit_share": or_null(number(0, 1)),
        "layout": one_of(*get_args(Layout)),
        "class_dim": or_null(either(whole(-64, -1), whole(1, 64))),
        "classes": names(max(columns, 2)),
        "columns": names(columns),
        "answers": is_bool if columns == 1 else one_of(False),
    }
    optional = {
        "codes": names(columns if has_classes else 2, or_null(is_name)),
        "label_columns": names(columns),
        "is_told": is_bool,
        "survey": or_null(_is_survey),
    }
    require_fields(fields, required, optional)
    form = read_form(fields)
    if form.survey is not None:
        settle_scale(form.scale, form.survey, has_classes)  # which checks that they agree
    return form


def _is_survey(value: Any) -> bool:
    parts = whole(), number(most=0), number(0), number(0), many(whole(), 3), is_text
    if not in_turn(*parts)(value):
        return False
    rows, *_, lookalikes, _ = value
    return max(lookalikes) <= rows


def _check_rule(fields: Any) -> None:
    def are_edges(values: Any) -> bool:
        return many(IS_EDGE)(values) and len(values) > 1

    if "edge" not in fields:
        edges = either(IS_EDGE, are_edges)
        return require_fields(fields, {"dtype": one_of(*DTYPES), "lower": edges, "upper": edges})
    weights = or_null(many(many(number(-1e38, 1e38))))
    required = {"dtype": one_of(*DTYPES), "edge": are_edges, "weights": weights, "function": is_any}
    require_fields(fields, required)
    if fields["function"] not in (None, USES_FEATURES):
        probe = or_null(many(number(), len(PROBE_SCALES)))
        require_fields(fields["function"], {"name": is_text, "probe": probe})
        if not fields["function"]["name"] or fields["weights"] is not None:
            raise ValueError("a function needs a name, and no weights")


def _read_rule(fields: dict[str, Any]) -> Band | ClassRule:
    _check_rule(fields)

    def edges(name: str) -> Tensor:
        numbers = fields[name]
        if isinstance(numbers, list):
            numbers = [INFINITIES.get(number, number) for number in numbers]
        else:
            numbers = INFINITIES.get(numbers, numbers)
        return torch.tensor(numbers, dtype=DTYPES[fields["dtype"]], device="cpu")

    if "edge" in fields:
        weights = fields["weights"]
        if weights is not None:
            weights = torch.tensor(weights, dtype=torch.float32, device="cpu")
        return read_rule(ClassRule(edges("edge"), weights))
    lower, upper = edges("lower"), edges("upper")
    if lower.shape != upper.shape or (lower > upper).any():
        raise ValueError(UNORDERED)
    return Band(lower, upper)
