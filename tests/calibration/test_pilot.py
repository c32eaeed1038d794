"""How the pilot is drawn, and that no draw lets a false certificate through."""

import numpy as np
import pytest
import torch

from benchmarks.lopsided import CASES
from tests.catalogue import class_rows, one_warning
from torch_cutoff import calibrate, certify
from torch_cutoff._calibration.certified import pilot
from torch_cutoff._calibration.certified import tally as tallies
from torch_cutoff._calibration.certified.evidence import PURSES, STAKES, Bets
from torch_cutoff._calibration.certified.pilot import Draw
from torch_cutoff._calibration.certified.procedures import draw_pilot
from torch_cutoff._calibration.sample import Sample, as_units
from torch_cutoff._input.targets import Target


def sample_of(scores, labels, groups=None, seed=None):
    target = Target(risk=0.1, confidence=0.95, seed=seed)
    return as_units(Sample(scores, labels, None, torch.float64, groups), target)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("three classes, errors least sure", 1511),
        ("the same after `remember`", 155),
        ("negatives score highest", 38),
        ("groups of five, all tied", 53),
    ],
)
def test_errors_at_one_end_are_rarely_certified(name, size):
    """A hash of the interleaving alone, with no second test, fails 9% to 13% of these."""
    assert 0 < CASES[name].failures(size, trials=200) <= 0.05


def test_samples_that_interleave_alike_get_other_pilots_unless_only_rounding_differs():
    rng, labels = np.random.default_rng(0), np.arange(300) >= 20
    first, second = 1e3 + np.sort(rng.random((2, 300)))
    pilots = [Draw(sample_of(s, labels)).pilot() for s in (first, first + 1e-9, second)]
    assert (pilots[0] == pilots[1]).all() and (pilots[0] != pilots[2]).any()


def test_over_seeds_every_row_is_as_likely_to_be_set_aside():
    scores, labels = np.ones(50), np.arange(50) >= 5
    shares = np.mean([Draw(sample_of(scores, labels, seed=s)).pilot() for s in range(2000)], 0)
    assert shares == pytest.approx(0.2, abs=0.035)


def test_a_seed_fixes_the_rule_in_any_order_and_is_recorded():
    logits, labels = class_rows(3000, 4, flaw=3.0)
    order = torch.randperm(3000)
    first, again, other = (
        certify(logits[rows], labels[rows], risk=0.2, seed=seed)
        for rows, seed in ((slice(None), 0), (order, 0), (order, 1))
    )
    torch.testing.assert_close(first.rule, again.rule)
    assert not first.rule.edge.allclose(other.rule.edge)
    assert first.rule.edge.equal(calibrate(logits, labels, risk=0.2, confidence=0.95, seed=0).edge)
    assert "drawn with the seed 1" in " ".join(str(other).split())
    assert first.target == {"risk": 0.2, "confidence": 0.95}
    with one_warning("seed has no effect"):
        calibrate(logits, labels, risk=0.2, seed=0)
    for seed in (-1, 0.5, True):
        with pytest.raises(ValueError, match="seed must be a whole number"):
            certify(logits, labels, risk=0.2, seed=seed)


@pytest.mark.parametrize("uses_features", [False, True])
def test_the_tested_groups_have_no_say_in_the_pilots_size(uses_features, monkeypatch):
    def by_name(sample, groups):
        return np.unique(groups), None

    monkeypatch.setattr(pilot, "_canonical_groups", by_name)
    monkeypatch.setattr(pilot, "_hash", lambda *_: 0)

    def drawn(groups):
        sample = sample_of(np.ones(len(groups)), groups % 20 > 0, groups)
        return set(groups[draw_pilot(None, sample, True, uses_features)[0]])

    groups = np.arange(400).repeat(2)
    tested = np.setdiff1d(groups, list(drawn(groups)))
    assert drawn(np.r_[groups, tested.repeat(50)]) == drawn(groups)


def test_groups_of_one_row_are_still_tested_as_groups():
    sample = sample_of(np.arange(9.0), np.arange(9) > 3, np.arange(9))
    assert isinstance(tallies.tally(sample, np.zeros(1), np.ones(1)), Bets)


@pytest.mark.parametrize("at_once", [7, 1 << 19])
def test_bets_on_groups_equal_their_definition(at_once, monkeypatch):
    monkeypatch.setattr(tallies, "AT_ONCE", at_once)
    rng = np.random.default_rng(0)
    scores, groups = rng.normal(size=400).round(1), rng.integers(60, size=400)
    labels = scores + rng.normal(0, 0.4, 400) > 0
    upper = np.linspace(2, 0, 11)
    expected = []
    for edge in upper:
        decided = np.abs(scores) > edge
        gains = (0.2 * decided - (decided & ((scores > 0) != labels))) / 0.8
        means = [gains[groups == group].mean() for group in np.unique(groups)]
        wealth = np.prod(1 + np.outer(STAKES, means), 1) @ PURSES
        expected.append(min(1 / wealth, 1))
    found = tallies.tally(sample_of(scores, labels, groups), -upper, upper).p_values(0.2)
    assert found == pytest.approx(expected) and min(expected) < 0.1
