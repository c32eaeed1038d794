"""Strict, readable JSON files that name their format, carry a checksum and are replaced whole."""

import hashlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any, NamedTuple

Document = dict[str, Any]


class Format(NamedTuple):
    name: str
    version: int
    file_name: str  # for a path that is a folder

    def save(self, path: str | os.PathLike[str], parts: Document) -> None:
        document = {"format": self.name, "version": self.version, **parts}
        text = _as_text(document | {"checksum": _checksum(document)})
        _replace(self._file(path).resolve(), f"{text}\n".encode())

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


def _replace(file: Path, content: bytes) -> None:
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
