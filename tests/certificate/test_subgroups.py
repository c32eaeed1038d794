"""One certificate whose promise holds in every subgroup."""

import copy
import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.catalogue import class_rows
from tests.certificate.cases import LOGITS as FLAWED
from tests.certificate.cases import TAGS
from tests.certificate.test_statement import table_in
from tests.scorers import top_logit
from tests.test_docs import ROOT, code_in
from torch_cutoff import (
    Certificate,
    Monitor,
    SelectiveClassifier,
    UncertifiableError,
    certify,
    summarize,
)
from torch_cutoff._certificate.certificate_file import CERTIFICATE_FILE
from torch_cutoff.metrics import SelectiveMetrics
from torch_cutoff.plots import plot_band

LOGITS, LABELS = class_rows(3000, 4)  # the same rows, but for the flaw in class 0
SITES = np.array(["north", "south", "west"])[np.arange(3000) % 3]
IS_ILL = TAGS[:, 1]
PSA = LOGITS[:, 1] - 3 * torch.from_numpy(SITES == "south")  # so one threshold fails there
CASES = {
    "single cut": (PSA, {"labels": IS_ILL, "miss_rate": 0.1}),
    "band": (PSA.double() / 3, {"labels": IS_ILL, "risk": 0.1}),
    "tasks": (FLAWED, {"labels": TAGS, "miss_rate": 0.1, "false_alarm_rate": 0.2}),
    "answers": (LOGITS[:, 1].sigmoid(), {"correct": IS_ILL, "risk": 0.1}),
    "softmax": (LOGITS, {"labels": LABELS, "risk": 0.2, "rank_by": "softmax"}),
    "precision": (LOGITS.softmax(1), {"labels": LABELS, "ppv": 0.6, "rank_by": "softmax"}),
}


def text_of(value):
    return " ".join(str(value).split())


def of_site(options, site):
    rows = torch.from_numpy(site == SITES)
    return {key: v[rows] if isinstance(v, torch.Tensor) else v for key, v in options.items()}


@pytest.mark.filterwarnings("ignore:.*is never predicted")
@pytest.mark.parametrize("name", CASES)
def test_each_subgroup_gets_the_rule_of_its_own_rows_at_a_third_of_the_failure(name):
    scores, options = CASES[name]
    certificate = certify(scores, **options, by=SITES)
    out = certificate.decide(scores, by=SITES)
    for site, rule in certificate.subgroups.items():
        alone = certify(**of_site(options | {"scores": scores}, site), confidence=1 - 0.05 / 3)
        own, rows = alone.decide(scores[site == SITES]), site == SITES
        torch.testing.assert_close(rule, alone.rule, check_dtype=False, rtol=0, atol=0)
        assert out.accepted[rows].equal(own.accepted) and out.label[rows].equal(own.label)
        assert certificate.decide(scores[rows], by=site).accepted.equal(own.accepted)


@pytest.mark.filterwarnings("ignore:.*is never predicted", "ignore:.*never seen")
@pytest.mark.parametrize("name", [*CASES, "fitted"])
def test_it_is_saved_and_the_numpy_reader_follows_it(name, tmp_path):
    scores, options = CASES.get(name, (FLAWED, {"labels": LABELS, "risk": 0.25}))
    certificate, reader = certify(scores, **options, by=SITES), {}
    certificate.save(tmp_path)
    loaded, by = Certificate.load(tmp_path), np.where(np.arange(3000) < 50, "east", SITES)
    assert loaded == certificate == pickle.loads(pickle.dumps(certificate))
    exec(code_in(ROOT / "docs/formats.md")[-1], reader)
    file = reader["load"](tmp_path / "certificate.json")
    label, accepted = reader["decide"](file, scores.numpy(), by)
    out = loaded.decide(scores, by=by).numpy()
    assert (file["rule"].get("weights") is not None) == (name == "fitted")
    assert file["version"] == 2 and not accepted[:50].any() and accepted.mean() > 0.1
    assert np.sum(accepted != out.accepted) < 3
    assert (label == out.label)[accepted].all()


