"""The JSON files that the library writes: how they are replaced whole, and what is refused."""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

Document = dict[str, Any]
Loaded = TypeVar("Loaded")

# In bytes. Parsing takes many times a file's size in memory, so a larger file must be ours.
FOREIGN_LIMIT, LIMIT = 4 << 20, 2 << 30
MALFORMED = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


class Format(NamedTuple):
    """Strict JSON files that name their format, carry a checksum and are replaced whole."""

    name: str
    version: int
    file_name: str  # for a path that is a folder

    def save(self, path: str | os.PathLike[str], parts: Document) -> None:
        document = {"format": self.name, "version": self.version, **parts}
        text = _as_text(document | {"checksum": _checksum(document)})
        # A name from a folder that is not UTF-8 becomes an escape, which JSON reads back.
        content, file = f"{text}\n".encode(errors="backslashreplace"), self._file(path)
        if len(content) > LIMIT:
            raise ValueError(f"Cannot write {file}: it would pass the limit of {LIMIT >> 30} GB.")
        try:
            if _ends_as_folder(path) and file.parent.parent.is_dir():
                file.parent.mkdir(exist_ok=True)
            _swap_in(file.resolve(), content)
        except OSError as error:  # which may name a draft, or where a link leads
            named = type(error)(f"Cannot write {file}: {error.strerror or error}.")
            named.errno = error.errno
            raise named from None

    def load(self, path: str | os.PathLike[str], read: Callable[[Document], Loaded]) -> Loaded:
        """What ``read`` makes of the parts that were saved."""
        file = self._file(path)
        try:
            document = self._parse(file)
            checksum = document.pop("checksum", None)
            is_intact = checksum == _checksum(document)
        except (RecursionError, ValueError) as error:
            raise ValueError(f"{file} is damaged, or is no {self.name}: {error}.") from None
        name, version = document.pop("format", None), document.pop("version", None)
        if name != self.name or type(version) is not int or version < 1:
            raise ValueError(f'{file} is no {self.name}: it lacks that "format", or a "version".')
        if version > self.version:
            raise ValueError(
                f"{file} has format version {version}, and this torch_cutoff reads version "
                f"{self.version}. Upgrade torch_cutoff."
            )
        if not is_intact:
            raise ValueError(
                f"{file} was edited or damaged: its checksum does not match. Restore the original."
            )
        try:
            return read(document)
        except MALFORMED as error:
            raise ValueError(
                f"{file} has a true checksum, but is no {self.name.split()[-1]} that this library "
                f"wrote: {error}. Restore the original."
            ) from error

    def _file(self, path: str | os.PathLike[str]) -> Path:
        is_folder = Path(path).is_dir() or _ends_as_folder(path)
        return Path(path, self.file_name) if is_folder else Path(path)

    def _parse(self, file: Path) -> Document:
        with file.open("rb") as stream:
            start, size = stream.read(256), os.fstat(stream.fileno()).st_size
            # Looking first spares reading gigabytes of weights that were passed by mistake.
            if not start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
                raise ValueError("it does not begin as a JSON object does")
            if size > LIMIT:
                raise ValueError(f"it is larger than the limit of {LIMIT >> 30} GB")
            if size > FOREIGN_LIMIT and not self._is_named_in(file, json.detect_encoding(start)):
                raise ValueError(
                    f"it is larger than {FOREIGN_LIMIT >> 20} MB, the limit for a file that does "
                    "not name that format"
                )
            content = start + stream.read()
        return json.loads(content, parse_constant=_refuse_constant, object_pairs_hook=_unique)

    def _is_named_in(self, file: Path, encoding: str) -> bool:
        name, text = f'"{self.name}"', ""
        with file.open(encoding=encoding, errors="replace") as stream:
            while name not in text and (piece := stream.read(1 << 20)):
                text = text[-len(name) :] + piece
        return name in text


def _ends_as_folder(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).endswith(("/", os.sep))


def _checksum(document: Document) -> str:
    """Of the values, so that spacing, line endings and the order of keys play no part."""
    canonical = json.dumps(document, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _refuse_constant(name: str) -> None:
    raise ValueError(f"JSON has no {name}")


def _unique(pairs: list[tuple[str, Any]]) -> Document:
    document = dict(pairs)
    if len(document) < len(pairs):
        raise ValueError("a key occurs twice")
    return document


def _as_text(value: Any, indent: str = "") -> str:
    """Indented JSON, in which a list of numbers stays on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = value.items()
        lines = [f"{inner}{json.dumps(key)}: {_as_text(item, inner)}" for key, item in items]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple) and any(map(_needs_own_line, value)):
        return "[\n" + ",\n".join(inner + _as_text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False, ensure_ascii=False)


def _needs_own_line(item: Any) -> bool:
    return isinstance(item, dict | list | tuple) or (isinstance(item, str) and " " in item)


def _swap_in(file: Path, content: bytes) -> None:
    if not file.parent.is_dir():
        raise FileNotFoundError("its folder does not exist. Create it first")
    require_writable(file)
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        _write(draft, "xb", content)
        if file.exists() and not copy_rights(file, draft):
            _overwrite(file, content)
        else:
            os.replace(draft, file)
    finally:
        draft.unlink(missing_ok=True)


def require_writable(file: Path) -> None:
    """A swap needs only the right to write to the folder, so it would replace any file there."""
    if file.exists() and not (file.stat().st_mode & 0o222 and os.access(file, os.W_OK)):
        raise PermissionError(errno.EACCES, "it is read-only", str(file))


def copy_rights(file: Path, draft: Path) -> bool:
    """Whether the draft could be given the file's owner and group. It also gets its mode."""
    old, new = file.stat(), draft.stat()
    try:
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
    except PermissionError:
        return False
    shutil.copymode(file, draft)
    return True


def _overwrite(file: Path, content: bytes) -> None:
    """In place, which is the only way to keep another owner. A failure puts the old text back."""
    old = file.read_bytes()
    try:
        _write(file, "r+b", content)
    except BaseException:
        _write(file, "r+b", old)
        raise


def _write(file: Path, mode: str, content: bytes) -> None:
    with file.open(mode) as stream:
        stream.write(content)
        stream.truncate()
        stream.flush()
        os.fsync(stream.fileno())
