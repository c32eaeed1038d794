import hashlib
import json
import os
import pickle

import numpy as np
import pytest
import torch

from tests.certificate.cases import CASES, LABELS, LOGITS, new_logits, of_model
from tests.scorers import top_logit
from tests.test_docs import ROOT, code_in
from torch_cutoff import Certificate, SelectiveClassifier, certify


@pytest.fixture(scope="module")
def reader():
    names = {}
    exec(code_in(ROOT / "docs/formats.md")[-1], names)
    return names


@pytest.fixture
def saved(tmp_path):
    certify(LOGITS, LABELS, risk=0.2).save(tmp_path)
    return tmp_path / "certificate.json"


def refuse(name):
    raise AssertionError(f"{name} is not JSON")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("name", CASES)
def test_a_loaded_certificate_and_the_numpy_reader_decide_as_before(name, dtype, reader, tmp_path):
    score, make = CASES[name]
    certificate, file = make(score(LOGITS.to(dtype))), tmp_path / "c.json"
    certificate.save(file)
    json.loads(file.read_bytes(), parse_constant=refuse)
    loaded = Certificate.load(file)
    assert loaded.valid
    assert (loaded.target, loaded.classes) == (certificate.target, certificate.classes)
    assert str(loaded).split("\nValid")[0] == str(certificate).split("\nValid")[0]
    # The calibration rows are among them, since an edge may lie exactly on one.
    for scores in (score(torch.cat([new_logits(), LOGITS]).to(d)) for d in (torch.float64, dtype)):
        out = certificate.decide(scores)
        torch.testing.assert_close(loaded.decide(scores), out, rtol=0, atol=0, equal_nan=True)
    assert 0 < out.accepted.sum() < out.accepted.numel()

    read = out.score if name == "model of two" and dtype.itemsize < 8 else scores
    label, accepted = reader["decide"](reader["load"](file), read.double().numpy())
    differs = torch.from_numpy(accepted) != out.accepted
    if differs.any():  # only a many-class confidence within rounding of its edge may differ
        assert differs.sum() < 5
        torch.testing.assert_close(out.confidence[differs], out.edge[out.label[differs]])
    assert np.array_equal(label[out.accepted], out.label[out.accepted])

    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == file.read_bytes()


def test_every_edit_of_a_value_is_noticed(saved, reader):
    text = saved.read_text()
    digits = [place for place, character in enumerate(text) if character in "1234"]
    # The last digits of a long number may not change its value.
    for place in (p for p in digits if not text[p - 9 : p].isdigit()):
        saved.write_text(f"{text[:place]}7{text[place + 1 :]}")
        for load in (Certificate.load, reader["load"]):
            with pytest.raises(ValueError, match=r"checksum|version 7|damaged"):
                load(saved)