def test_the_promise_that_failed_in_one_subgroup_now_holds_there():
    plain = certify(PSA, IS_ILL, miss_rate=0.1)
    before = summarize(plain.decide(PSA), IS_ILL, by=SITES)
    assert before["south"].miss_rate > 0.15 and before["south"].contradicts(plain)
    assert "may fail in one subgroup" in text_of(plain)
    assert str(before).splitlines()[2].split()[:2] == ["south", "1,000"]
    certificate = certify(PSA, IS_ILL, miss_rate=0.1, by=SITES)
    after = summarize(certificate.decide(PSA, by=SITES), IS_ILL, by=SITES, certificate=certificate)
    assert all(0.04 < summary.miss_rate < 0.1 for summary in after.values())
    misses = after["south"].confusion[1, 0]
    assert table_in(certificate)["south"]["missed"].startswith(f"{misses} (")


def test_all_subgroups_hold_at_once():
    """Each of four subgroups would fail about 30% of the time on its own, and some 76%."""
    rng, by, failures = np.random.default_rng(0), np.arange(400) % 4, 0
    labels = np.arange(400) < 360
    for _ in range(200):
        scores = rng.random(400) - ~labels
        rules = certify(scores, labels, miss_rate=0.2, confidence=0.7, by=by).subgroups
        failures += any(rule.lower > 0.2 for rule in rules.values())
    assert 25 < failures < 73  # 60 are allowed, with a deviation of 6.5


@pytest.mark.parametrize("name", ["single cut", "answers", "softmax"])
def test_a_subgroup_that_is_too_small_or_never_seen_abstains_and_is_named(name):
    scores, options = CASES[name]
    by = np.where(np.arange(3000) < 6, "isle", SITES)
    with pytest.warns(UserWarning, match=r"1 of 4 subgroups .* \['isle'\]"):
        certificate = certify(scores, **options, by=by)
    assert certificate.subgroups["isle"] is None
    assert 'could not certify "isle"' in text_of(certificate)
    assert not certificate.decide(scores, by="isle").accepted.any()
    with pytest.warns(UserWarning, match=r"\['east', 'None'\] were never seen"):
        out = certificate.decide(scores[:3], by=["east", None, "east"])
    assert not out.accepted.any()


def test_ranges_of_a_column_masks_groups_and_no_confidence():
    age = pd.cut(pd.Series(np.arange(3000) % 90), [-1, 40, 90])
    certificate = certify(PSA, IS_ILL, coverage=0.7, confidence=None, by=age)
    summaries = summarize(certificate.decide(PSA, by=age), IS_ILL, by=age)
    assert list(summaries) == ["(-1, 40]", "(40, 90]"]
    assert all(0.7 <= summary.coverage < 0.72 for summary in summaries.values())

    patients = np.arange(3000) % 999
    options = {"risk": 0.3, "by": SITES, "groups": patients, "weight": SITES != "west"}
    certificate = certify(LOGITS, LABELS, **options)
    assert list(certificate.subgroups) == ["north", "south"] and certificate.groups == 666


@pytest.mark.parametrize("class_dim", [1, -1])
def test_an_image_lies_in_one_subgroup(class_dim):
    logits, labels = LOGITS.view(500, 2, 3, 4).movedim(-1, class_dim), LABELS.view(500, 2, 3)
    by, options = np.arange(500) % 2, {"risk": 0.2, "groups": False}
    dense = certify(logits, labels, **options, by=by, class_dim=class_dim)
    flat = certify(LOGITS, LABELS, **options, by=by.repeat(6))
    out, expected = dense.decide(logits, by=by), flat.decide(LOGITS, by=by.repeat(6))
    assert out.accepted.flatten().equal(expected.accepted)
    found, wanted = summarize(out, labels, by=by), summarize(expected, LABELS, by=by.repeat(6))
    assert found[1].risk == wanted[1].risk != wanted[0].risk


def test_tasks_that_were_certified_in_rows_decide_the_positions_of_a_sequence():
    certificate, sequences = certify(LOGITS, TAGS, risk=0.3, by=SITES), LOGITS.view(1000, 3, 4)
    dense = certificate.decide(sequences.mT, by="west").accepted
    assert dense.mT.flatten(0, 1).equal(certificate.decide(LOGITS, by="west").accepted)


