import contextlib

import numpy as np
import pytest
import torch
from scipy.stats import binom

from tests.catalogue import class_rows
from torch_cutoff import SelectiveClassifier, aurc, calibrate
from torch_cutoff._calibration import sample as sampling
from torch_cutoff._calibration.certified import pilot
from torch_cutoff._calibration.ranked_rows import RankedRows

LOGITS, LABELS = class_rows(4000, 5, flaw=3.0)


def outcome(rule, logits, labels, weight):
    out = rule.decide(logits)
    return weight[out.accepted].sum().item(), weight[
        out.accepted & (out.label != labels)
    ].sum().item()


def test_targets_equal_brute_force():
    for seed in range(25):
        logits, labels = class_rows(30, 3, seed)
        logits, weight = logits.round(), torch.randint(1, 4, (30,))
        total = weight.sum().item()

        def found(logits=logits, labels=labels, weight=weight, **target):
            return calibrate(logits, labels, weight=weight, rank_by="softmax", **target)

        rule = found(coverage=1.0)
        edges = [-torch.inf, *rule.decide(logits).confidence]
        every = {
            outcome(rule._replace(edge=torch.full((3,), e)), logits, labels, weight) for e in edges
        }
        best = {
            "coverage": (
                0.6,
                min((o for o in every if 10 * o[0] >= 6 * total), key=lambda o: (o[1], -o[0])),
            ),
            "risk": (0.3, max(o for o in every if 10 * o[1] <= 3 * o[0])),
            "error_rate": (0.1, max(o for o in every if 10 * o[1] <= total)),
            "costs": (
                {"error": 4, "abstain": 1},
                min(every, key=lambda o: (4 * o[1] - o[0], -o[0])),
            ),
        }
        for name, (value, expected) in best.items():
            if expected[0]:
                assert outcome(found(**{name: value}), logits, labels, weight) == expected


def test_ppv_holds_for_every_class_and_one_that_cannot_is_never_decided():
    logits, labels = class_rows(3000, 4)
    labels[logits.argmax(1) == 3] = 0
    for options in ({}, {"confidence": 0.9}):
        out = calibrate(logits, labels, ppv=0.8, **options).decide(logits)
        assert out.label[out.accepted].unique().tolist() == [0, 1, 2]
        assert all(
            (labels[out.accepted & (out.label == k)] == k).float().mean() >= 0.8 for k in range(3)
        )


@pytest.mark.parametrize(
    ("classes", "name"), [(3, "risk"), (10, "risk"), (100, "risk"), (3, "ppv")]
)
def test_the_guarantee_holds_with_a_fitted_confidence(classes, name):
    new, _ = class_rows(8000, classes, 999, flaw=4.0)
    chance = (
        class_rows(8000, classes, 999)[0].softmax(-1).gather(1, new.argmax(1, keepdim=True))[:, 0]
    )
    failures = fitted = certified = 0
    for seed in range(50):
        with contextlib.suppress(ValueError):
            target = {name: 0.2 if name == "risk" else 0.8}
            rule = calibrate(*class_rows(1500, classes, seed, flaw=4.0), **target, confidence=0.8)
            out = rule.decide(new)
            parts = [out.label == k for k in range(classes)] if name == "ppv" else [True]
            failures += any(chance[out.accepted & part].mean() < 0.8 for part in parts)
            fitted, certified = fitted + (rule.weights is not None), certified + 1
    assert failures <= binom.ppf(0.99, 50, 0.2)
    assert certified > 40
    assert fitted > 5


def test_the_fit_repairs_an_overrated_class_and_leaves_few_rows_to_the_softmax():
    new, truth = class_rows(4000, 5, 1, flaw=3.0)
    fitted, plain = (
        calibrate(LOGITS, LABELS, coverage=0.8, rank_by=r).decide(new)
        for r in ("fitted", "softmax")
    )
    assert aurc(fitted.confidence, fitted.label == truth) < 0.9 * aurc(
        plain.confidence, plain.label == truth
    )
    torch.testing.assert_close(plain.confidence.sigmoid(), new.softmax(-1).amax(-1))
    assert calibrate(LOGITS[:60], LABELS[:60], coverage=0.8).weights is None


