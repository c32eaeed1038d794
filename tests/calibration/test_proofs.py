"""Each step that docs/proofs.md relies on, where a simulation would be too blunt to see it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import binom

from tests.catalogue import class_rows
from torch_cutoff import Band, ClassRule, UncertifiableError, calibrate, certify
from torch_cutoff._calibration import top_class
from torch_cutoff._calibration.certified import evidence, pilot, procedures, trials
from torch_cutoff._calibration.certified.constrained import spans_of
from torch_cutoff._calibration.certified.sequential_test import Plan, Walk, count_aside
from torch_cutoff._calibration.certified.tally import tally
from torch_cutoff._calibration.prevalence import staked, with_classes
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.sample import Sample
from torch_cutoff._input.targets import Target

RNG = np.random.default_rng(0)
LABELS = RNG.random(3000) < 0.4
SCORES = RNG.normal(size=3000) + 1.5 * LABELS
GROUPS = np.sort(RNG.integers(600, size=3000) ** 2 // 600)  # of one to over a hundred rows
SAMPLE, PILOT = Sample(SCORES, LABELS, None, torch.float64), np.arange(3000) < 400


def errors_of(band, scores=SCORES):
    sign = band.decide(scores).sign.numpy()
    return int(np.sum(LABELS & (sign < 0))), int(np.sum(~LABELS & (sign > 0)))


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.99])
def test_each_rate_allows_the_most_errors_that_the_binomial_does(confidence):
    def most_errors(rows, failure):
        return int(np.sum(binom.cdf(np.arange(rows), rows, 0.05) <= failure)) - 1

    sizes, rates = (LABELS.sum(), (~LABELS).sum()), {"miss_rate": 0.05, "false_alarm_rate": 0.05}
    both = errors_of(calibrate(SCORES, LABELS, **rates, confidence=confidence))
    assert both == tuple(most_errors(rows, 1 - confidence**0.5) for rows in sizes)
    for side, name in enumerate(rates):
        alone = calibrate(SCORES, LABELS, **{name: 0.05}, confidence=confidence)
        assert errors_of(alone)[side] == most_errors(sizes[side], 1 - confidence)


@pytest.mark.parametrize(
    ("pair", "groups"),
    [
        ({"miss_rate": 0.05, "ppv": 0.8}, None),
        ({"npv": 0.9, "false_alarm_rate": 0.05}, None),
        ({"npv": 0.9, "ppv": 0.8}, None),
        ({"miss_rate": 0.05, "false_alarm_rate": 0.05}, np.arange(3000) // 2),
    ],
)
def test_any_other_pair_gives_each_edge_half_of_the_failure_probability(pair, groups):
    def errors(confidence, **target):
        return errors_of(calibrate(SCORES, LABELS, **target, groups=groups, confidence=confidence))

    alone = [errors(0.6, **{name: pair[name]})[side] for side, name in enumerate(pair)]
    assert list(errors(0.2, **pair)) == alone


def chance_by_bets(errors, decided, rate):
    """From the manual's formula, with the stakes and purses written out."""
    gain = (rate * decided - errors) / (1 - rate)
    stakes = {0.95: 0.45, 0.6: 0.25, 0.3: 0.15, 0.12: 0.1, 0.04: 0.05}
    return 1 / sum(purse * np.prod(1 + stake * gain) for stake, purse in stakes.items())


def share_of_groups(mask, among):
    """For each group that has rows ``among`` those, the share of them that the mask holds."""
    sizes = np.bincount(GROUPS, among)
    return np.bincount(GROUPS, mask & among)[sizes > 0] / sizes[sizes > 0]


@pytest.mark.parametrize("rate", [0.05, 0.1, 0.2])
@pytest.mark.parametrize("decimals", [1, 9])
def test_a_rate_over_groups_has_the_last_edge_that_the_bets_pass(rate, decimals):
    scores = SCORES.round(decimals)
    band = calibrate(scores, LABELS, miss_rate=rate, groups=GROUPS, confidence=0.9)
    missed = scores < band.lower.item()
    one_more = scores <= scores[LABELS & ~missed].min()
    chances = [chance_by_bets(share_of_groups(m, LABELS), 1, rate) for m in (missed, one_more)]
    assert chances[0] <= 0.1 < chances[1]


