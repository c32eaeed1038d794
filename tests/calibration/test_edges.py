"""Targets for each edge, costs, prevalence and groups."""

import contextlib
import itertools

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom, norm

from tests.calibration.test_band_search import small_problems
from tests.calibration.test_guarantees import draw, true_shares
from torch_cutoff import calibrate

pytestmark = pytest.mark.filterwarnings("ignore:scores run the wrong way", "ignore:The band for")
LEVELS = {"miss_rate": 0.2, "npv": 0.7, "false_alarm_rate": 0.25, "ppv": 0.75}
SINGLES = [(name,) for name in LEVELS]
PAIRS = [("miss_rate", "ppv"), ("npv", "false_alarm_rate"), ("npv", "ppv")]


def tallies(scores, labels, weight, lower, upper):
    """The weight of misses, rows below, false alarms and rows above."""
    below, above = scores < float(lower), scores > float(upper)
    return [weight[rows].sum() for rows in (below & labels, below, above & ~labels, above)]


def all_bands(scores):
    return itertools.combinations_with_replacement(
        np.arange(scores.min() - 0.5, scores.max() + 1, 0.5), 2
    )


@pytest.mark.parametrize("names", SINGLES + PAIRS)
def test_targets_equal_brute_force(names):
    for scores, labels, weight, _ in itertools.islice(small_problems(), 60):
        every = [tallies(scores, labels, weight, *band) for band in all_bands(scores)]
        wholes = weight[labels].sum(), weight[~labels].sum()

        def meets(name, counts, wholes=wholes):
            misses, below, alarms, above = counts
            errors, allowed = {
                "miss_rate": (misses, 0.2 * wholes[0]),
                "npv": (misses, 0.3 * below),
                "false_alarm_rate": (alarms, 0.25 * wholes[1]),
                "ppv": (alarms, 0.25 * above),
            }[name]
            return errors <= allowed + 1e-9

        def merit(counts):
            if len(names) == 2:
                return counts[1] + counts[3], -counts[0] - counts[2]
            return counts[1] + counts[3], counts[1 if names[0] in ("miss_rate", "npv") else 3]

        target = {name: LEVELS[name] for name in names}
        sides = [(name, side) for name, side in (("npv", 1), ("ppv", 3)) if name in names]
        if all(any(c[side] and meets(name, c) for c in every) for name, side in sides):
            found = tallies(
                scores, labels, weight, *calibrate(scores, labels, weight=weight, **target)
            )
            assert all(meets(name, found) for name in names)
            assert merit(found) == max(merit(c) for c in every if all(meets(n, c) for n in names))
        else:
            with pytest.raises(ValueError, match="the best of any cut is"):
                calibrate(scores, labels, weight=weight, **target)


@pytest.mark.parametrize("prices", [(5, 2, 1), (1, 1, 3), (4, 4, 2), (3, 0, 1)])
def test_costs_equal_brute_force(prices):
    for scores, labels, weight, _ in itertools.islice(small_problems(), 60):

        def cost(band, rows=(scores, labels, weight)):
            misses, below, alarms, above = tallies(*rows, *band)
            return np.dot(prices, [misses, alarms, rows[2].sum() - below - above]), -below - above

        costs = dict(zip(("miss", "false_alarm", "abstain"), prices, strict=True))
        assert cost(calibrate(scores, labels, weight=weight, costs=costs)) == min(
            map(cost, all_bands(scores))
        )


@pytest.mark.parametrize(
    "target",
    [
        {"ppv": 0.6},
        {"risk": 0.05},
        {"error_rate": 0.021},
        {"costs": {"miss": 9, "false_alarm": 3, "abstain": 1}},
    ],
)
def test_a_prevalence_equals_repeating_rows(target):
    labels = np.arange(400) < 200
    scores, times = np.random.default_rng(0).normal(size=400) + 2 * labels, np.where(labels, 1, 9)
    assert calibrate(scores, labels, prevalence=0.1, **target) == calibrate(
        scores.repeat(times), labels.repeat(times), **target
    )


