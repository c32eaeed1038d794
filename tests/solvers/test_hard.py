import functools
import itertools

import numpy as np
import pytest
import torch

from tests.catalogue import KINDS, TARGETS, band_and_jacobian, make_case
from torch_cutoff import cutoff_interval
from torch_cutoff._solvers import exact, selection


@pytest.fixture(params=["selection", "sort"])
def algorithm(request, monkeypatch):
    if request.param == "sort":
        monkeypatch.setattr(exact, "is_on_host", lambda _: False)


every_kind = pytest.mark.parametrize("kind", KINDS)
every_target = pytest.mark.parametrize("target", TARGETS)


def solve(case, scores=None):
    scores = case.scores if scores is None else scores
    return cutoff_interval(scores, case.labels, weight=case.weight, **case.target)


@every_kind
@every_target
def test_objective_equals_highs_and_budgets_hold(kind, target, algorithm):
    for seed, size in enumerate([2, 3, 7, 20, 40, 60, 61, 200]):
        case = make_case(kind, target, seed, size)
        lower, upper = map(float, solve(case))
        assert lower <= upper
        assert case.objective(lower, upper) == pytest.approx(case.highs_optimum(), abs=1e-8)
        misses = case.mass[case.labels & (case.scores < lower)].sum()
        alarms = case.mass[~case.labels & (case.scores > upper)].sum()
        assert np.all(np.array([misses, alarms]) <= np.array(case.budgets) + 1e-9)


@every_kind
@every_target
def test_follows_shifts_and_scalings_and_ignores_row_order(kind, target):
    case = make_case(kind, target)
    band, jacobian = band_and_jacobian(lambda s: solve(case, s), case.scores)
    torch.testing.assert_close(torch.stack(solve(case, 3 * case.scores - 7)), 3 * band - 7)
    order = np.random.default_rng(0).permutation(60)
    shuffled = case._replace(labels=case.labels[order], weight=case.mass[order])
    again, rows = band_and_jacobian(lambda s: solve(shuffled, s), case.scores[order])
    torch.testing.assert_close((again, rows), (band, jacobian[:, order]))


@every_kind
@every_target
@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_float32_on_every_device_matches_float64(kind, target, temperature, device):
    case = make_case(kind, target)
    options = {"weight": case.weight, "temperature": temperature, **case.target}
    scores = torch.tensor(case.scores, dtype=torch.float32)
    found, expected = (
        band_and_jacobian(lambda s: cutoff_interval(s, case.labels, **options), given)
        for given in (scores.to(device), scores.double())
    )
    assert (found[0].device.type, found[0].dtype) == (device.type, torch.float32)
    torch.testing.assert_close(
        found, expected, atol=1e-4, rtol=1e-4, check_device=False, check_dtype=False
    )


@pytest.mark.parametrize("errors", [1, 3, 5, 10, 29, 49])
@pytest.mark.parametrize("wrap", [float, np.float32, torch.tensor])
def test_a_flat_optimum_gives_the_narrowest_band_however_gamma_rounds(errors, wrap):
    scores = torch.cat([torch.arange(200.0), torch.arange(200.0)])
    gamma = wrap(1 / (2 * errors))
    band = cutoff_interval(scores, torch.arange(400) < 200, gamma=gamma)
    assert tuple(band) == (errors, 199 - errors)


@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_the_units_of_weight_and_a_vanishing_gamma_change_nothing(temperature):
    scores, labels, *_ = make_case("plain", "gamma")
    rates = {"miss_rate": 0.6, "false_alarm_rate": 0.2}
    for given, plain in ((rates, rates), ({"gamma": 1e-320}, {"gamma": 1e-3})):
        expected = cutoff_interval(scores, labels, temperature=temperature, **plain)
        for weight in (None, np.full(60, 1e-40)):
            found = cutoff_interval(scores, labels, weight=weight, temperature=temperature, **given)
            torch.testing.assert_close(found, expected)