def least_confidence_that_fails(scores, labels, **options):
    low, high = 0.0, 1.0
    for _ in range(14):
        try:
            certify(scores, labels, **options, confidence=(middle := (low + high) / 2))
            low = middle
        except UncertifiableError:
            high = middle
    return high


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("name", ["miss_rate", "risk"])
def test_a_given_rule_passes_at_just_its_own_p_value(name, groups):
    """The band is closed, so the ties on its edges are not decided."""
    scores, everyone = np.round(2 * SCORES) / 2, np.ones(3000, bool)
    decided = (scores < 0) | (scores > 1.5)
    wrong = decided & ((scores > 0) != LABELS)
    among, at_stake = (LABELS, everyone) if name == "miss_rate" else (everyone, decided)
    errors, stakes = (share_of_groups(mask, among) for mask in (wrong, at_stake))
    if groups is None:
        rate = 1.1 * np.sum(wrong & among) / np.sum(at_stake & among)
        expected = binom.cdf(np.sum(wrong & among), np.sum(at_stake & among), rate)
    else:
        rate = 1.4 * errors.sum() / stakes.sum()
        expected = chance_by_bets(errors, stakes, rate)
    found = least_confidence_that_fails(
        scores, LABELS, **{name: rate}, groups=groups, rule=Band(0, 1.5)
    )
    assert 0.01 < expected < 0.9 and 1 - found == pytest.approx(expected, abs=2e-4)


def trial_of(sample, side):
    return trials.make_trial(sample, PILOT, side, None, None)


@pytest.mark.parametrize("side", ["both", "above"])
def test_the_pilot_lays_out_the_bands_and_only_the_other_rows_test_them(side):
    ladder = trial_of(SAMPLE, side).ladders[side]
    for lower, upper, errors, decided in zip(*ladder[:2], *ladder.evidence, strict=True):
        sign = (SCORES[~PILOT] > upper) * 1 - (SCORES[~PILOT] < lower)
        assert (np.sum(sign == 1 - 2 * LABELS[~PILOT]), np.sum(sign != 0)) == (errors, decided)
    other = trial_of(replace(SAMPLE, labels=LABELS ^ ~PILOT), side).ladders[side]
    assert (other.lower == ladder.lower).all() and (other.upper == ladder.upper).all()


