"""Targets at a stated share of each class."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom, norm
from sklearn.linear_model import LogisticRegression

from tests.calibration.test_guarantees import true_shares
from tests.catalogue import class_rows
from torch_cutoff import SelectiveClassifier, UncertifiableError, calibrate
from torch_cutoff.sklearn import CutoffClassifier

LOGITS, LABELS = class_rows(3000, 3)
MIX = [0.8, 0.15, 0.05]


def case_control(rng, each, repeats=1):
    labels = np.arange(2 * each) < each
    return (rng.normal(size=2 * each) + 2 * labels).repeat(repeats), labels.repeat(repeats)


def true_values(band, prevalence):
    prior = np.array([1 - prevalence, prevalence])
    below, above = (prior * share + 1e-300 for share in true_shares(band, tied=False))
    return {
        "risk": (below[1] + above[0]) / (below.sum() + above.sum()),
        "npv": below[1] / below.sum() if below.sum() > 1e-200 else 0,
        "ppv": above[0] / above.sum() if above.sum() > 1e-200 else 0,
        "miss_rate": below[1] / prevalence,
    }


@pytest.mark.parametrize(
    ("target", "prevalence", "repeats"),
    [
        ({"ppv": 0.5}, 0.1, 1),
        ({"ppv": 0.2}, 0.02, 1),
        ({"npv": 0.995}, 0.03, 1),
        ({"risk": 0.03}, 0.1, 1),
        ({"risk": 0.05}, 0.85, 1),
        ({"miss_rate": 0.1, "ppv": 0.5}, 0.1, 1),
        ({"ppv": 0.5}, 0.1, 2),
    ],
)
def test_a_case_control_study_certifies_for_the_clinic(target, prevalence, repeats):
    rng, trials = np.random.default_rng(0), 40
    allowed = {name: 1 - v if name in ("ppv", "npv") else v for name, v in target.items()}
    groups = np.arange(2000).repeat(repeats)
    failures = certified = 0
    for _ in range(trials):
        rows = case_control(rng, 1000, repeats)
        with contextlib.suppress(UncertifiableError):
            band = calibrate(*rows, **target, groups=groups, prevalence=prevalence, confidence=0.8)
            values = true_values(band, prevalence)
            failures += any(values[name] > level for name, level in allowed.items())
            certified += 1
    assert failures <= binom.ppf(0.99, trials, 0.2)
    assert certified > 0.8 * trials


def test_a_large_study_comes_close_to_the_true_cut():
    rows = case_control(np.random.default_rng(0), 30_000)
    cut = float(calibrate(*rows, ppv=0.5, prevalence=0.1, confidence=0.95).upper)
    assert 0.5 < 0.1 * norm.sf(cut - 2) / (0.1 * norm.sf(cut - 2) + 0.9 * norm.sf(cut)) < 0.55


@pytest.mark.parametrize("target", [{"risk": 0.2}, {"ppv": 0.7}])
def test_many_classes_hold_at_their_stated_shares(target):
    new, truth = class_rows(60_000, 3, 99, flaw=-2.0)
    weight = (torch.tensor(MIX) / truth.bincount())[truth]

    def breaks(rule):
        out = rule.decide(new)
        parts = [out.label == k for k in range(3)] if "ppv" in target else [True]
        risk = target.get("risk", 0.3)
        wrong = out.label != truth
        return any(weight @ (out.accepted & p).float().mul(wrong.float() - risk) > 0 for p in parts)

    draws = [class_rows(2500, 3, seed, flaw=-2.0) for seed in range(20)]
    stated = [calibrate(*rows, **target, prevalence=MIX, confidence=0.9) for rows in draws]
    assert sum(map(breaks, stated)) <= 4
    assert all(rule.decide(new).accepted.float().mean() > 0.1 for rule in stated)
    assert sum(breaks(calibrate(*rows, **target, confidence=0.9)) for rows in draws[:5]) == 5


@pytest.mark.parametrize(
    "target", [{"risk": 0.1}, {"coverage": 0.7}, {"ppv": 0.8}, {"gamma": 0.01}]
)
@pytest.mark.parametrize("mix", [MIX, [0.5, 0.5, 0.0]])
def test_without_a_confidence_shares_are_weights(target, mix):
    weight = (3000 * torch.tensor(mix, dtype=torch.float64) / LABELS.bincount())[LABELS]
    expected = calibrate(LOGITS, LABELS, weight=weight, rank_by="softmax", **target)
    found = calibrate(LOGITS, LABELS, prevalence=mix, rank_by="softmax", **target)
    torch.testing.assert_close(found, expected)


def test_every_way_to_state_the_shares_and_every_entry_agree():
    target = {"risk": 0.15, "confidence": 0.9}
    expected = calibrate(LOGITS, LABELS, prevalence=MIX, **target)
    shuffled = {2: 0.05, 0: 0.8, 1: 0.15}
    for shares in (np.array(MIX), torch.tensor(MIX), shuffled, pd.Series(shuffled)):
        torch.testing.assert_close(calibrate(LOGITS, LABELS, prevalence=shares, **target), expected)
    frame, order = pd.DataFrame(LOGITS.numpy(), columns=list("abc")), torch.randperm(3000)
    named = {"c": 0.05, "a": 0.8, "b": 0.15}
    found = calibrate(frame.iloc[order], LABELS[order], prevalence=named, **target)
    torch.testing.assert_close(found, expected)

    model = SelectiveClassifier(torch.nn.Identity(), num_classes=3)
    model.calibrate([(LOGITS, LABELS)], prevalence=MIX, **target)
    assert torch.equal(model.cutoff.band.edge, expected.edge)
    assert "(80%, 15%, 5%)" in " ".join(str(model.certificate).split())

    names = np.array(list("abc"))[LABELS]
    estimator = LogisticRegression().fit(frame, names)
    by_name, by_place = (
        CutoffClassifier(estimator, cv="prefit", prevalence=shares, **target).fit(frame, names)
        for shares in (named, MIX)
    )
    assert torch.equal(by_name.band_.edge, by_place.band_.edge)


def test_a_class_of_one_row_stays_among_the_tested():
    logits, labels = 4 * torch.eye(40)[torch.arange(400) % 39], torch.arange(400) % 39
    logits[0], labels[0] = 4 * torch.eye(40)[39], 39
    shares = (labels.bincount() / 400).tolist()
    rule = calibrate(logits, labels, risk=0.05, prevalence=shares, confidence=0.9)
    assert rule.decide(logits).accepted.all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prevalence": 0.1}, "must list each one's share"),
        ({"prevalence": [0.5, 0.5]}, "one for each class"),
        ({"prevalence": [0.5, 0.4, 0.4]}, "add up to 1"),
        ({"prevalence": [0.5, 0.6, -0.1]}, "must be in"),
        ({"prevalence": {"a": 0.5, "b": 0.3, "c": 0.2}}, "one key for each class"),
        ({"labels": LABELS % 2}, r"no row has, such as \[2\]"),
        ({"groups": torch.arange(3000) // 2}, "groups that each hold one class"),
        ({"risk": [0.1, 0.2, 0.3]}, "Many classes share one risk"),
    ],
)
def test_bad_input(changes, message):
    given = {"scores": LOGITS, "labels": LABELS, "risk": 0.2, "prevalence": MIX, "confidence": 0.9}
    with pytest.raises(ValueError, match=message):
        calibrate(**given | changes)