def test_summaries_by_subgroup_are_those_of_its_rows():
    weight, certificate = torch.rand(3000), certify(FLAWED, TAGS, miss_rate=0.1)
    found = summarize(certificate.decide(FLAWED), TAGS, weight, by=SITES)
    rows = SITES == "west"
    expected = summarize(certificate.decide(FLAWED[rows]), TAGS[rows], weight[rows])
    assert found["west"] == expected and len(str(found).splitlines()) == 1 + 3 * 4
    assert pickle.loads(pickle.dumps(found)) == found


def test_a_monitor_rings_for_one_subgroup_and_resumes(tmp_path):
    certificate = certify(PSA, IS_ILL, miss_rate=0.1, by=SITES)
    monitor = Monitor(certificate)
    for labels in (IS_ILL, None):
        monitor.update(certificate.decide(PSA, by=SITES), labels, by=SITES)
    monitor.update(certificate.decide(PSA[SITES == "west"], by="west"), by="west")
    assert not monitor.alarm
    monitor.save(tmp_path)
    drifted = certificate.decide(PSA - 2 * torch.from_numpy(SITES == "north"), by=SITES)
    for each in (monitor, resumed := Monitor.load(tmp_path)):
        each.update(drifted, IS_ILL, by=SITES)
    lines = [line for line in text_of(monitor).split("Miss rate") if "The alarm came" in line]
    assert len(lines) == 1 and lines[0].startswith(" in the subgroup 'north'")
    assert str(resumed) == str(monitor)


def test_a_monitor_watches_subgroups_that_were_not_certified():
    plain = certify(PSA, IS_ILL, miss_rate=0.1)
    pooled, monitor = Monitor(plain), Monitor(plain, by=["north", "south"])
    pooled.update(plain.decide(PSA), IS_ILL)
    with pytest.warns(UserWarning, match="'west' were answered, but it is not watched"):
        monitor.update(plain.decide(PSA), IS_ILL, by=SITES)
    assert monitor.alarm and not pooled.alarm
    assert "was not certified in each subgroup" in text_of(monitor)