@pytest.mark.parametrize("risk", [0.002, 0.1])
@pytest.mark.parametrize("groups", [None, np.arange(3000) // 2])
@pytest.mark.parametrize("side", ["both", "above", "below"])
def test_the_shares_add_up_to_the_failure_probability(side, groups, risk):
    share = None if groups is None else np.full(1500, 0.5)
    sample = replace(SAMPLE, groups=groups, group_share=share)
    starts = trial_of(sample, side).starts(risk, 0.05)
    assert sum(start.shares.sum() for start in starts.values()) == pytest.approx(0.05)


def test_a_share_counts_only_once_its_rank_of_rows_is_right():
    decided = np.arange(1, 2001)
    counts = evidence.Counts(np.minimum(decided, 7), decided)  # the seven surest rows are wrong
    _, sets_out, counts_from = evidence.starts_at_ranks(counts, 2000, 0.05, 0.05)
    assert len(sets_out) > 3 and (counts_from == sets_out + 7).all()


def test_a_share_is_lost_at_a_band_that_fails():
    starts = evidence.Starts(np.array([0.03, 0.02]), np.array([0, 2]), np.array([0, 2]))
    passed = evidence.fallback(np.array([0.01, 0.5, 0.015, 0.04, 0.001]), starts)
    assert passed.tolist() == [True, False, True, False, False]


@pytest.mark.parametrize("rows", [3000, 9000])
def test_the_tested_rows_have_no_say_in_the_pilot_or_in_the_fitted_confidence(rows, monkeypatch):
    monkeypatch.setattr(pilot, "_hash", lambda *_: 0)  # as a truly random draw is, it is fixed
    logits, labels = class_rows(rows, 4, flaw=3.0)

    def learned(labels):
        ranked = RankedRows(4)
        ranked.add(logits, labels, None, "fitted")
        confidence = top_class.learn_confidence(
            ranked, Target(risk=0.1, confidence=0.9), None, "fitted"
        )
        return ranked.pilot, confidence.weights

    drawn, weights = learned(labels)
    again, same = learned(torch.where(torch.from_numpy(drawn), labels, logits.argmax(1)))
    assert (again == drawn).all() and same.equal(weights) and drawn.mean() == pytest.approx(0.3)


def test_a_pilot_grows_only_for_its_own_errors(monkeypatch):
    monkeypatch.setattr(pilot, "_hash", lambda *_: 0)
    ranked = RankedRows(2)
    ranked.add(torch.tensor(np.c_[0 * SCORES, SCORES]), torch.tensor(LABELS), None, "softmax")
    all_right = replace(SAMPLE, labels=np.ones(3000, bool))
    first, fits = procedures.draw_pilot(ranked, all_right, True, False)
    again, fits_again = procedures.draw_pilot(ranked, replace(SAMPLE, labels=first), True, False)
    assert (again == first).all() and first.any() and not (fits or fits_again)


def test_the_tested_rows_are_weighed_to_the_stated_shares_and_risk_at_most_1():
    sample, unfair = with_classes(SAMPLE, LABELS.astype(np.uint8)), PILOT & LABELS
    tested, _ = procedures._views(sample, unfair, (0.9, 0.1))
    weight = tested.class_weight[LABELS[~unfair] * 1]
    assert np.average(LABELS[~unfair], weights=weight) == pytest.approx(0.1)
    assert staked(tested, None).class_weight.max() == staked(tested, 0).class_weight[1] == 1


def test_groups_are_tallied_on_closed_bands():
    scores, groups = np.array([0.0, 1.0, -1.0, 2.0]), np.array([0, 0, 1, 1])
    labels, share = np.array([True, False, False, True]), np.full(2, 0.5)
    sample = Sample(scores, labels, None, torch.float64, groups, share)
    assert tally(sample, np.array([0.0]), np.array([1.0])).rates().tolist() == [0]


def test_no_edge_between_two_that_passed_is_certified_across_one_that_failed():
    spans = spans_of(np.array([0.5, 1.5, 3.5]), np.arange(5.0))
    assert spans.tolist() == [[0.5, 1.5], [3.5, 3.5]]


def test_a_given_rule_for_classes_is_tested_at_the_stated_shares():
    """It is wrong on every tenth row of the rare class, and never on the common one."""
    labels = (np.arange(3000) < 1000) * 1
    logits = 3 * np.eye(2)[labels * (np.arange(3000) % 10 > 0)]
    options = {"risk": 0.06, "rule": ClassRule([0.0, 0.0])}
    assert certify(logits, labels, **options, prevalence=[0.7, 0.3]).valid
    with pytest.raises(UncertifiableError, match=r"risk is 0\.09 "):
        certify(logits, labels, **options, prevalence=[0.1, 0.9])


def test_rows_that_a_gate_turns_away_are_no_evidence():
    ranked = RankedRows(2)
    logits = torch.tensor(np.c_[np.zeros(3000), 1 + np.abs(SCORES)])
    ranked.add(logits, torch.tensor(np.arange(3000) % 20 > 0), None, "softmax")
    ranked.pilot, target = np.zeros(3000, bool), Target(risk=0.1, confidence=0.9)
    assert top_class.find_edges(ranked, target, None, False, None).isfinite().all()
    ranked.gated = np.arange(3000) % 20 > 3  # every fourth of the others is wrong
    with pytest.raises(UncertifiableError):
        top_class.find_edges(ranked, target, None, False, None)


def test_only_rows_that_are_never_labelled_place_a_pools_cuts():
    def walk(scores):
        blank = np.zeros(3000, bool)
        return Walk(scores, np.arange(3000), blank, blank, Plan(0.1, 0.9, 200, None))

    is_aside = np.arange(3000) < count_aside(3000)
    assert (walk(np.where(is_aside, SCORES, 2 * SCORES)).edges == walk(SCORES).edges).all()
    assert not is_aside[walk(SCORES).queue].any()
