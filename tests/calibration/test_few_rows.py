"""The procedure that sets no rows aside."""

import numpy as np
import pytest
import torch
from scipy.stats import binom

from benchmarks.populations import POPULATIONS
from tests.catalogue import class_rows
from torch_cutoff import calibrate
from torch_cutoff._calibration.certified.evidence import Starts, fallback
from torch_cutoff._calibration.certified.trials import TailTrial
from torch_cutoff._calibration.sample import Sample


def test_the_fallback_equals_its_definition():
    rng = np.random.default_rng(0)
    for _ in range(300):
        p_values, shares = 0.07 * rng.random(30) ** 2, 0.05 * rng.dirichlet(np.ones(4))
        sets_out = rng.integers(31, size=4)
        counts_from = np.minimum(sets_out + rng.integers(4, size=4), 30)
        expected, live = [], set()
        for band, p in enumerate(p_values):
            live |= set(np.flatnonzero(sets_out == band))
            expected.append(p <= sum(shares[s] for s in live if counts_from[s] <= band))
            live = {s for s in live if expected[-1] or p <= shares[s]}
        assert fallback(p_values, Starts(shares, sets_out, counts_from)).tolist() == expected


@pytest.mark.parametrize("name", ["flat", "clean, a cliff, then flat", "errors first, tied"])
def test_no_bad_cut_passes_more_often_than_promised(name):
    """With 2,500 trials, a true rate of 7% would fail this test nine times in ten."""
    population, rng, trials = POPULATIONS[name], np.random.default_rng(0), 2500
    failures = 0
    for _ in range(trials):
        sample = Sample(*population.draw(rng, 200), None, torch.float64)
        _, edges = TailTrial(sample, np.zeros(200, bool), "above").passed(0.1, 0.05)
        failures += (population.risk_above(edges) > 0.1).any()
    assert 0 < failures <= binom.ppf(0.998, trials, 0.05)


def test_the_least_rows_that_any_method_needs_are_enough():
    logits = torch.linspace(1, 2, 59)[:, None] * torch.eye(3)[0]
    labels, target = torch.zeros(59, dtype=torch.long), {"risk": 0.05, "confidence": 0.95}
    assert calibrate(logits, labels, **target).decide(logits).accepted.all()
    with pytest.raises(ValueError, match="at least 59"):
        calibrate(logits[1:], labels[1:], **target)


def test_a_hundred_rows_certify_much_of_a_good_scorer():
    new = 3 * class_rows(2000, 5, 99)[0]
    coverages = []
    for seed in range(30):
        logits = 3 * class_rows(100, 5, seed)[0]
        labels = logits.softmax(1).multinomial(1)[:, 0]
        rule = calibrate(logits, labels, risk=0.15, confidence=0.9)
        coverages.append(rule.decide(new).accepted.float().mean())
    assert np.mean(coverages) > 0.8


def test_a_large_tie_is_tested_whole():
    """The sure rows err at 4%, which their whole count shows to be below 5%."""
    scores = np.repeat([1.0, 0.0], [4000, 1000])
    labels = np.r_[np.arange(4000) >= 160, np.arange(1000) < 300]
    band = calibrate(scores, labels, ppv=0.95, confidence=0.95)
    assert band.tolist() == [0.5, 0.5]


def test_npv_mirrors_ppv():
    scores, labels = POPULATIONS["rising"].draw(np.random.default_rng(0), 500)
    ppv = calibrate(scores, labels, ppv=0.85, confidence=0.9)
    npv = calibrate(-scores, ~labels, npv=0.85, confidence=0.9)
    assert npv.lower == -ppv.upper


def test_half_precision_edges_split_the_rows_as_they_were_tested():
    scores = (2 * torch.randn(9000)).bfloat16()
    labels = torch.rand(9000) < scores.sigmoid()
    target = {"ppv": 0.9, "npv": 0.9, "confidence": 0.9}
    narrow, wide = (calibrate(s, labels, **target).decide(s) for s in (scores, scores.double()))
    assert torch.equal(narrow.sign, wide.sign)


@pytest.mark.parametrize("rows", [40, 75, 140, 500, 1500])
@pytest.mark.parametrize("kind", ["risk", "ppv", "npv", "many classes"])
def test_where_all_scores_tie_the_exact_chance_of_failure_is_within_the_promise(kind, rows):
    """A sample is then just its count of errors, so every one that could pass can be tried."""

    def is_certified(errors):
        scores, labels = np.ones(rows), np.arange(rows) >= errors
        target = {"risk": 0.1} if kind in ("risk", "many classes") else {kind: 0.9}
        if kind == "many classes":
            scores, labels = np.tile([0.0, 1.0, -1.0], (rows, 1)), labels.astype(int)
        try:
            calibrate(scores, ~labels if kind == "npv" else labels, **target, confidence=0.95)
        except ValueError:
            return False
        return True

    # Lower counts than these are taken to pass, and higher ones are far above the target.
    counts = np.arange(max(binom.ppf(1e-4, rows, 0.1), 1), binom.ppf(0.9, rows, 0.1)).astype(int)
    passing = [errors for errors in counts if is_certified(errors)]
    chance = binom.cdf(counts[0] - 1, rows, 0.1) + binom.pmf(passing, rows, 0.1).sum()
    assert chance <= 0.05
    assert passing or rows < 75


def test_a_cut_among_adjacent_floats_stays_one_that_passed():
    """As saturated probabilities are. No number lies between them, so the cut is on a row."""
    scores = (1 - torch.arange(200) * 2.0**-24).float()
    band = calibrate(scores, torch.arange(200) < 100, ppv=0.95, confidence=0.95)
    expected = calibrate(scores.double(), torch.arange(200) < 100, ppv=0.95, confidence=0.95)
    assert torch.equal(band.decide(scores).sign > 0, expected.decide(scores).sign > 0)
    assert (band.decide(scores).sign > 0).sum() >= 100
