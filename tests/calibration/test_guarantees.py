import contextlib
import re

import numpy as np
import pytest
import torch
from scipy.stats import binom, norm

from torch_cutoff import calibrate

TRIALS = 200  # benchmarks/guarantees.py has the long runs
populations = pytest.mark.parametrize(
    ("prevalence", "tied"), [(0.5, False), (0.5, True), (0.05, False), (0.05, True)]
)


def draw(rng, size, prevalence, tied):
    """Negatives N(0, 1) and positives N(2, 1), rounded to halves if tied."""
    labels = rng.random(size) < prevalence
    scores = rng.normal(size=size) + 2 * labels
    return ((2 * scores).round() / 2 if tied else scores), labels


def true_shares(band, tied):
    """P(below | class) and P(above | class), negatives first."""
    lower, upper = map(float, band)
    if tied:
        lower, upper = np.ceil(2 * lower) / 2 - 0.25, np.floor(2 * upper) / 2 + 0.25
    return norm.cdf(lower - np.array([0, 2])), norm.sf(upper - np.array([0, 2]))


def assert_within_chance(failures, confidence):
    assert failures <= binom.ppf(0.999, TRIALS, 1 - confidence)


@populations
@pytest.mark.parametrize("rate", [0.08, 0.3], ids=["wide", "no width"])
def test_both_rates_hold_at_once(prevalence, tied, rate):
    rng, failures = np.random.default_rng(0), {0.9: 0, None: 0}
    for _ in range(TRIALS):
        rows = draw(rng, 2000, prevalence, tied)
        for confidence in failures:
            band = calibrate(*rows, miss_rate=rate, false_alarm_rate=0.05, confidence=confidence)
            below, above = true_shares(band, tied)
            failures[confidence] += below[1] > rate or above[0] > 0.05
    assert_within_chance(failures[0.9], 0.9)
    if not tied and rate == 0.08:
        assert failures[0.9] > TRIALS * 0.04  # the bound is not slack
        assert failures[None] > TRIALS * 0.5  # and it is needed


@populations
def test_risk_holds(prevalence, tied):
    rng, prior = np.random.default_rng(0), np.array([1 - prevalence, prevalence])
    risk = 0.08 if prevalence == 0.5 else 0.02
    failures, coverages = 0, []
    for _ in range(TRIALS):
        try:
            band = calibrate(*draw(rng, 2000, prevalence, tied), risk=risk, confidence=0.9)
        except ValueError:
            coverages.append(0)
            continue
        below, above = (prior * share for share in true_shares(band, tied))
        coverages.append(below.sum() + above.sum())
        failures += below[1] + above[0] > risk * coverages[-1]
    assert_within_chance(failures, 0.9)
    assert np.mean(coverages) > 0.5


@pytest.mark.filterwarnings("ignore:scores run the wrong way")
def test_risk_is_rarely_certified_when_no_band_meets_it():
    rng, certified = np.random.default_rng(0), 0
    for _ in range(TRIALS):
        try:
            calibrate(rng.normal(size=400), rng.random(400) < 0.205, risk=0.2, confidence=0.9)
            certified += 1
        except ValueError:
            pass
    assert_within_chance(certified, 0.9)


def test_rate_errors_name_the_rows_needed_and_the_rate_reachable():
    def certify(positives, miss_rate):
        labels = torch.arange(1000 + positives) >= 1000
        scores = torch.randn(len(labels)) + labels
        return calibrate(scores, labels, miss_rate=miss_rate, false_alarm_rate=0.1, confidence=0.95)

    with pytest.raises(ValueError, match=r"needs at least 182 positive rows, got 181"):
        certify(181, 0.02)
    certify(182, 0.02)
    with pytest.raises(ValueError, match=r"can certify miss_rate=0\.0709"):
        certify(50, 0.02)
    certify(50, 0.0709)


def test_risk_error_names_a_reachable_risk():
    rows = draw(np.random.default_rng(0), 300, 0.5, False)
    with pytest.raises(ValueError, match="at least 2995 decided rows") as caught:
        calibrate(*rows, risk=0.001, confidence=0.95)
    reachable = float(re.search(r"can certify risk=([\d.]+\d)", str(caught.value))[1])
    assert calibrate(*rows, risk=reachable, confidence=0.95).decide(rows[0]).accepted.any()


def test_weights_void_a_guarantee():
    rows = draw(np.random.default_rng(0), 300, 0.5, False)
    with pytest.raises(ValueError, match="count once"):
        calibrate(*rows, risk=0.2, confidence=0.9, weight=np.full(300, 2.0))


@pytest.mark.filterwarnings("ignore:scores run the wrong way")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("target", [{"risk": 0.15}, {"miss_rate": 0.1, "false_alarm_rate": 0.1}])
def test_every_order_of_the_rows_gives_the_same_band(target, tied):
    """So what the simulations show for one order holds for all."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        scores, labels = draw(rng, 1000, 0.5, tied)
        orders = rng.permutation(1000), labels.argsort(), (~labels).argsort(), scores.argsort()
        expected = calibrate(scores, labels, **target, confidence=0.9)
        for order in orders:
            assert calibrate(scores[order], labels[order], **target, confidence=0.9) == expected


@pytest.mark.filterwarnings("ignore:scores run the wrong way")
def test_sorted_rows_just_past_the_boundary_are_rarely_certified():
    rng, certified = np.random.default_rng(2), 0
    for trial in range(TRIALS):
        scores = 1.0 * (rng.random(350) < 0.1)
        labels = rng.random(350) < 0.1005 + 0.05 * scores
        rows = (labels, ~labels, scores)[trial % 3].argsort(kind="stable")
        with contextlib.suppress(ValueError):
            calibrate(scores[rows], labels[rows], risk=0.1, confidence=0.95)
            certified += 1
    assert_within_chance(certified, 0.95)


@pytest.mark.parametrize(
    ("scores", "chance", "coverage"),
    [
        (lambda rng: 1.0 * (rng.random(10_000) < 0.1), lambda s: 0.01 + 0.39 * s, 0.88),
        (lambda rng: rng.random(100_000), lambda s: np.where(s > 0.8, 0.99, 0.3), 0.22),
        (lambda rng: rng.random(20_000), lambda s: np.where(s < 0.05, 0.005, 0.6), 0.045),
        (lambda rng: rng.normal(-7, 1, 5000), np.exp, 0.99),
    ],
    ids=["two levels", "clean top", "thin clean bottom", "rare positives"],
)
def test_a_plainly_reachable_risk_is_certified(scores, chance, coverage):
    for rng in map(np.random.default_rng, range(10)):
        drawn = scores(rng)
        band = calibrate(drawn, rng.random(len(drawn)) < chance(drawn), risk=0.05, confidence=0.95)
        assert band.decide(drawn).accepted.float().mean() > coverage


def test_a_band_that_decides_nothing_warns():
    scores = np.arange(113) % 5
    labels = np.random.default_rng(2).random(113) < 0.3 + 0.1 * scores
    with pytest.warns(UserWarning, match="decides none of these rows"):
        calibrate(scores, labels, miss_rate=0.1, false_alarm_rate=0.1, confidence=0.95)
