"""Rows of no known class, against a twin: one more class, which the scorer never predicts."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torch_cutoff import (
    Band,
    Certificate,
    SelectiveClassifier,
    calibrate,
    certify,
    risk_coverage_curve,
    summarize,
)
from torch_cutoff.plots import plot_confusion


def rows(size=1200, classes=3):
    logits = 5 * torch.randn(size, classes)
    labels = logits.softmax(1).multinomial(1)[:, 0]
    is_unknown = torch.rand(size) < 0.2
    return logits.where(~is_unknown[:, None], logits / 4), labels.masked_fill(is_unknown, -1)


def twin(logits, labels):
    never = torch.full((len(logits), 1), -torch.inf)
    return torch.cat([logits, never], 1), labels.where(labels != -1, logits.shape[1])


@pytest.mark.parametrize(
    "target",
    [
        {"risk": 0.1},
        {"risk": 0.1, "confidence": 0.9},
        {"ppv": 0.9},
        {"coverage": 0.7},
        {"error_rate": 0.05},
        {"costs": {"error": 5, "abstain": 1}},
        {"risk": 0.1, "prevalence": [0.3, 0.2, 0.1, 0.4]},
        {"risk": 0.2, "prevalence": [0.3, 0.2, 0.1, 0.4], "confidence": 0.9},
    ],
    ids=str,
)
def test_every_entry_finds_the_twins_rule(target):
    logits, labels = rows()
    options = {"rank_by": "softmax", **target}
    expected = calibrate(*twin(logits, labels), **options).edge[:3]
    options["unknown_label"] = -1
    model = SelectiveClassifier(nn.Identity(), num_classes=3)
    for rule in (
        calibrate(logits, labels, **options),
        certify(logits, labels, **{"confidence": None} | options).rule,
        model.calibrate(zip(logits.split(500), labels.split(500), strict=True), **options),
    ):
        torch.testing.assert_close(rule.edge, expected)


def test_summary_and_curve_count_any_answer_as_wrong():
    logits, labels = rows()
    out = calibrate(logits, labels, coverage=0.7, unknown_label=-1).decide(logits)
    summary, is_unknown = summarize(out, labels, unknown_label=-1), labels == -1
    assert summary.risk == pytest.approx((out.label != labels)[out.accepted].double().mean())
    assert summary.by_class.coverage[-1] == out.accepted[is_unknown].double().mean()
    assert summary.confusion[-1].sum() == is_unknown.sum()
    assert summary.contradicts({"risk": 0.01})
    assert f"unknown rows{is_unknown.sum():>21}" in str(summary)
    assert plot_confusion(summary).get_yticklabels()[-1].get_text() == "unknown"

    curve = risk_coverage_curve(logits, labels, unknown_label=-1)
    assert curve.aurc == pytest.approx(risk_coverage_curve(*twin(logits, labels)).aurc)
    assert curve.evaluate(logits, labels, unknown_label=-1).aurc == curve.aurc
    decided = curve.at_coverage(1).band.decide(logits)
    assert risk_coverage_curve(decided, labels, unknown_label=-1).aurc == curve.aurc


def test_a_bands_summary_counts_them_against_both_answers():
    out = Band(-1, 1).decide([-2, -2, 0, 2, 2, 2])
    labels = ["well", "other", "other", "ill", "ill", "other"]
    summary = summarize(out, labels, pos_label="ill", unknown_label="other")
    found = summary.risk, summary.ppv, summary.npv, summary.miss_rate, summary.false_alarm_rate
    assert found == pytest.approx((2 / 5, 2 / 3, 1 / 2, 0, 0))


@pytest.mark.parametrize(
    ("classes", "label"), [(["a", "b", "c"], "other"), ([10, 20, 30], 0), (["a", "b", "c"], -1)]
)
def test_names_and_the_certificates_text(classes, label, tmp_path):
    logits, labels = rows()
    named = labels if label == -1 else np.array([*classes, label])[labels]
    frame = pd.DataFrame(logits.numpy(), columns=classes)
    certify(frame, named, risk=0.1, unknown_label=label).save(tmp_path)
    certificate = Certificate.load(tmp_path)
    expected = calibrate(logits, labels, risk=0.1, confidence=0.95, unknown_label=-1)
    assert torch.equal(certificate.rule.edge, expected.edge)
    text = " ".join(str(certificate).split())
    assert f"{(labels == -1).sum()} of them are of unknown classes" in text


def test_dense_masked_and_unsigned_labels():
    logits, labels = rows()
    weight = torch.arange(1200) >= 200
    expected = calibrate(logits[200:], labels[200:], risk=0.1, unknown_label=-1)
    images, masks = logits.view(30, 40, 3).mT, labels.view(30, 40).to(torch.uint8)
    rule = calibrate(images, masks, weight=weight.view(30, 40), risk=0.1, unknown_label=255)
    torch.testing.assert_close(rule.edge, expected.edge)


def test_a_scorer_of_several_inputs_takes_them():
    class Masked(nn.Module):
        def forward(self, logits, mask=None):
            return logits

    logits, labels = rows()
    model = SelectiveClassifier(Masked(), num_classes=3)
    model.calibrate([(logits, labels)], risk=0.1, unknown_label=-1)
    assert summarize(model.eval()(logits), labels, unknown_label=-1).risk <= 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "name their label with unknown_label="),
        ({"unknown_label": -2}, "got values such as .-1."),
        ({"unknown_label": 2}, "is one of the 3 classes"),
        ({"unknown_label": -100}, "leaves a row out"),
        ({"unknown_label": "other"}, "must be a whole number"),
        ({"unknown_label": -1, "prevalence": [0.5, 0.3, 0.2]}, "a last one for unknown rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        calibrate(*rows(), risk=0.1, **options)


def test_one_score_is_refused_with_the_remedy():
    logits, labels = rows(classes=2)
    scores, model = logits[:, 1], SelectiveClassifier(nn.Identity())
    for call in (
        lambda: calibrate(scores, labels, risk=0.1, unknown_label=-1),
        lambda: certify(scores, labels, risk=0.1, unknown_label=-1),
        lambda: model.calibrate([(scores, labels)], risk=0.1, unknown_label=-1),
        lambda: risk_coverage_curve(scores, labels, unknown_label=-1),
    ):
        with pytest.raises(ValueError, match="needs a logit for each class"):
            call()
    with pytest.raises(ValueError, match="not correct"):
        certify(scores, correct=labels > 0, risk=0.1, unknown_label=-1)
    with pytest.raises(ValueError, match="Every row has the unknown_label"):
        calibrate(logits, labels * 0 - 1, risk=0.1, unknown_label=-1)