MODELS = {
    "one": (PSA, IS_ILL, {}, {"miss_rate": 0.1}),
    "tasks": (FLAWED, TAGS, {"num_tasks": 4}, {"miss_rate": 0.1}),
    "classes": (LOGITS, LABELS, {"num_classes": 4}, {"risk": 0.3}),
    "own function": (LOGITS, LABELS, {"num_classes": 4, "rank_by": top_logit}, {"risk": 0.4}),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:This certificate has made the buffer")
def test_a_model_keeps_its_subgroups_with_its_weights(name):
    scores, labels, options, target = MODELS[name]
    model, fresh = (SelectiveClassifier(nn.Identity(), **options).eval() for _ in range(2))
    by, before = np.arange(3000) % 9, copy.deepcopy(model.state_dict())
    loader = DataLoader(TensorDataset(scores, labels), batch_size=1000)
    certificate = model.certify(loader, **target, by=by)
    ranking = {"rank_by": options["rank_by"]} if "rank_by" in options else {}
    expected = certify(scores, labels, **target, **ranking, by=by).decide(scores, by=by)
    fresh.load_state_dict(model.state_dict())
    for each in (model, fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float()):
        out = each(scores, by=by)
        assert each.certificate.valid and each.certificate.subgroups.keys() == set(range(9))
        assert out.accepted.equal(expected.accepted) and out.label.equal(expected.label)
    assert certificate.decide(scores, by=by).accepted.equal(expected.accepted)
    with pytest.warns(UserWarning, match="abstains on every row unless"):
        assert not model(scores).accepted.any()

    model.certify(loader, **target)
    assert model(scores).accepted.any() and model.certificate.subgroups is None
    assert model.cutoff.record.shape == before["cutoff.record"].shape
    with pytest.warns(UserWarning, match="replaces the calibrated band"):
        fresh.load_state_dict(before)
    assert fresh.certificate is None


@torch.no_grad()
def test_a_model_with_features_dict_batches_and_compiling():
    model = SelectiveClassifier(nn.Sequential(head := nn.Linear(4, 4)), num_classes=4).eval()
    head.weight.data, head.bias.data = torch.eye(4), torch.zeros(4)
    model.remember([class_rows(1000, 4, seed=5)])
    batches = [{"input": LOGITS, "labels": LABELS, "site": SITES.tolist()}]
    certificate = model.certify(batches, risk=0.2, by="site")
    out = model(LOGITS, by=SITES)
    assert f"it decided {out.accepted.sum():,} " in text_of(certificate)
    compiled = torch.compile(model, backend="eager")
    assert compiled(LOGITS, by=SITES).accepted.equal(out.accepted)
    with pytest.raises(ValueError, match="names a key of dict batches"):
        model.certify(batches, risk=0.2, by="age")
    shuffled = DataLoader(TensorDataset(LOGITS, LABELS), batch_size=500, shuffle=True)
    with pytest.raises(ValueError, match="by pairs with the rows by position"):
        model.certify(shuffled, risk=0.2, by=SITES)


def numbered(name, numbers=(3, -1, 2**40)):
    scores, labels, options, target = MODELS[name]
    model = SelectiveClassifier(nn.Identity(), **options).eval()
    by = torch.tensor(numbers)[torch.arange(3000) % 3]
    model.certify([(scores, labels)], **target, by=by)
    return model, scores, by


@pytest.mark.parametrize("name", MODELS)
def test_an_exported_or_compiled_model_looks_up_numbered_subgroups(name, tmp_path):
    (model, scores, by), batch = numbered(name), {0: torch.export.Dim("batch")}
    examples = (scores[:5],), {"by": by[:5]}
    program = torch.export.export(model, *examples, dynamic_shapes={"x": batch, "by": batch})
    torch.export.save(program, tmp_path / "model.pt2")
    by[:50] = 2**40 + 1
    with pytest.warns(UserWarning, match="never seen"):
        expected = model.certificate.decide(scores, by=by.tolist())
    assert expected.accepted.any() and not expected.accepted[:50].any()
    torch.compiler.reset()
    compiled = torch.compile(model, backend="eager", fullgraph=True)
    torch._dynamo.maybe_mark_dynamic(scores := scores.clone(), 0)  # while by has a static size
    for run in (torch.export.load(tmp_path / "model.pt2").module(), compiled):
        torch.testing.assert_close(tuple(run(scores, by=by)), tuple(expected))
    torch.testing.assert_close(compiled(scores, by=by[60]).accepted, model(scores, by=3).accepted)


def test_an_export_needs_whole_numbers_and_abstains_without_them():
    model, scores, by = numbered("one")
    with pytest.warns(UserWarning, match="abstains on every row"):
        assert not torch.export.export(model, (PSA,)).module()(PSA).accepted.any()
    with pytest.raises(ValueError, match="a number for each of 3000 rows"):
        torch.export.export(model, (scores,), {"by": by[:1]})
    for given in (by.float(), 3):
        with pytest.raises(ValueError, match="as a tensor of integers"):
            torch.export.export(model, (scores,), {"by": given})
    model.certify([(PSA, IS_ILL)], miss_rate=0.1, by=SITES)
    with pytest.raises(ValueError, match="They are \\['north'"):
        torch.export.export(model, (scores,), {"by": by})


def test_a_whole_model_with_subgroups_loads_with_its_public_classes_allowed(tmp_path):
    model, scores, by = numbered("classes")
    torch.save(model, tmp_path / "model.pt")
    with torch.serialization.safe_globals([SelectiveClassifier, type(model.cutoff), nn.Identity]):
        loaded = torch.load(tmp_path / "model.pt", weights_only=True)
    assert loaded(scores, by=by).accepted.equal(model(scores, by=by).accepted)


def test_training_ends_the_subgroups():
    model = SelectiveClassifier(nn.Linear(1, 1)).eval()
    model.scorer.weight.data.fill_(1)
    model.certify([(PSA[:, None], IS_ILL)], miss_rate=0.1, by=SITES)
    with pytest.warns(UserWarning, match="Training moves"):
        model.train()(PSA[:, None], IS_ILL)
    assert model.eval()(PSA[:, None]).accepted.any() and not model.certificate.valid
    with pytest.warns(UserWarning, match="by= goes to the scorer"), pytest.raises(TypeError):
        model(PSA[:, None], by=SITES)


BY_SITE, PLAIN = (certify(PSA, IS_ILL, miss_rate=0.1, by=by) for by in (SITES, None))
OUT = PLAIN.decide(PSA)
MISUSES = {
    "must be told each row's": lambda: BY_SITE.decide(PSA),
    "They are in certificate.subgroups": lambda: BY_SITE.rule,
    "told each row's. Pass by=": lambda: SelectiveMetrics(BY_SITE).update(PSA, IS_ILL),
    "so it takes no by=": lambda: SelectiveMetrics(PLAIN).update(PSA, IS_ILL, by=SITES),
    "needs a metric whose": lambda: SelectiveMetrics(risk=0.1).update(PSA, IS_ILL, by=SITES),
    "got a bare rule": lambda: plot_band(PSA, IS_ILL, PLAIN.rule, by=SITES),
    r"shape \(n, 4\)": lambda: certify(LOGITS, TAGS, risk=0.3).decide(torch.ones(6, 4, 2)),
    "it takes no by=": lambda: PLAIN.decide(PSA, by=SITES),
    "a name for each of 3000": lambda: BY_SITE.decide(PSA, by=SITES[1:]),
    "by must hold a name": lambda: summarize(OUT, IS_ILL, by=SITES[1:]),
    "by must be one column": lambda: certify(PSA, IS_ILL, risk=0.1, by=np.c_[SITES, SITES]),
    "got the one name 'site'": lambda: certify(PSA, IS_ILL, risk=0.1, by="site"),
    "by has missing": lambda: certify(PSA, IS_ILL, risk=0.1, by=[None, *SITES[1:]]),
    "at most 1,000 subgroups": lambda: certify(PSA, IS_ILL, risk=0.1, by=PSA),
    "takes no prevalence": lambda: certify(PSA, IS_ILL, ppv=0.5, prevalence=0.1, by=SITES),
    "within one subgroup": lambda: certify(
        PSA, IS_ILL, risk=0.1, by=SITES, groups=np.arange(3000) // 2
    ),
    "None of the 3 subgroups": lambda: certify(PSA, IS_ILL, miss_rate=0.001, by=SITES),
    "pass by= instead": lambda: certify(PSA, IS_ILL, miss_rate=0.1, groups=SITES),
    "at least two groups.*by=": lambda: certify(PSA, IS_ILL, risk=0.1, groups=["a"] * 3000),
    "Pass each row's as by=": lambda: Monitor(BY_SITE).update(OUT, IS_ILL),
    "update takes no by=": lambda: Monitor(PLAIN).update(OUT, IS_ILL, by=SITES),
    "has its own subgroups": lambda: Monitor(BY_SITE, by=SITES),
}


@pytest.mark.parametrize("message", MISUSES)
def test_misuse(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISUSES[message]()


def test_a_refusal_says_how_many_rows_one_subgroup_needs():
    with pytest.raises(UncertifiableError) as caught:
        certify(PSA, IS_ILL, miss_rate=0.001, by=SITES)
    assert caught.value.rows_needed > 4000


@pytest.mark.parametrize(
    "edit",
    [
        lambda file: file["subgroups"][0].update(name="south"),
        lambda file: file["subgroups"][0]["rule"].update(lower=99.0),
        lambda file: file["subgroups"][0]["rule"].update(upper=[1.0, 2.0]),
        lambda file: file["subgroups"][0].pop("decided"),
        lambda file: file["subgroups"].clear(),
        lambda file: file["rule"].update(upper=0.0),
    ],
)
def test_a_file_with_a_true_checksum_and_false_subgroups(edit, tmp_path):
    BY_SITE.save(tmp_path)
    file = json.loads((tmp_path / "certificate.json").read_text())
    edit(file)
    parts = {key: file[key] for key in file.keys() - {"format", "version", "checksum"}}
    CERTIFICATE_FILE.save(tmp_path, parts)
    with pytest.raises(ValueError, match="true checksum"), warnings.catch_warnings(action="error"):
        Certificate.load(tmp_path)
