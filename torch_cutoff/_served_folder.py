"""The folder that a Hugging Face model is served from, and how one model replaces another in it.

It has what the model's ``save_pretrained`` writes, ``certificate.json``, and for a rule that uses
features, the layer's ``state_dict``. It may hold other files too, so it cannot be swapped whole.
Instead, the new files are written to ``DRAFT`` within it, which one step renames to ``NEXT``. That
serves until all of its files are in place, so some model is whole at every moment.
"""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_cutoff._certificate.certificate import detached, parts_of
from torch_cutoff._certificate.json_file import copy_rights, require_writable
from torch_cutoff._model.classifier import SelectiveClassifier
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.notices import warn

DRAFT, NEXT = ".cutoff-draft", ".cutoff-next"
LAYER_FILE, IMAGE_PROCESSOR_FILE = "cutoff.safetensors", "preprocessor_config.json"
PROCESSOR_FILES = (IMAGE_PROCESSOR_FILE, "processor_config.json", "tokenizer*", "vocab*", "*.model")
WEIGHTS = re.compile(r"(cutoff|model(-\d+-of-\d+)?)\.safetensors(\.index\.json)?")


def save_pretrained(
    model: SelectiveClassifier[Any, Any], folder: str | os.PathLike[str], processor: Any = None
) -> None:
    """Save a certified Hugging Face model whole, for ``SelectivePipeline.from_pretrained``.

    The folder gets the weights, the certificate, and the prototypes if the rule uses them. If the
    save fails or is killed, the folder still serves its old model or the new one. Of several
    processes, only the first writes.

    Args:
        model: A ``SelectiveClassifier`` with a valid certificate, whose scorer is the Hugging Face
            model itself.
        folder: It is created if need be.
        processor: The tokenizer or image processor, unless the folder has it already.
    """
    if not isinstance(model, SelectiveClassifier) or model.certificate is None:
        raise TypeError("Pass a SelectiveClassifier that has a certificate: call model.certify.")
    scorer: Any = model.scorer
    if not hasattr(type(scorer), "save_pretrained") or hasattr(scorer, "peft_config"):
        raise TypeError(
            f"The scorer must be a whole Hugging Face model, got {type(scorer).__name__}. Take off "
            "any wrapper, and merge any adapter with merge_and_unload(), before you certify."
        )
    certificate = detached(model.certificate)  # it must be valid before anything is written
    if not distributed.is_first_rank():
        with tempfile.TemporaryDirectory() as unused:  # it may gather shards from every rank
            return scorer.save_pretrained(unused)

    if processor is None and not has_processor(whole_model_in(folder), Path(folder)):
        warn(
            f"{folder} has no tokenizer or image processor, and cannot be served until it does. "
            "Pass yours as the third argument."
        )
    with _replacing(Path(folder)) as draft:
        scorer.save_pretrained(draft)
        if processor is not None:
            processor.save_pretrained(draft)
        if parts_of(certificate)[1].uses_features:
            from safetensors.torch import save_file  # which transformers has installed

            save_file(model.cutoff.state_dict(), draft / LAYER_FILE)
        certificate.save(draft)


def whole_model_in(folder: str | os.PathLike[str]) -> Path:
    """Where its files all lie: in the folder itself, unless a save was cut short."""
    return Path(folder, NEXT) if Path(folder, NEXT).is_dir() else Path(folder)


def has_processor(*folders: Path) -> bool:
    return any(any(folder.glob(pattern)) for folder in folders for pattern in PROCESSOR_FILES)


@contextlib.contextmanager
def _replacing(folder: Path) -> Iterator[Path]:
    """An empty folder, whose files replace those of ``folder`` if the block ends well."""
    folder.mkdir(parents=True, exist_ok=True)
    _finish_replacing(folder)
    with _empty_draft(folder) as draft:
        yield draft
        for file in _files_in(draft):
            old = folder / file.relative_to(draft)
            require_writable(old)
            with file.open("r+b") as stream:
                os.fsync(stream.fileno())
            if old.exists():
                copy_rights(old, file)
        draft.rename(folder / NEXT)
    _finish_replacing(folder)


def _finish_replacing(folder: Path) -> None:
    """Put the files of ``NEXT`` in place, if there is one. It stays whole until they all are."""
    whole = whole_model_in(folder)
    if whole == folder:
        return
    for old in folder.iterdir():
        if WEIGHTS.fullmatch(old.name) and not (whole / old.name).exists():
            old.unlink()
    with _empty_draft(folder) as draft:
        for number, file in enumerate(_files_in(whole)):
            twin, place = draft / str(number), folder / file.relative_to(whole)
            try:
                twin.hardlink_to(file)
            except OSError:  # some file systems have no links
                shutil.copy2(file, twin)
            place.parent.mkdir(parents=True, exist_ok=True)
            twin.replace(place)
        whole.rename(draft / NEXT)  # deleting it where it lies would not be one step


@contextlib.contextmanager
def _empty_draft(folder: Path) -> Iterator[Path]:
    draft = folder / DRAFT
    shutil.rmtree(draft, ignore_errors=True)  # that of a save which was killed
    draft.mkdir()
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())
