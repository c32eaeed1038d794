"""However a save ends, the folder serves the old model or the new one."""

import errno
import itertools
import multiprocessing
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import pytest
import torch

from tests.adapters.test_serving import batch_of
from tests.adapters.tiny import TOKENIZER, bert
from torch_cutoff import SelectiveClassifier
from torch_cutoff.huggingface import SelectivePipeline, save_pretrained

TEXTS, INPUTS, LABELS = batch_of(60, 0)
CHANGES = ("open", "os.link", "os.mkdir", "os.remove", "os.rename", "os.rmdir")


@pytest.fixture(scope="module")
def models():
    """The old one has prototypes, and the new one has none."""
    torch.manual_seed(0)
    old, new = (SelectiveClassifier(bert(), num_classes=3).eval() for _ in range(2))
    old.remember([(INPUTS, LABELS)])
    for model in (old, new):
        with torch.no_grad():
            labels = model.scorer(**INPUTS).logits.argmax(1)
        model.calibrate([(INPUTS, labels)], coverage=0.7)
    return old, new


@pytest.fixture
def folder(models, tmp_path):
    save_pretrained(models[0], tmp_path / "served", TOKENIZER)
    (tmp_path / "served" / "notes.txt").write_text("mine")
    return tmp_path / "served"


def which_serves(folder, models):
    scores = SelectivePipeline.from_pretrained(folder).decide(TEXTS[:3]).score
    is_its = [torch.allclose(scores, model(**INPUTS).score[:3], atol=1e-4) for model in models]
    assert (folder / "notes.txt").read_text() == "mine"
    return ["old", "new"][is_its.index(True)]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def exit_code_of(work):
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join(60)
    process.kill()  # if it hangs
    return process.exitcode


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_before_any_change_to_a_file(models, folder, tmp_path):
    def save_until(step, copy):
        steps = itertools.count()

        def watch(event, arguments):
            is_ours = event in CHANGES and (event != "open" or str(copy) in str(arguments[0]))
            if is_ours and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        save_pretrained(models[1], copy, TOKENIZER if step % 2 else None)

    outcomes = []
    for step in itertools.count(1):
        copy = shutil.copytree(folder, tmp_path / str(step))
        code = exit_code_of(lambda step=step, copy=copy: save_until(step, copy))
        outcomes.append((code, which_serves(copy, models)))
        save_pretrained(models[0], copy)  # which also clears away what the kill left
        assert sorted(os.listdir(copy)) == sorted(os.listdir(folder))
        if code == 0 and step % 2:
            break
    killed = [outcome for code, outcome in outcomes if code == -signal.SIGKILL]
    assert len(killed) >= 30 and set(killed) == {"old", "new"} and outcomes[-1] == (0, "new")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_disk_without_room_for_the_weights(models, folder):
    def save_without_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
        try:
            save_pretrained(models[1], folder, TOKENIZER)
        except Exception:
            os._exit(errno.ENOSPC)

    before = contents(folder)
    assert exit_code_of(save_without_room) == errno.ENOSPC
    assert contents(folder) == before and which_serves(folder, models) == "old"


def test_a_read_only_certificate_keeps_its_model(models, folder):
    (folder / "certificate.json").chmod(0o444)
    before = contents(folder)
    with pytest.raises(PermissionError, match=r"read-only.*certificate\.json"):
        save_pretrained(models[1], folder, TOKENIZER)
    assert contents(folder) == before


def test_the_old_weights_go_and_the_modes_stay_even_without_links(models, folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "hardlink_to", refuse)
    (folder / "model-00001-of-00002.safetensors").touch()
    (folder / "config.json").chmod(0o640)
    save_pretrained(models[1], folder)
    assert which_serves(folder, models) == "new"
    assert [path.name for path in folder.glob("*.safetensors")] == ["model.safetensors"]
    assert (folder / "config.json").stat().st_mode & 0o777 == 0o640 and not any(folder.glob(".*"))
