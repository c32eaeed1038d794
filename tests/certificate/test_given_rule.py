"""A rule that was fixed beforehand, and a layer's constraints."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom
from torch import nn

from tests.certificate.cases import LABELS, LOGITS, TAGS
from tests.scorers import top_logit
from torch_cutoff import (
    Band,
    Certificate,
    ClassRule,
    CutoffLayer,
    SelectiveClassifier,
    UncertifiableError,
    calibrate,
    certify,
    summarize,
)

SCORES, IS_ILL, ZONE = LOGITS[:, 1], TAGS[:, 1], Band(-1, 2)
PATIENTS = np.arange(3000) // 3


def passes(*arguments, **options):
    try:
        return certify(*arguments, **options).valid
    except UncertifiableError:
        return False


@pytest.mark.parametrize("name", ["risk", "miss_rate", "false_alarm_rate", "ppv", "npv"])
def test_a_band_passes_exactly_up_to_its_clopper_pearson_bound(name):
    low, high = summarize(ZONE.decide(SCORES), IS_ILL).interval(name, confidence=0.9)
    bound, looser = (low, -1e-6) if name in ("ppv", "npv") else (high, 1e-6)
    assert certify(SCORES, IS_ILL, rule=ZONE, **{name: bound + looser}).rule == ZONE
    with pytest.raises(UncertifiableError, match=f"The rule's {name} is .* can certify {name}="):
        certify(SCORES, IS_ILL, rule=ZONE, **{name: bound - looser})


def test_both_promises_must_pass_and_each_has_the_whole_failure_probability(tmp_path):
    summary = summarize(ZONE.decide(SCORES), IS_ILL)
    target = {
        name: summary.interval(name, 0.9)[1] + 1e-6 for name in ("miss_rate", "false_alarm_rate")
    }
    certify(SCORES, IS_ILL, rule=ZONE, **target).save(tmp_path)
    assert "The rule was fixed beforehand" in " ".join(str(Certificate.load(tmp_path)).split())
    with pytest.raises(UncertifiableError, match=r"does not meet miss_rate=0\.001"):
        certify(SCORES, IS_ILL, rule=ZONE, **target | {"miss_rate": 0.001})


@pytest.mark.parametrize("rank_by", ["softmax", "fitted", top_logit])
def test_a_rule_for_classes_is_tested_with_its_own_confidence(rank_by):
    rule = calibrate(LOGITS[:2000], LABELS[:2000], coverage=0.5, rank_by=rank_by)
    rule = rule._replace(edge=rule.edge + torch.tensor([0, 0.1, 0, math.inf]))
    logits, labels = LOGITS[2000:], LABELS[2000:]
    summary = summarize(out := rule.decide(logits), labels)
    bound = summary.interval("risk", 0.9)[1]
    certificate = certify(logits, labels, rule=rule, risk=bound + 1e-6)
    assert certificate.decide(logits).accepted.equal(out.accepted)
    assert not passes(logits, labels, rule=rule, risk=bound - 1e-6)

    answers = summary.confusion[:, :3]
    for ppv in (0.5, 0.7, 0.8, 0.9, 0.95):
        p_values = binom.cdf(answers.sum(0) - answers.diagonal(), answers.sum(0), 1 - ppv)
        assert passes(logits, labels, rule=rule, ppv=ppv) == (p_values.max() <= 0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"miss_rate": 0.2, "groups": np.arange(200) // 2},
        {"risk": 0.2, "groups": np.arange(200) // 2},
        {"ppv": 0.8, "prevalence": 0.5},
    ],
)
def test_groups_and_a_prevalence_at_the_boundary(options):
    """A fifth of each class is on the wrong side, or in the good case a twentieth."""
    rng, labels = np.random.default_rng(0), np.arange(200) < 100

    def share_passed(error_rate, trials):
        draws = (
            rng.random(100).repeat(2) if "groups" in options else rng.random(200)
            for _ in range(trials)
        )
        sides = (np.where((draw < error_rate) != labels, 1.0, -1.0) for draw in draws)
        given = {"rule": Band(0, 0), "confidence": 0.8, **options}
        return np.mean([passes(scores, labels, **given) for scores in sides])

    assert share_passed(0.2001, 100) < 0.2 and share_passed(0.05, 20) > 0.8


def test_tasks_subgroups_answers_and_a_model():
    rule = Band(torch.tensor([-3.0, -3, 3, -3]), torch.full((4,), 3.0))
    with pytest.warns(UserWarning, match="1 of 4 tasks cannot meet"):
        lower, _ = certify(LOGITS, TAGS, miss_rate=0.1, rule=rule).rule
    assert lower.tolist() == [-3, -3, -math.inf, -3]

    is_old = torch.arange(3000) < 600
    with pytest.warns(UserWarning, match=r"abstain on every row: \[True\]"):
        certificate = certify(SCORES - 4 * is_old, IS_ILL, miss_rate=0.15, rule=ZONE, by=is_old)
    assert certificate.subgroups == {False: ZONE, True: None}

    above = Band(-math.inf, 2)
    assert certify(SCORES, correct=IS_ILL, risk=0.1, rule=above).rule == above

    model = SelectiveClassifier(nn.Identity(), num_classes=4).eval()
    assert model.certify([(LOGITS, LABELS)], risk=0.3, rule=ClassRule([3.0] * 4)).valid
    assert model(LOGITS).accepted.equal(ClassRule([3.0] * 4).decide(LOGITS).accepted)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rule": (4, 10)}, "must be a Band"),
        ({"rule": Band(2, 1)}, "lower <= upper"),
        ({"rule": Band(math.nan, 1)}, "NaN edges"),
        ({"rule": Band(-99, 99)}, "decides none of the rows"),
        ({"confidence": None}, "tested at a confidence level"),
        ({"scores": LOGITS, "labels": TAGS}, "has 1 task"),
        ({"scores": LOGITS, "labels": LABELS}, "need a ClassRule"),
        ({"scores": LOGITS, "labels": LABELS, "rule": ClassRule([0.0] * 3)}, "has 3 classes"),
        ({"labels": None, "correct": IS_ILL}, "no lower edge"),
        (
            {
                "scores": LOGITS,
                "labels": LABELS,
                "rule": ClassRule([0.0] * 4),
                "rank_by": "softmax",
            },
            "its own confidence score",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        certify(**{"scores": SCORES, "labels": IS_ILL, "risk": 0.2, "rule": ZONE} | changes)


def constrained(constraints, **options):
    layer = CutoffLayer(error_rate=0.05, solver="cvxpylayers", constraints=constraints, **options)
    return SelectiveClassifier(nn.Identity(), layer).eval()


TARGETS = {
    "rates": {"miss_rate": 0.1, "false_alarm_rate": 0.1},
    "one rate": {"miss_rate": 0.1},
    "risk": {"risk": 0.1},
    "values": {"npv": 0.9, "ppv": 0.9},
    "values in groups": {"npv": 0.85, "ppv": 0.85, "groups": PATIENTS},
}


@pytest.mark.parametrize("name", TARGETS)
def test_constraints_that_do_not_bind_change_nothing(name):
    model = constrained(lambda band: [band.half_width >= -1])
    certificate = model.certify([(SCORES, IS_ILL)], **TARGETS[name])
    assert certificate.rule == certify(SCORES, IS_ILL, **TARGETS[name]).rule


@pytest.mark.parametrize("name", TARGETS)
def test_a_certified_band_meets_its_constraints_and_little_more(name):
    free = certify(SCORES, IS_ILL, **TARGETS[name]).rule
    width, upper = float(free.half_width) + 0.3, float(free.upper) + 0.4
    model = constrained(lambda band: [band.half_width >= width, band.upper >= upper])
    certificate = model.certify([(SCORES, IS_ILL)], **TARGETS[name])
    band = certificate.rule
    assert width - 1e-5 <= band.half_width < width + 0.3 and band.upper >= upper - 1e-5
    assert "meets the constraints" in " ".join(str(certificate).split())
    assert passes(SCORES, IS_ILL, rule=band, **TARGETS[name])


@pytest.mark.parametrize("name", ["rates", "risk", "values"])
def test_an_equality_is_met(name):
    model = constrained(lambda band: [band.center == 0.5])
    band = model.certify([(SCORES, IS_ILL)], **TARGETS[name]).rule
    assert band.center == pytest.approx(0.5, abs=1e-5) and band.half_width < 2.5
    assert passes(SCORES, IS_ILL, rule=band, **TARGETS[name])


@pytest.mark.parametrize(
    "target", [{"risk": 0.2}, {"ppv": 0.7}, {"risk": 0.25, "groups": PATIENTS}]
)
def test_edges_of_classes_meet_their_constraints(target):
    free = certify(LOGITS, LABELS, **target, rank_by="softmax").rule.edge
    least = float(free[0]) + 0.5
    model = constrained(lambda rule: [rule.edge[0] >= least], num_classes=4)
    edge = model.certify([(LOGITS, LABELS)], **target).rule.edge
    assert least - 1e-5 <= edge[0] < least + (0.2 if "groups" in target else 1e-4)
    assert edge[1] == pytest.approx(float(free[1] if "ppv" in target else edge[0]), abs=1e-4)


@pytest.mark.parametrize(
    "target", [{"npv": 0.95, "ppv": 0.95}, {"miss_rate": 0.02, "false_alarm_rate": 0.02}]
)
def test_constraints_that_no_certified_band_meets_leave_the_model_as_it_was(target):
    model = constrained(lambda band: [band.half_width <= 0.1, band.center == 0])
    with pytest.raises(UncertifiableError):
        model.certify([(SCORES, IS_ILL)], **target)
    with pytest.raises(ValueError, match="does not meet the layer's constraints"):
        model.certify([(SCORES, IS_ILL)], **target, rule=ZONE)
    assert model.certificate is None
