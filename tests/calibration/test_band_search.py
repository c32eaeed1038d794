import itertools

import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import norm

from torch_cutoff import calibrate, centered_band, symmetrize
from torch_cutoff._calibration import sample as sampling

pytestmark = pytest.mark.filterwarnings("ignore:scores run the wrong way")


def outcome(scores, labels, weight, lower, upper):
    below, above = scores < float(lower), scores > float(upper)
    return weight[below | above].sum(), weight[(below & labels) | (above & ~labels)].sum()


def small_problems():
    """Integer scores with ties, and the (decided, wrong) of every band there is."""
    rng = np.random.default_rng(0)
    for trial in range(150):
        size = rng.integers(2, 25)
        labels = np.r_[True, False, rng.random(size - 2) < rng.random()]
        scores = (rng.normal(size=size) * rng.choice([1, 3]) + labels).round()
        weight = rng.integers(1, 4, size) if trial % 3 == 0 else np.ones(size, int)
        edges = np.arange(scores.min() - 0.5, scores.max() + 1, 0.5)
        bands = itertools.combinations_with_replacement(edges, 2)
        yield scores, labels, weight, {outcome(scores, labels, weight, *band) for band in bands}


@pytest.fixture(params=[2, 1000], ids=["chunks", "one chunk"])
def chunked(request, monkeypatch):
    monkeypatch.setattr(sampling, "CHUNK", request.param)


@pytest.mark.usefixtures("chunked")
def test_coverage_equals_brute_force():
    for scores, labels, weight, outcomes in small_problems():
        for percent in (10, 50, 70, 80, 100):
            allowed = [o for o in outcomes if 100 * o[0] >= percent * weight.sum()]
            band = calibrate(scores, labels, coverage=percent / 100, weight=weight)
            best = min(allowed, key=lambda o: (o[1], -o[0]))
            assert outcome(scores, labels, weight, *band) == best


@pytest.mark.usefixtures("chunked")
def test_risk_equals_brute_force():
    for scores, labels, weight, outcomes in small_problems():
        for percent in (0, 10, 20, 30, 60):
            allowed = [o for o in outcomes if o[0] and 100 * o[1] <= percent * o[0]]
            if allowed:
                band = calibrate(scores, labels, risk=percent / 100, weight=weight)
                best = min(allowed, key=lambda o: (-o[0], o[1]))
                assert outcome(scores, labels, weight, *band) == best
            else:
                least = min(wrong / decided for decided, wrong in outcomes if decided)
                with pytest.raises(ValueError, match=f"least reachable risk is {least:.4g}"):
                    calibrate(scores, labels, risk=percent / 100, weight=weight)


