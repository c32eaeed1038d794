"""On tied scores, a certificate decides alike in every precision, and as its printed rule does."""

import re

import numpy as np
import pytest
import torch
from torch import nn

from torch_cutoff import (
    Band,
    Certificate,
    SelectiveClassifier,
    calibrate,
    certify,
    rows_to_label,
    summarize,
)

ROWS = 3000
TARGETS = [
    {"miss_rate": 0.05, "false_alarm_rate": 0.05},
    {"miss_rate": 0.1},
    {"false_alarm_rate": 0.1},
    {"risk": 0.15},
    {"ppv": 0.8},
    {"npv": 0.8, "ppv": 0.8},
    {"miss_rate": 0.05, "ppv": 0.85},
    {"risk": 0.15, "groups": np.arange(ROWS) // 2},
    {"miss_rate": 0.05, "false_alarm_rate": 0.05, "confidence": None},
    {"coverage": 0.6, "confidence": None},
    {"error_rate": 0.05, "confidence": None},
]


def tied_scores(kind, seed):
    rng = np.random.default_rng(seed)
    labels = rng.random(ROWS) < 0.5
    chance = 1 / (1 + np.exp(-rng.normal(2.4 * labels - 1.2, 1)))
    if kind == "points":  # 0.1 + 0.2 is not 0.3, so each tie comes as several numbers
        signs = rng.random((ROWS, 7)) < chance[:, None]
        return np.where(signs, 1, -1) @ [0.1, 0.2, 0.3, 0.1, 0.7, 0.2, 0.4], labels
    if kind == "percentages":  # 30.000000000000004 is a whole number in float32
        return rng.binomial(10, chance) * 0.1 * 100, labels
    steps = {"votes": 10, "sixths": 6}[kind]
    return rng.binomial(steps, chance) / steps, labels


def in_every_precision(scores):
    return scores, scores.astype(np.float32), scores.tolist(), scores.astype(np.float32).tolist()


def printed_band(certificate):
    rule = " ".join(str(certificate).split()).split(" Rule ")[1].split(" It takes")[0]
    found = (re.search(rf"{word} (-?[\d.e+-]*\d)", rule) for word in ("below", "above"))
    lower, upper = (None if match is None else float(match[1]) for match in found)
    if "if below" in rule:
        return upper, upper
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


@pytest.mark.parametrize("kind", ["votes", "sixths", "points", "percentages"])
@pytest.mark.parametrize("target", TARGETS, ids=lambda target: "-".join(target))
def test_a_band_decides_alike_in_every_precision_and_in_print(kind, target, tmp_path):
    for seed, dtype in enumerate([np.float64, np.float32] * 2):
        scores, labels = tied_scores(kind, seed)
        certify(scores.astype(dtype), labels, **target).save(tmp_path)
        certificate = Certificate.load(tmp_path)
        expected = certificate.decide(scores.astype(dtype)).sign.numpy()
        lower, upper = printed_band(certificate)
        for given in in_every_precision(scores):
            assert (certificate.decide(given).sign.numpy() == expected).all()
            given = np.asarray(given)
            assert ((given > upper) * 1 - (given < lower) == expected).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_promise_holds_in_the_other_precision(dtype):
    scores, labels = tied_scores("votes", 0)
    rates = {"miss_rate": 0.05, "false_alarm_rate": 0.05}
    model = SelectiveClassifier(nn.Identity()).eval()
    model.certify([(torch.from_numpy(scores.astype(dtype)), labels)], **rates)
    for decide in (certify(scores.astype(dtype), labels, **rates).decide, model):
        for other in (np.float32, np.float64):
            summary = summarize(decide(torch.from_numpy(scores.astype(other))), labels)
            assert 0 < summary.miss_rate <= 0.05 and 0 < summary.false_alarm_rate <= 0.05


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_given_rule_holds_the_ties_on_its_edges(dtype):
    scores, labels = tied_scores("votes", 0)
    certificate = certify(scores.astype(dtype), labels, risk=0.2, rule=Band(0.2, 0.7))
    for given in in_every_precision(scores):
        assert (certificate.decide(given).accepted.numpy() == (abs(scores - 0.45) > 0.3)).all()
    assert certificate.rule.tolist() == pytest.approx([0.2, 0.7], rel=1e-6)


def test_each_task_and_subgroup_clears_its_own_ties():
    (votes, labels), (sixths, _) = tied_scores("votes", 0), tied_scores("sixths", 0)
    scores, by = np.c_[votes, sixths], np.arange(ROWS) % 2
    rates = {"miss_rate": 0.05, "false_alarm_rate": 0.05}
    certificate = certify(scores, np.c_[labels, labels], **rates, by=by)
    first, *others = (certificate.decide(given, by=by).sign for given in in_every_precision(scores))
    assert all(first.equal(other) for other in others)


def votes_for_classes(seed):
    rng = np.random.default_rng(seed)
    chances = rng.dirichlet([0.4] * 4, ROWS)
    return rng.multinomial(10, chances) / 10, rng.multinomial(1, chances).argmax(1)


@pytest.mark.parametrize(
    "target",
    [{"risk": 0.3}, {"risk": 0.25}, {"ppv": 0.7}, {"error_rate": 0.1, "confidence": None}],
    ids=str,
)
@pytest.mark.parametrize("rank_by", ["fitted", "softmax"])
def test_votes_for_classes_are_decided_alike(target, rank_by):
    """The same top vote gives log-odds that differ in their last digits, by how the rest fell."""
    for seed, dtype in enumerate([np.float64, np.float32] * 3):
        votes, labels = votes_for_classes(seed)
        certificate = certify(votes.astype(dtype), labels, **target, rank_by=rank_by)
        first, *others = (certificate.decide(given).accepted for given in in_every_precision(votes))
        assert first.any() and all(first.equal(other) for other in others)


@pytest.mark.parametrize("risk", [0.25, 0.3, 0.35])
def test_a_pools_cut_splits_no_tie(risk):
    (votes, truth), labels = votes_for_classes(0), np.full(ROWS, -100)
    while len(rows := rows_to_label(votes, labels, risk=risk, budget=600, round_size=100)):
        labels[rows] = truth[rows]
    certificate = certify(votes, labels, risk=risk, budget=600)
    first, *others = (certificate.decide(given).accepted for given in in_every_precision(votes))
    assert all(first.equal(other) for other in others)


def test_scores_that_crowd_near_1_are_no_tie():
    logits, labels = np.linspace(-30, 30, 400), np.arange(400) >= 330
    certificate = certify(1 / (1 + np.exp(-logits)), labels, false_alarm_rate=0.02)
    assert certificate.decide(1 / (1 + np.exp(-logits))).label.numpy()[labels].all()


def test_whole_numbers_and_untied_scores_keep_their_edges():
    scores, labels = tied_scores("votes", 0)
    points = np.round(10 * scores)
    band = certify(points, labels, miss_rate=0.05, false_alarm_rate=0.05).rule
    assert all(edge % 1 == 0 for edge in band.tolist())
    untied = scores + np.random.default_rng(0).normal(size=ROWS) / 100
    expected = calibrate(untied, labels, coverage=0.8)
    assert certify(untied, labels, coverage=0.8, confidence=None).rule == expected


def test_the_printed_edges_hold_the_untied_scores_that_they_lie_on():
    for seed in range(20):
        scores = torch.randn(200, generator=torch.Generator().manual_seed(seed))
        certificate = certify(scores, scores + torch.randn(200) > 0, coverage=0.5, confidence=None)
        lower, upper = printed_band(certificate)
        decided = [not lower <= score <= upper for score in scores.tolist()]
        assert decided == certificate.decide(scores).accepted.tolist()
