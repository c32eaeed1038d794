from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import expit

from tests.catalogue import KINDS, TARGETS, band_and_jacobian, make_case
from torch_cutoff import cutoff_interval
from torch_cutoff._solvers import selection, smooth


def solve(case, temperature, scores=None, weight=None):
    scores = case.scores if scores is None else scores
    weight = case.weight if weight is None else weight
    return cutoff_interval(
        scores, case.labels, weight=weight, temperature=temperature, **case.target
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("temperature", [1e-3, 0.1, 1.0, 50.0])
def test_the_band_is_stationary(kind, target, temperature):
    for seed, size in enumerate([2, 9, 60, 500]):
        case = make_case(kind, target, seed, size)
        lower, upper = map(float, solve(case, temperature))
        excess = np.where(case.labels, lower - case.scores, case.scores - upper)
        pull = case.penalty * expit(excess / temperature)
        below, above = pull[case.labels].sum(), pull[~case.labels].sum()
        assert below == pytest.approx(above, abs=1e-9)
        assert below == pytest.approx(0.5, abs=1e-9) if lower < upper else below <= 0.5 + 1e-9


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("target", TARGETS)
def test_selection_splits_the_rows_as_a_sort_does(kind, target, monkeypatch):
    case = make_case(kind, target, size=300)
    results = []
    for rows in (1000, 10):
        monkeypatch.setattr(selection, "SAMPLE_ABOVE", rows)
        monkeypatch.setattr(smooth, "SELECT_ABOVE", rows)
        temperatures = (1e-9, 1e-2, 0.5)
        results.append(
            [band_and_jacobian(partial(solve, case, t), case.scores) for t in temperatures]
        )
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("temperature", [5.0, 0.4, 0.05, 1e-4])
@pytest.mark.parametrize("weight_spread", [0, 2])
def test_the_fixed_steps_reach_the_root(temperature, weight_spread):
    """The batches have ties, gaps and heavy tails, and SciPy's root finder checks float64."""
    labels = torch.rand(3000, 64) < torch.tensor([0.5, 0.1, 0.03]).repeat(1000)[:, None]
    noise = torch.distributions.StudentT(1.5).sample((3000, 64))
    noise = torch.cat([noise[:1000], noise[1000:2000].round(), noise[2000:].atan() / 5])
    scores = noise + labels * 30 * torch.rand(3000, 1) ** 2
    labels ^= torch.rand(3000, 64) < 0.05 * torch.rand(3000, 1)
    labels[:, 0], labels[:, 1] = True, False
    scores = (scores - scores.mean(1, keepdim=True)) / scores.std(1, correction=0, keepdim=True)
    weight = (weight_spread * torch.randn(3000, 64, dtype=torch.float64)).exp()

    def band(scores):
        options = {"weight": weight.T, "error_rate": 0.04, "temperature": temperature}
        edges = torch.stack(cutoff_interval(scores.requires_grad_().T, labels.T, **options))
        return edges.detach(), torch.autograd.grad(edges[0].sum(), scores)[0]

    (found, gradient), (exact, exact_gradient) = band(scores.clone()), band(scores.double())
    assert (found - exact).abs().max() < 2e-5
    assert (gradient - exact_gradient).abs().amax(1).quantile(0.99) < 2e-5

    def excess(edge, task):
        gained = expit((edge - scores[task].double().numpy()) / temperature) * labels[task].numpy()
        return (gained - 0.02) @ weight[task].numpy()

    for task in (exact[0] < exact[1]).nonzero()[::20, 0].tolist():
        root = brentq(excess, -100, 100, args=(task,), xtol=1e-13)
        assert exact[0, task] == pytest.approx(root, abs=1e-9)


@pytest.mark.parametrize("temperature", [0.0, 0.5])
@pytest.mark.parametrize("weight", [None, torch.ones(20)])
@pytest.mark.parametrize("is_positive", [False, True])
def test_one_unchecked_class_is_never_decided_as_the_other(temperature, weight, is_positive):
    scores, labels = torch.randn(20), torch.full((20,), is_positive)
    band = cutoff_interval(
        scores, labels, weight=weight, gamma=0.3, temperature=temperature, validate_args=False
    )
    assert (band.decide(scores).sign == (1 if is_positive else -1)).sum() >= 19


@pytest.mark.parametrize("rows", [10, 1000])
def test_a_class_that_weighs_less_than_rounding_still_places_the_centre(rows, monkeypatch):
    monkeypatch.setattr(smooth, "SELECT_ABOVE", rows)
    scores, labels = torch.randn(50), torch.arange(50) > 0
    for positive in (labels, ~labels):
        weight = torch.ones(50).where(labels, 1e-7)
        center, _ = cutoff_interval(scores, positive, weight=weight, gamma=1, temperature=0.5)
        pull = weight * ((center - scores) * (2 * positive - 1) / 0.5).sigmoid()
        assert pull[positive].sum() / pull[~positive].sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("rows", [1, 1000])
@pytest.mark.parametrize("miss_rate", [0.05, 1e-6, 1e-9])
def test_a_flat_optimum_gives_its_middle_however_unequal_the_rates(rows, miss_rate, monkeypatch):
    monkeypatch.setattr(smooth, "SELECT_ABOVE", rows)
    options = {"weight": np.full(20, 0.1), "miss_rate": miss_rate, "false_alarm_rate": 0.3}
    scores, labels = np.r_[np.arange(10.0), np.arange(10.0) - 100], np.arange(20) >= 10
    band = cutoff_interval(
        torch.tensor(scores).requires_grad_(), labels, temperature=1e-3, **options
    )
    assert band.upper.item() == pytest.approx(6.5)
    if miss_rate > 1e-8:  # apart, the classes leave a band of no width between them
        center, _ = cutoff_interval(np.abs(scores), labels, temperature=1e-3, **options)
        assert center.item() == pytest.approx(50, abs=0.01)


@pytest.mark.parametrize("kind", ["plain", "tied", "weighted", "separable"])
@pytest.mark.parametrize("target", TARGETS)
def test_first_and_second_derivatives(kind, target):
    case = make_case(kind, target, size=16)
    scores = torch.tensor(case.scores, requires_grad=True)
    assert torch.autograd.gradcheck(lambda s: tuple(solve(case, 0.4, s)), scores)
    assert torch.autograd.gradgradcheck(
        lambda s: tuple(solve(case, 0.4, s)), scores, fast_mode=True
    )


@pytest.mark.parametrize("gammas", [0.13, [0.3, 0.01]])
def test_gradcheck_in_gamma_and_weight(gammas):
    labels = torch.rand(30, 2) < 0.5
    scores = torch.randn(30, 2, dtype=torch.float64) + labels
    gamma = torch.tensor(gammas, dtype=torch.float64, requires_grad=True)
    weight = (0.5 + torch.rand(30, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda g, w: tuple(cutoff_interval(scores, labels, gamma=g, weight=w, temperature=0.3)),
        (gamma, weight),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("target", TARGETS)
def test_approaches_an_optimum_of_the_lp(kind, target):
    case = make_case(kind, target)
    for temperature in (1e-2, 1e-4, 1e-7):
        gap = case.objective(*solve(case, temperature)) - case.highs_optimum()
        assert -1e-9 <= gap <= temperature * case.penalty.sum()
    if target in ("gamma", "hard margin", "no width"):  # elsewhere the optimum is not unique
        torch.testing.assert_close(solve(case, 1e-7), solve(case, 0.0), atol=1e-5, rtol=0)


@pytest.mark.parametrize("temperature", [1e-60, 1e-12, 1e-3, 0.5])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e6, 0), (1, 1e6), (1e30, 0)])
@pytest.mark.parametrize("weight", [None, np.ones(60)])
def test_stays_finite_at_extremes(temperature, scale, shift, weight):
    for target in TARGETS:
        case = make_case("plain", target)
        scores = torch.tensor(case.scores * scale + shift, dtype=torch.float32)
        band, jacobian = band_and_jacobian(
            lambda s, c=case: solve(c, temperature, s, weight), scores
        )
        assert band.isfinite().all()
        torch.testing.assert_close(jacobian.sum(1), torch.ones(2))  # it follows a shift