@pytest.mark.parametrize("target", [{"coverage": 0.7}, {"risk": 0.1}, {"risk": 0.2}])
def test_skipping_chunks_picks_the_same_band_among_equals(target, monkeypatch):
    labels = torch.rand(400, 20) < 0.5
    scores = (torch.randn(400, 20) + 2 * labels).bfloat16()
    whole = calibrate(scores, labels, **target)
    monkeypatch.setattr(sampling, "CHUNK", 7)
    torch.testing.assert_close(calibrate(scores, labels, **target), whole, atol=0, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
def test_targets_hold_when_no_number_fits_between_two_scores(dtype):
    scores = torch.tensor([1, 1, 1 + torch.finfo(dtype).eps, 3], dtype=dtype)
    labels = torch.tensor([False, False, True, True])
    assert calibrate(scores, labels, coverage=1.0).decide(scores).accepted.all()
    assert calibrate(scores, labels, risk=0.0).decide(scores).sign.tolist() == [-1, -1, 0, 1]


def test_tasks_are_calibrated_apart_with_masked_rows_left_out(device):
    labels = torch.rand(200, 3, device=device) < 0.5
    scores, known = torch.randn(200, 3, device=device) + labels, torch.rand(200, 3) < 0.8
    band = calibrate(scores.requires_grad_(), labels, coverage=0.7, weight=known)
    assert not band.lower.requires_grad
    for task, rows in enumerate(known.T):
        alone = calibrate(scores[rows, task], labels[rows, task], coverage=0.7)
        assert (band.lower[task], band.upper[task]) == alone


def test_coverage_band_approaches_the_risk_of_theorem_1():
    grid = np.linspace(-12, 12, 48_001)
    density, chance = norm.pdf(grid, 0.7, 2), expit(grid)

    def excess_risk(lower, upper):
        """Over Theorem 1's band of the same coverage, for scores N(0.7, 4) that are logits."""
        below, above = grid < float(lower), grid > float(upper)
        decided = density[below | above].sum()
        order = np.argsort(-np.abs(grid))
        best = order[density[order].cumsum() <= decided]
        wrong = (density * chance)[below].sum() + (density * (1 - chance))[above].sum()
        assert decided / density.sum() == pytest.approx(0.8, abs=0.1)
        return (wrong - (density * np.minimum(chance, 1 - chance))[best].sum()) / decided

    rng, gaps = np.random.default_rng(0), []
    for size in (200, 3000, 50_000):
        draws = rng.normal(0.7, 2, (10, size))
        bands = [calibrate(s, rng.random(size) < expit(s), coverage=0.8) for s in draws]
        gaps.append(np.mean([excess_risk(*band) for band in bands]))
    assert gaps[0] > gaps[1] > gaps[2]
    assert gaps[2] < 5e-4
    assert excess_risk(*centered_band(draws[0], center=0, coverage=0.8)) < 1e-4


def test_centered_band_is_the_widest_that_keeps_the_coverage():
    for scores, *_ in small_problems():
        distance = np.abs(scores - 0.25)
        for percent in (10, 50, 80, 100):
            counts = [(distance > d).sum() for d in np.r_[0, distance]]
            band = centered_band(scores, center=0.25, coverage=percent / 100)
            assert band.center == 0.25
            enough = min(count for count in counts if 100 * count >= percent * len(scores))
            assert band.decide(scores).accepted.sum() == enough
    with pytest.raises(ValueError, match=r"at most 0\.5"):
        centered_band([0, 0, 1, 2], center=0, coverage=0.9)


def test_symmetrize_is_symmetric_rising_and_bounded():
    symmetric = symmetrize(lambda r: 1 - torch.exp(-r.exp()), center=-0.3665)
    steps = torch.linspace(-3, 3, 61, dtype=torch.float64)
    values = symmetric(-0.3665 + steps)
    torch.testing.assert_close(values, 1 - values.flip(0))
    assert (values.diff() > 0).all()
    assert 0 < values[0] < values[-1] < 1


@pytest.mark.parametrize(
    "dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64, torch.int64]
)
@pytest.mark.parametrize("shift", [0, -1, 2])
def test_decisions_equal_brute_force_in_every_dtype(dtype, shift):
    for values, labels, weight, outcomes in itertools.islice(small_problems(), 40):
        scores = torch.tensor(values - values.min() + shift).to(dtype)

        def decided_and_wrong(given=scores, labels=labels, weight=weight, **target):
            signs = calibrate(given, labels, weight=weight, **target).decide(given).sign.numpy()
            return weight[signs != 0].sum(), weight[signs * (2 * labels - 1) < 0].sum()

        enough = [o for o in outcomes if 10 * o[0] >= 7 * weight.sum()]
        assert decided_and_wrong(coverage=0.7) == min(enough, key=lambda o: (o[1], -o[0]))
        if safe := [o for o in outcomes if o[0] and 10 * o[1] <= 3 * o[0]]:
            assert decided_and_wrong(risk=0.3) == min(safe, key=lambda o: (-o[0], o[1]))


def test_a_band_just_below_zero_decides_zero_positive():
    scores = [0] * 10 + [1] * 10 + [2] * 10
    labels = [1] * 8 + [0] * 2 + [1] * 9 + [0] + [1] * 10
    assert calibrate(scores, labels, risk=0.1).decide(scores).sign.tolist() == [1] * 30
