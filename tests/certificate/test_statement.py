"""A printed certificate speaks of its own target, has a table of counts, and holds no Python."""

import re

import numpy as np
import pytest
import torch
from torch import nn

from tests.catalogue import class_rows
from tests.scorers import top_logit
from torch_cutoff import Band, Certificate, SelectiveClassifier, certify

# Of 100 positives, 4 lie below 0, 16 between 0 and 1, and 80 above. Of 200 negatives: 150, 30, 20.
SCORES = torch.tensor([-1, 0.5, 2] * 2).repeat_interleave(torch.tensor([4, 16, 80, 150, 30, 20]))
LABELS = torch.arange(300) < 100
LOGITS, CLASSES = class_rows(3000, 4)
NAMES = ["ant", "bee", "cat", "dog"]


def text_of(*arguments, **options):
    return " ".join(str(certify(*arguments, **options)).split())


def table_in(certificate):
    """Its lines by their first cell, each as a dict by the columns' titles."""
    table = str(certificate).split("Calibration\n")[1].split("\n\n")[1].splitlines()
    titles, *lines = (re.split(r"\s{2,}", line.strip()) for line in table)
    return {cells[0]: dict(zip(titles[1:], cells[1:], strict=False)) for cells in lines}


def with_share(part, whole):
    return f"{int(part.sum()):,} ({int(part.sum()) / int(whole.sum()):.1%})"


MISSED = "It missed 4 of 100 positives (sensitivity 96.0%)."
FLAGGED = "It flagged 50 of 200 negatives (specificity 75.0%)."


@pytest.mark.parametrize(
    ("target", "promise", "seen"),
    [
        ({"miss_rate": 0.1}, "(sensitivity at least 90%)", f"{MISSED} {FLAGGED}"),
        ({"false_alarm_rate": 0.35}, "(specificity at least 65%)", f"{FLAGGED} {MISSED}"),
        ({"ppv": 0.5}, "precision", "96 of 146 flagged rows were positive (precision 65.8%). It m"),
        ({"npv": 0.9}, "NPV", "150 of 154 cleared rows were negative (NPV 97.4%). It flagged"),
    ],
)
def test_a_single_threshold(target, promise, seen):
    text = text_of(SCORES, LABELS, **target, rule=Band(0, 0))
    assert promise in text.split(" Rule ")[0] and seen in text
    assert "abstains" not in text


def test_a_band_pays_in_coverage():
    text = text_of(SCORES, LABELS, miss_rate=0.1, false_alarm_rate=0.2, rule=Band(0, 1))
    assert "counts as neither a miss nor a false alarm" in text and "Otherwise it abstains" in text
    assert "(coverage 84.7%). It missed 4 of 100 positives (4.0%)." in text


@pytest.mark.parametrize(
    "target",
    [{"miss_rate": 0.1}, {"false_alarm_rate": 0.2}, {"risk": 0.2}, {"miss_rate": 0.1, "ppv": 0.6}],
)
def test_a_band_tells_what_became_of_each_class_in_one_way(target):
    certificate = certify(SCORES, LABELS, **target, classes=["well", "ill"], rule=Band(0, 1))
    assert table_in(certificate) == {
        "well": {"rows": "200", "cleared": "150", "abstained": "30", "flagged": "20"},
        "ill": {"rows": "100", "cleared": "4", "abstained": "16", "flagged": "80"},
    }
    assert "sensitivity" not in str(certificate) and "specificity" not in str(certificate)


@pytest.mark.parametrize("target", [{"risk": 0.2}, {"ppv": 0.8}])
def test_each_class_has_a_line_that_is_saved_too(target, tmp_path):
    labels = CLASSES.masked_fill(torch.arange(3000) < 60, -1)
    options = {"classes": NAMES, "unknown_label": -1, "rank_by": "softmax"}
    certify(LOGITS, labels, **target, **options).save(tmp_path)
    certificate = Certificate.load(tmp_path)
    out, table = certificate.decide(LOGITS), table_in(certificate)
    for label, name in [*enumerate(NAMES), (-1, "unknown")]:
        rows = labels == label
        decided = rows & out.accepted
        assert table[name]["rows"] == str(int(rows.sum()))
        assert table[name]["decided"] == with_share(decided, rows)
        assert table[name]["wrong"] == with_share(decided & (out.label != label), decided)
    if "ppv" in target:
        assert float(table["cat"]["edge"]) == pytest.approx(float(certificate.rule.edge[2]))


def test_each_subgroup_has_a_line_with_its_edges():
    scores, is_ill, by = LOGITS[:, 1], CLASSES == 1, np.array(["east", "west"] * 1500)
    certificate = certify(scores, is_ill, miss_rate=0.1, ppv=0.6, by=by)
    out, rows = certificate.decide(scores, by=by), torch.from_numpy(by == "west")
    line, flagged = table_in(certificate)["west"], rows & (out.sign > 0)
    assert line["decided"] == with_share(rows & out.accepted, rows)
    assert line["missed"] == with_share(rows & is_ill & (out.sign < 0), rows & is_ill)
    assert line["PPV"] == with_share(flagged & is_ill, flagged)
    edges = [float(line["lower edge"]), float(line["upper edge"])]
    assert edges == pytest.approx(certificate.subgroups["west"].tolist(), rel=1e-5)


