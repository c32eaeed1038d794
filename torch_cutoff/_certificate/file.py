"""A certificate as a JSON file, in format version 1. docs/certificates.md describes it."""

import math
import os
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor

from torch_cutoff._certificate import text
from torch_cutoff._certificate.contents import Contents, with_features
from torch_cutoff._certificate.form import Form, Layout, Scale
from torch_cutoff._certificate.record import Record
from torch_cutoff._input.targets import read_target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, read_rule
from torch_cutoff._storage.documents import Format

FORMAT = Format("torch_cutoff certificate", version=1, file_name="certificate.json")
PARTS = {"statement", "target", "scores", "rule", "evidence"}
DTYPES = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}
INFINITIES = {"inf": math.inf, "-inf": -math.inf}  # which JSON lacks
OF_A_MODEL = {"settings", "probe", "caches", "named_groups", "form"}  # no use without the model


def save(path: str | os.PathLike[str], record: Record, contents: Contents) -> None:
    evidence = {key: value for key, value in record.items() if key not in {"target", *OF_A_MODEL}}
    document = {
        "statement": text.sentences(record, contents),
        "target": record["target"],
        "scores": contents.form._asdict(),
        "rule": _write_rule(contents),
        "evidence": evidence,
    }
    FORMAT.save(path, document)


def load(path: str | os.PathLike[str]) -> tuple[Record, Contents]:
    document = FORMAT.load(path)
    try:
        return _read(document)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{Path(path)} has a true checksum, but is no certificate that this library wrote "
            f"({type(error).__name__}: {error}). Certify again."
        ) from error


def _write_rule(contents: Contents) -> dict[str, Any]:
    rule = contents.rule
    dtype = str(rule[0].dtype).removeprefix("torch.")
    if isinstance(rule, Band):
        return {"dtype": dtype, "lower": _write(rule.lower), "upper": _write(rule.upper)}
    weights = None if rule.weights is None else rule.weights.tolist()
    return {
        "dtype": dtype,
        "edge": _write(rule.edge),
        "weights": weights,
        "function": contents.function,
    }


def _write(edges: Tensor) -> Any:
    if edges.ndim:
        return [_write(edge) for edge in edges.cpu()]
    return str(edges.item()) if edges.isinf() else edges.item()


def _read(document: dict[str, Any]) -> tuple[Record, Contents]:
    if document.keys() != PARTS:
        raise ValueError(f"its parts must be {sorted(PARTS)}")
    target, rule = document["target"], document["rule"]
    if "gamma" not in target:  # which may be a list here, and promises nothing
        read_target({name: value for name, value in target.items() if name != "groups"})
    record = {**document["evidence"], "target": target}
    contents = Contents(_read_rule(rule), _read_form(document["scores"]), rule.get("function"))
    if contents.uses_features:
        contents = with_features(contents.rule[0], contents.form)
    text.sentences(record, contents)  # which reads every other field
    return record, contents


def _read_form(fields: dict[str, Any]) -> Form:
    names = {key: tuple(fields[key]) for key in ("classes", "columns") if fields[key] is not None}
    form = Form._make((fields | names)[key] for key in Form._fields)
    if form.scale not in get_args(Scale) or form.layout not in get_args(Layout):
        raise ValueError(f"it has the scale {form.scale!r} and the layout {form.layout!r}")
    return form


def _read_rule(fields: dict[str, Any]) -> Band | ClassRule:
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
        raise ValueError("each lower edge needs an upper one that is not below it")
    return Band(lower, upper)