@pytest.mark.parametrize("names", SINGLES + PAIRS)
@pytest.mark.parametrize(("prevalence", "tied"), [(0.5, False), (0.1, True)])
def test_each_guarantee_holds(names, prevalence, tied):
    rng, prior, failures, certified = (
        np.random.default_rng(0),
        np.array([1 - prevalence, prevalence]),
        0,
        0,
    )
    levels = {"miss_rate": 0.15, "npv": 0.95, "false_alarm_rate": 0.05, "ppv": 0.6 + prevalence / 2}
    for _ in range(100):
        scores, labels = draw(rng, 1500, prevalence, tied)
        with contextlib.suppress(ValueError):
            order = labels.argsort()
            band = calibrate(
                scores[order], labels[order], **{n: levels[n] for n in names}, confidence=0.8
            )
            below, above = true_shares(band, tied)
            broken = {
                "miss_rate": below[1] > levels["miss_rate"],
                "npv": prior[0] * below[0] < levels["npv"] * (prior @ below),
                "false_alarm_rate": above[0] > levels["false_alarm_rate"],
                "ppv": prior[1] * above[1] < levels["ppv"] * (prior @ above),
            }
            failures, certified = failures + any(broken[name] for name in names), certified + 1
            assert len(names) == 2 or band.decide(scores).accepted.all()
    assert failures <= binom.ppf(0.999, 100, 0.2)
    assert certified > 70


def draw_groups(rng, count, uneven):
    """Each group shifts its scores, and large groups are the easier ones."""
    sizes = rng.choice([3, 60], count) if uneven else np.full(count, 30)
    groups = np.arange(count).repeat(sizes)
    labels = rng.random(len(groups)) < 0.5
    lead = np.where(sizes < 10, 1.0, 1.8)[groups] * (2 * labels - 1)
    return (
        lead + rng.normal(size=count)[groups] + 0.3 * rng.normal(size=len(groups)),
        labels,
        groups,
    )


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize(
    "target",
    [{"risk": 0.08}, {"miss_rate": 0.1, "false_alarm_rate": 0.1}, {"npv": 0.9, "ppv": 0.9}],
)
def test_guarantees_hold_on_correlated_groups(target, uneven):
    rng, leads = np.random.default_rng(0), np.array([1.0, 1.8] if uneven else [1.8])
    # A group counts for a class's rate only if it has a row of that class.
    present = np.array([1 - 0.5**3, 1] if uneven else [1])
    failures, coverage = {"groups": 0, "rows": 0}, []
    for _ in range(40):
        scores, labels, groups = draw_groups(rng, 300, uneven)
        for unit, given in (("rows", None), ("groups", groups)):
            lower, upper = -np.inf, np.inf
            with contextlib.suppress(ValueError):
                lower, upper = map(
                    float, calibrate(scores, labels, groups=given, **target, confidence=0.9)
                )
            misses, cleared, alarms, caught = norm.cdf(
                np.array([lower - leads, lower + leads, -upper - leads, leads - upper])
                / np.hypot(1, 0.3)
            )
            decided = (misses + cleared + alarms + caught).mean()
            broken = {
                "risk": (misses + alarms).mean() > 0.08 * decided,
                "miss_rate": np.average(misses, weights=present) > 0.1,
                "false_alarm_rate": np.average(alarms, weights=present) > 0.1,
                "npv": misses.mean() > 0.1 * (misses + cleared).mean(),
                "ppv": alarms.mean() > 0.1 * (alarms + caught).mean(),
            }
            failures[unit] += any(broken[name] for name in target)
        coverage.append(decided / 2)
    assert failures["groups"] <= binom.ppf(0.99, 40, 0.1)
    assert np.mean(coverage) > 0.4
    assert not uneven or failures["rows"] > 20


def test_the_order_and_names_of_groups_play_no_part():
    rng = np.random.default_rng(0)
    scores, labels, groups = draw_groups(rng, 300, True)
    order, names = rng.permutation(len(scores)), rng.permutation(300).astype(str)
    expected = calibrate(scores, labels, groups=groups, risk=0.15, confidence=0.9)
    assert (
        calibrate(
            scores[order], labels[order], groups=names[groups][order], risk=0.15, confidence=0.9
        )
        == expected
    )


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"ppv": 0.999, "confidence": 0.9}, r"can certify ppv=0\.\d"),
        (
            {"miss_rate": 0.05, "confidence": 0.9, "groups": np.arange(300) % 10},
            "groups with a positive row, got 10",
        ),
        ({"miss_rate": 0.1, "npv": 0.9}, "exactly one target"),
        ({"costs": {"miss": 1}}, "costs must be dict"),
        ({"costs": {"error": 1, "abstain": 1}}, "A band takes costs"),
        ({"costs": {"miss": -1, "false_alarm": 1, "abstain": 1}}, "at least 0"),
    ],
)
def test_refusals_say_what_can_be_done(target, message):
    rng = np.random.default_rng(0)
    scores = rng.normal(0, 2, 300)
    with pytest.raises(ValueError, match=message):
        calibrate(scores, rng.random(300) < expit(scores), **target)