def test_each_task_within_a_subgroup_has_a_line():
    tags, by = LOGITS + torch.randn(3000, 4) > 0, np.arange(3000) % 2
    certificate = certify(LOGITS, tags, risk=0.1, classes=NAMES, by=by)
    (line,) = re.findall(r"\n +1 +cat .*", str(certificate))
    decided = certificate.decide(LOGITS, by=by).accepted[1::2, 2]
    assert f"{tags[1::2, 2].sum()} {decided.sum():,} (" in " ".join(line.split())


def test_no_kind_of_certificate_holds_python(tmp_path):
    model = SelectiveClassifier(nn.Identity(), num_classes=4, rank_by=top_logit).eval()
    masked = CLASSES.masked_fill(torch.arange(3000) < 9, -100)
    with torch.autocast("cpu", torch.bfloat16):
        model.certify([(LOGITS, masked)], risk=0.4, classes=NAMES, seed=3).save(tmp_path)
    texts = [str(model.certificate), str(Certificate.load(tmp_path))]
    model.class_dim = -1
    texts.append(str(model.certificate))
    costs, sites = {"miss": 5, "false_alarm": 1, "abstain": 0.2}, ["east", "west"] * 150
    for target in ({"costs": costs}, {"gamma": 0.03}, {"coverage": 0.8, "by": sites}):
        texts.append(text_of(SCORES, LABELS, **target, confidence=None, classes=["well", "ill"]))
    for text in texts:
        assert not re.search(r"[={}\[\]_]|\w\(| '|None|-100", text.replace("top_logit", "")), text


def test_a_band_that_held_no_calibration_row_still_promises_no_sensitivity():
    text = text_of(SCORES, LABELS, miss_rate=0.1, rule=Band(-0.5, 0.25))
    assert "sensitivity at least" not in text and "neither a miss nor a false alarm" in text


def test_a_threshold_for_each_subgroup_does_and_they_were_chosen_beforehand():
    text = text_of(SCORES, LABELS, miss_rate=0.2, by=torch.arange(300) % 2)
    assert "(sensitivity at least 80%)" in text
    assert "choosing the scorer, the subgroups or the target" in text


@pytest.mark.parametrize(
    ("rows", "share"), [(1000, "99.9%"), (2000, "99.95%"), (30_000, "99.997%")]
)
def test_one_miss_never_prints_as_none(rows, share):
    scores, labels = torch.arange(rows + 50.0), torch.arange(rows + 50) >= 50
    text = text_of(scores, labels, miss_rate=0.1, rule=Band(50.5, 50.5))
    assert f"missed 1 of {rows:,} positives (sensitivity {share})" in text


def test_every_task_that_was_tried_counts():
    scores, labels = SCORES[:, None].repeat(1, 12), LABELS[:, None].repeat(1, 12)
    scores[:, 2:] = torch.arange(300.0)[:, None] % 2
    with pytest.warns(UserWarning, match="10 of 12 tasks"):
        text = text_of(scores, labels, ppv=0.7)
    assert "may be up to 60%" in text and "1 - 0.05 / 12" in text


def test_a_precision_is_seen_at_the_samples_prevalence_and_says_so():
    text = text_of(SCORES, LABELS, ppv=0.6, prevalence=0.5, rule=Band(0, 0))
    assert "at these rows' own prevalence" in text and "96 of 146 flagged rows" in text


def test_a_threshold_on_a_tie_says_that_it_abstains_there():
    text = text_of(SCORES.double(), LABELS, miss_rate=0.1, rule=Band(0.5, 0.5))
    assert "It abstains on exactly that value" in text


@pytest.mark.parametrize("target", [{"risk": 0.3}, {"ppv": 0.3}])
def test_a_hundred_classes_do_not_get_a_hundred_counts(target):
    logits, labels = class_rows(6000, 100)
    certificate = certify(logits, labels, **target, rank_by="softmax")
    out, text = certificate.decide(logits), str(certificate)
    errors = labels[out.accepted & (out.label != labels)].bincount()
    *shown, remark = table_in(certificate)
    assert errors[list(map(int, shown))].equal(errors.topk(30).values) and "other 70" in remark
    text = " ".join(text.split())
    assert len(text) < 2400 and ("precision was lowest for class" in text) == ("ppv" in target)


def test_nor_do_a_hundred_tasks():
    scores = 3 * torch.randn(300, 100)
    assert len(text_of(scores, scores + torch.randn(300, 100) > 0, miss_rate=0.1)) < 4000
