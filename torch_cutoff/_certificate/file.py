"""The JSON files that the library writes, and then a certificate as one, in format version 1.

docs/formats.md describes it.
"""

import hashlib
import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor

from torch_cutoff._certificate.form import Contents, Form, Layout, read_form, with_features
from torch_cutoff._certificate.record import Record
from torch_cutoff._certificate.statement import sentences
from torch_cutoff._input.scales import Scale
from torch_cutoff._input.targets import read_target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule, read_rule

Document = dict[str, Any]

PARTS = {"statement", "target", "scores", "rule", "evidence"}
DTYPES = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}
INFINITIES = {"inf": math.inf, "-inf": -math.inf}  # which JSON lacks
OF_A_MODEL = {"settings", "probe", "caches", "named_groups", "form"}  # no use without the model


class Format(NamedTuple):
    """Strict JSON files that name their format, carry a checksum and are replaced whole."""

    name: str
    version: int
    file_name: str  # for a path that is a folder

    def save(self, path: str | os.PathLike[str], parts: Document) -> None:
        document = {"format": self.name, "version": self.version, **parts}
        text = _as_text(document | {"checksum": _checksum(document)})
        _swap_in(self._file(path).resolve(), f"{text}\n".encode())

    def load(self, path: str | os.PathLike[str]) -> Document:
        """The parts that were saved."""
        file = self._file(path)
        try:
            document = _parse(file)
        except (RecursionError, ValueError) as error:
            raise ValueError(f"{file} is damaged, or is no {self.name}: {error}.") from None
        version = document.get("version")
        if document.get("format") != self.name or type(version) is not int or version < 1:
            raise ValueError(f'{file} is no {self.name}: it lacks that "format", or a "version".')
        if version > self.version:
            raise ValueError(
                f"{file} has format version {version}, and this torch_cutoff reads version "
                f"{self.version}. Upgrade torch_cutoff."
            )
        if document.pop("checksum", None) != _checksum(document):
            raise ValueError(
                f"{file} was edited or damaged: its checksum does not match. Restore the original."
            )
        return {key: part for key, part in document.items() if key not in ("format", "version")}

    def _file(self, path: str | os.PathLike[str]) -> Path:
        return Path(path, self.file_name) if Path(path).is_dir() else Path(path)


def _checksum(document: Document) -> str:
    """Of the values, so that spacing, line endings and the order of keys play no part."""
    canonical = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def _parse(file: Path) -> Document:
    def refuse_constant(name: str) -> None:
        raise ValueError(f"JSON has no {name}")

    def unique(pairs: list[tuple[str, Any]]) -> Document:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a key occurs twice")
        return dict(pairs)

    with file.open("rb") as stream:
        start = stream.read(256)
        # Looking first spares reading gigabytes of weights that were passed by mistake.
        if not start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
            raise ValueError("it does not begin as a JSON object does")
        content = start + stream.read()
    return json.loads(content, parse_constant=refuse_constant, object_pairs_hook=unique)


def _as_text(value: Any, indent: str = "") -> str:
    """Indented JSON, in which a list of numbers stays on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [
            f"{inner}{json.dumps(key)}: {_as_text(item, inner)}" for key, item in value.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and any(map(_needs_own_line, value)):
        return "[\n" + ",\n".join(inner + _as_text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False, ensure_ascii=False)


def _needs_own_line(item: Any) -> bool:
    return isinstance(item, dict | list | tuple) or (isinstance(item, str) and " " in item)


def _swap_in(file: Path, content: bytes) -> None:
    if not file.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {file}: its folder does not exist. Create it first.")
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if file.exists():
            shutil.copymode(file, draft)
        os.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


CERTIFICATE_FILE = Format("torch_cutoff certificate", version=1, file_name="certificate.json")


def as_document(record: Record, contents: Contents) -> Document:
    evidence = {key: value for key, value in record.items() if key not in {"target", *OF_A_MODEL}}
    return {
        "statement": sentences(record, contents),
        "target": record["target"],
        "scores": contents.form._asdict(),
        "rule": _write_rule(contents),
        "evidence": evidence,
    }


def load_certificate(path: str | os.PathLike[str]) -> tuple[Record, Contents]:
    document = CERTIFICATE_FILE.load(path)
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
    sentences(record, contents)  # which reads every other field
    return record, contents


def _read_form(fields: dict[str, Any]) -> Form:
    form = read_form(fields)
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