def test_no_width_takes_the_midpoint_and_splits_its_gradient(algorithm):
    band, jacobian = band_and_jacobian(
        lambda s: cutoff_interval(s, [0, 0, 1, 1], gamma=1.0), [0.0, 1.0, 4.0, 9.0]
    )
    assert band.tolist() == [2.5, 2.5]
    assert jacobian.tolist() == [[0, 0.5, 0.5, 0]] * 2


@pytest.mark.parametrize("weight", [None, np.ones(6)])
def test_a_rate_of_zero_allows_no_such_error(weight, algorithm):
    scores, labels = np.arange(6.0), [0, 1, 0, 0, 1, 1]
    assert tuple(cutoff_interval(scores, labels, error_rate=0, weight=weight)) == (1, 3)
    band = cutoff_interval(scores, labels, miss_rate=0, false_alarm_rate=0.7, weight=weight)
    assert tuple(band) == (1, 1)
    band = cutoff_interval(scores, labels, miss_rate=0.7, false_alarm_rate=0, weight=weight)
    assert tuple(band) == (3, 3)


@pytest.mark.parametrize("kind", ["plain", "weighted", "separable"])
@every_target
def test_gradcheck(kind, target, algorithm):
    case = make_case(kind, target, size=24)
    scores = torch.tensor(case.scores, requires_grad=True)
    assert torch.autograd.gradcheck(lambda s: tuple(solve(case, s)), scores)


@every_target
@pytest.mark.parametrize("temperature", [0.0, 0.3])
def test_tasks_are_independent_and_whole_weights_repeat_rows(target, temperature):
    cases = [make_case(kind, target) for kind in KINDS if kind != "weighted"]
    scores, labels, weight = (
        np.stack([getattr(case, part) for case in cases], 1)
        for part in ("scores", "labels", "mass")
    )
    options = {"temperature": temperature, **TARGETS[target]}
    together = torch.stack(cutoff_interval(scores, labels, weight=weight, **options))
    for task, case in enumerate(cases):
        times = case.mass.astype(int)
        alone = cutoff_interval(case.scores.repeat(times), case.labels.repeat(times), **options)
        torch.testing.assert_close(together[:, task], torch.stack(alone))


@pytest.mark.parametrize("layout", ["shuffled", "sorted", "tied", "constant", "rare"])
@pytest.mark.parametrize("deviations", [4.0, 0.0], ids=["bracketed", "bracket misses"])
def test_cpu_path_equals_the_portable_one_on_large_input(layout, deviations, monkeypatch):
    monkeypatch.setattr(selection, "BRACKET_DEVIATIONS", deviations)
    labels = torch.rand(150_000) < (1e-4 if layout == "rare" else 0.4)
    scores = torch.randn(150_000) + labels
    if layout == "sorted":
        scores, order = scores.sort()
        labels = labels[order]
    scores = {"tied": scores.round(), "constant": scores * 0}.get(layout, scores)
    rates = {"miss_rate": 0.6, "false_alarm_rate": 0.3}
    targets = {"gamma": 1.0}, {"error_rate": 0.06}, {"error_rate": 0.7}, rates
    for target, weight in itertools.product(targets, (None, torch.rand(150_000).round(decimals=1))):
        solve = functools.partial(cutoff_interval, labels=labels, weight=weight, **target)
        fast = band_and_jacobian(solve, scores)
        with monkeypatch.context() as patch:
            patch.setattr(exact, "is_on_host", lambda _: False)
            portable = band_and_jacobian(solve, scores)
        assert torch.equal(fast[0], portable[0])
        torch.testing.assert_close(fast[1], portable[1], atol=0, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("weighted", [False, True])
def test_half_precision_never_holds_a_count(dtype, weighted):
    labels = torch.rand(20_000) < 0.5
    scores = (torch.randn(20_000) + labels).to(dtype)
    weight = torch.ones(20_000, dtype=dtype) if weighted else None
    band = cutoff_interval(scores, labels.to(dtype), error_rate=0.3, weight=weight)
    assert band.lower.dtype == dtype
    assert band.lower == scores[labels].sort().values[3000]
    assert band.upper == scores[~labels].sort().values[-3001]