def resealed(text, change):
    document = json.loads(text)
    del document["checksum"]
    change(document)
    canonical = json.dumps(document, sort_keys=True, separators=(",", ":"))
    return json.dumps(document | {"checksum": hashlib.sha256(canonical.encode()).hexdigest()})


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("Loading ran code.",)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "does not begin"),
        (lambda text: pickle.dumps(Explosive()), "does not begin"),
        (lambda text: text.encode().replace(b"With", b"\xff"), "damaged"),
        (lambda text: '{"a":' * 100_000, "damaged"),
        (lambda text: '{"model_type": "bert"}', "is no torch_cutoff certificate"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "Upgrade torch_cutoff"),
        (lambda text: text.replace('"version": 1', '"version": true'), "is no torch_cutoff"),
        (lambda text: text.replace('"risk": 0.2', '"risk": 0.01, "risk": 0.2'), "twice"),
        (lambda text: text.replace('"risk": 0.2', '"risk": NaN'), "no NaN"),
        (lambda text: text.replace("at most 20%", "at most 2%"), "edited"),
        (lambda text: resealed(text, lambda d: d.pop("rule")), "its parts"),
        (lambda text: resealed(text, lambda d: d["rule"].update(dtype="load")), "no certificate"),
        (lambda text: resealed(text, lambda d: d["rule"]["edge"].pop()), "no certificate"),
        (lambda text: resealed(text, lambda d: d["target"].update(risk=5)), "risk must be in"),
        (lambda text: resealed(text, lambda d: d["scores"].update(scale="odds")), "'odds'"),
        (lambda text: resealed(text, lambda d: d["scores"].update(classes=["a"])), "no certif"),
        (lambda text: resealed(text, lambda d: d.update(evidence=[])), "no certificate"),
    ],
)
def test_a_bad_file_gets_a_clear_error(damage, message, saved):
    content = damage(saved.read_text())
    saved.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=message) as caught:
        Certificate.load(saved)
    assert "certificate.json" in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_another_layout_of_the_same_values_loads(encoding, saved):
    expected = str(Certificate.load(saved))
    text = json.dumps(json.loads(saved.read_text()), indent="\t", sort_keys=True)
    saved.write_text(text, encoding=encoding, newline="\r\n")
    assert str(Certificate.load(str(saved))) == expected


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_save_leaves_the_old_file_and_no_other(step, saved, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(OSError, match="No space"):
        certify(LOGITS, LABELS, risk=0.3).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_saving_keeps_a_link_and_permissions_and_makes_no_folder(saved):
    link = saved.with_name("latest.json")
    link.symlink_to(saved)
    saved.chmod(0o640)
    certify(LOGITS, LABELS, risk=0.3).save(link)
    assert Certificate.load(saved).target["risk"] == 0.3
    assert saved.stat().st_mode & 0o777 == 0o640
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        Certificate.load(saved).save(saved.parent / "missing/certificate.json")


@pytest.mark.parametrize("source", ["scores", "model"])
def test_a_rule_that_needs_the_users_function_says_so(source, reader, saved):
    with pytest.raises(ValueError, match="Leave out rank_by"):
        Certificate.load(saved, rank_by=top_logit)
    if source == "model":
        certificate = of_model(LOGITS, LABELS, {"risk": 0.4}, num_classes=4, rank_by=top_logit)
    else:
        certificate = certify(LOGITS, LABELS, risk=0.4, rank_by=top_logit)
    certificate.save(saved)
    bare = Certificate.load(saved)
    assert not bare.valid
    assert 'NOT VALID: it was loaded without the function "top_logit"' in str(bare)
    for use in (lambda: bare.decide(LOGITS), lambda: bare.rule, lambda: reader["load"](saved)):
        with pytest.raises(ValueError, match="rank_by"):
            use()
    with pytest.raises(ValueError, match="answers differently"):
        Certificate.load(saved, rank_by=lambda logits: 2 * top_logit(logits))
    bare.save(saved)
    loaded = Certificate.load(saved, rank_by=top_logit)
    assert loaded.valid
    torch.testing.assert_close(loaded.decide(LOGITS), certificate.decide(LOGITS))


def test_a_changed_model_cannot_pass_its_certificate_on(saved):
    model = SelectiveClassifier(torch.nn.Linear(4, 4), num_classes=4)
    model.calibrate([(LOGITS, model.scorer(LOGITS).argmax(1))], risk=0.2, confidence=0.9)
    used, before = model.certificate, saved.read_bytes()
    used.decide(LOGITS)
    with torch.no_grad():
        model.scorer.bias += 1
    for use in (
        lambda: used.save(saved),
        lambda: used.decide(LOGITS),
        lambda: used.rule,
        lambda: model.certificate.decide(LOGITS),
    ):
        with pytest.raises(ValueError, match="not valid: the scorer or the band has changed"):
            use()
    assert saved.read_bytes() == before


def test_a_certificate_is_a_value(saved):
    certificate = certify(LOGITS, LABELS, risk=0.2)
    certificate.target["risk"] = 0.01
    certificate.rule.edge.zero_()
    for name in ("target", "rows", "groups"):
        with pytest.raises(AttributeError):
            setattr(certificate, name, None)
    copies = {certificate, Certificate.load(saved), pickle.loads(pickle.dumps(certificate))}
    assert len(copies) == 1
    assert certificate not in (certify(LOGITS, LABELS, risk=0.25), certificate.target)


def test_a_models_certificate_is_that_models_alone(tmp_path):
    model = SelectiveClassifier(torch.nn.Identity(), num_classes=4)
    model.calibrate([(LOGITS, LABELS)], risk=0.2)
    first, second = model.certificate, model.certificate
    assert first == second != pickle.loads(pickle.dumps(first))
    first.save(tmp_path)
    assert type(first.load(tmp_path)) is Certificate


def test_a_path_that_ends_as_a_folder_does_is_one(tmp_path):
    certificate = certify(LOGITS, LABELS, risk=0.2)
    certificate.save(f"{tmp_path}/new/")
    assert Certificate.load(tmp_path / "new" / "certificate.json") == certificate
    with pytest.raises(FileNotFoundError, match=r"a/b/certificate\.json: its folder"):
        certificate.save(f"{tmp_path}/a/b/")


def test_a_read_only_file_is_refused_by_the_name_that_was_given(saved):
    link, before = saved.with_name("link.json"), saved.read_bytes()
    link.symlink_to(saved)
    saved.chmod(0o444)
    with pytest.raises(PermissionError, match=r"link\.json: it is read-only"):
        certify(LOGITS, LABELS, risk=0.3).save(link)
    assert saved.read_bytes() == before


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="only root gives files away")
@pytest.mark.parametrize("may_give", [True, False])
def test_another_owners_file_stays_theirs(may_give, saved, monkeypatch):
    def refuse_to_give(*_):
        raise PermissionError

    os.chown(saved, 1234, 5678)
    if not may_give:
        monkeypatch.setattr(os, "chown", refuse_to_give)
    certify(LOGITS, LABELS, risk=0.3, rank_by="softmax").save(saved)
    assert (saved.stat().st_uid, saved.stat().st_gid) == (1234, 5678)
    assert Certificate.load(saved).target["risk"] == 0.3
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_large_file_is_parsed_only_if_it_names_the_format(encoding, saved, monkeypatch):
    expected, padding = Certificate.load(saved), " " * (5 << 20)
    saved.write_text("{" + padding + saved.read_text()[1:], encoding)
    assert Certificate.load(saved) == expected
    saved.write_text('{"weights": [1]}' + padding, encoding)
    monkeypatch.setattr(json, "loads", lambda *_, **__: pytest.fail("It was parsed."))
    with pytest.raises(ValueError, match="larger than 4 MB, the limit"):
        Certificate.load(saved)