def test_ones_own_confidence():
    out = calibrate(LOGITS, LABELS, coverage=0.5, rank_by=lambda z: z.amax(1)).decide(LOGITS)
    assert torch.equal(out.confidence, LOGITS.amax(1))
    assert out.accepted.sum() >= 2000


def test_the_order_of_rows_and_a_shift_of_the_logits_play_no_part():
    target, order = {"risk": 0.2, "confidence": 0.9}, LABELS.argsort()
    expected = calibrate(LOGITS.double(), LABELS, **target)
    torch.testing.assert_close(calibrate(LOGITS[order].double(), LABELS[order], **target), expected)
    shifted = calibrate(LOGITS.double().log_softmax(-1), LABELS, **target)
    assert torch.equal(
        shifted.decide(LOGITS.double()).accepted, expected.decide(LOGITS.double()).accepted
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_ruled_out_missing_and_very_sure_classes(dtype):
    logits = torch.cat([30 * LOGITS, torch.full((4000, 1), -torch.inf)], 1).to(dtype)
    logits[0, 1:] = -torch.inf
    out = calibrate(logits, LABELS, coverage=0.5).decide(logits)
    assert out.confidence.isfinite().all()
    assert 0.5 <= out.accepted.float().mean() < 0.52


def test_a_row_of_nan_is_never_accepted():
    rule = calibrate(LOGITS, LABELS, coverage=1.0)
    assert rule.decide([[1, 2, 3, 4, np.nan], [1, 2, 3, 4, 5]]).accepted.tolist() == [False, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": LABELS + 1}, r"class indices from 0 to 4.*\[5\]"),
        ({"labels": LABELS - 1}, "class indices from 0 to 4"),
        ({"labels": LABELS / 2}, "class indices"),
        ({"labels": LABELS[1:]}, "labels must have shape"),
        ({"scores": LOGITS / 0}, "must be finite or minus infinity"),
        ({"rank_by": "entropy"}, "rank_by must be"),
        ({"rank_by": lambda z: z}, r"to an \(n,\) tensor"),
        ({"coverage": None, "miss_rate": 0.1}, "needs one score for each row"),
        ({"coverage": None, "risk": 1e-4, "confidence": 0.9}, "can certify risk="),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        calibrate(**{"scores": LOGITS, "labels": LABELS, "coverage": 0.8, **changes})


@pytest.mark.parametrize("groups", [None, torch.arange(4000) // 5])
def test_chunks_batches_and_the_order_of_tied_rows_play_no_part(groups, monkeypatch):
    logits, labels = LOGITS.round(), LABELS.masked_fill(torch.arange(4000) % 9 == 0, -100)
    target, order = {"risk": 0.25, "confidence": 0.9}, torch.randperm(4000)
    expected = calibrate(logits, labels, groups=groups, **target)
    assert expected.weights is not None
    monkeypatch.setattr(sampling, "CHUNK", 37)
    batches = zip(logits[order].split(333), labels[order].split(333), strict=True)
    model = SelectiveClassifier(torch.nn.Identity(), num_classes=5)
    found = model.calibrate(batches, groups=None if groups is None else groups[order], **target)
    torch.testing.assert_close(found, expected)


def test_a_large_pilot_is_laid_out_from_quantiles_at_little_cost(monkeypatch):
    def coverage():
        rule = calibrate(LOGITS, LABELS, groups=torch.arange(4000) // 2, risk=0.15, confidence=0.9)
        return rule.decide(LOGITS).accepted.float().mean().item()

    whole = coverage()
    monkeypatch.setattr(pilot, "MOST_ROWS", 500)
    monkeypatch.setattr(pilot, "QUANTILES", 400)
    assert 0 < abs(coverage() - whole) < 0.01


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tied_rows_that_differ_only_by_rounding_have_one_order(dtype):
    def in_order(order):
        rows = RankedRows(5)
        rows.add(LOGITS.round().to(dtype)[order], LABELS[order], None, "fitted")
        return torch.from_numpy(rows.features_of(rows.in_canonical_order()))

    assert torch.equal(in_order(torch.arange(4000)), in_order(torch.randperm(4000)))
