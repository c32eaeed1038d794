"""The solver through cvxpylayers. Warnings are errors, so the exact one cannot stand in unseen."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.catalogue import KINDS, TARGETS, band_and_jacobian, class_rows, make_case, one_warning
from torch_cutoff import CutoffLayer, SelectiveClassifier
from torch_cutoff._solvers.cvxpylayers import bins, papers_layer, running, solve

pytestmark = pytest.mark.filterwarnings("ignore:The constraints override")


def solved(case, solver="cvxpylayers", **options):
    layer = CutoffLayer(solver=solver, **case.target, **options)
    return band_and_jacobian(lambda s: layer(s, case.labels, case.weight), case.scores)


def assert_agrees(case, gradient=True, **options):
    found, expected = (solved(case, solver, **options) for solver in ("cvxpylayers", "exact"))
    torch.testing.assert_close(found[0], expected[0], atol=1e-4, rtol=0)
    if gradient:
        torch.testing.assert_close(found[1], expected[1], atol=1e-3, rtol=0)


@pytest.mark.parametrize("gamma", [0.07, 0.13, 2.0])
@pytest.mark.parametrize("solver", ["exact", "cvxpylayers"])
def test_the_layer_is_the_papers_plain_program(solver, gamma):
    for seed in range(3):  # the optimum is unique, since 1 / (2 gamma) is not whole
        case = make_case("plain", "gamma", seed)._replace(target={"gamma": gamma})
        plain = papers_layer(2.0 * case.labels - 1, gamma)

        def edges(scores, plain=plain):
            c, d = plain(scores, solver_args=running.SOLVER_ARGS)
            return c - d, c + d

        expected = band_and_jacobian(edges, case.scores)
        torch.testing.assert_close(solved(case, solver), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("temperature", [0.0, 2.5])
def test_agrees_with_the_exact_solver(kind, target, temperature):
    case = make_case(kind, target, size=40)
    assert_agrees(case, gradient=kind != "tied" or temperature > 0, temperature=temperature)


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_agrees_despite_outliers_and_large_scores(temperature):
    case = make_case("plain", "flat gamma")
    case.scores[:2] = -1e7, 1e5
    assert_agrees(case._replace(scores=case.scores + 1e6), temperature=temperature)


@pytest.mark.parametrize("kind", ["plain", "masked"])
def test_agrees_at_a_relative_temperature(kind):
    assert_agrees(make_case(kind, "error_rate"), temperature=0.4, relative=True)


def test_agrees_where_the_smooth_objective_is_flat_to_rounding():
    assert_agrees(make_case("plain", "flat gamma"), temperature=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_tasks_batch_sizes_dtypes_and_devices(dtype, device):
    exact, layer = (
        CutoffLayer(error_rate=0.2, num_tasks=3, solver=solver).to(device)
        for solver in ("exact", "cvxpylayers")
    )
    for size in (30, 1, 17, 30):
        labels = torch.rand(size, 3, device=device) < 0.5
        scores = (torch.randn(size, 3, device=device) + labels).to(dtype)
        torch.testing.assert_close(layer(scores, labels), exact(scores, labels))
    torch.testing.assert_close(layer.state_dict(), exact.state_dict())


def test_gradients_in_gamma_and_tiny_upstream_gradients():
    case, grads = make_case("plain", "gamma"), []
    for solver in ("exact", "cvxpylayers"):
        scores = torch.tensor(case.scores, requires_grad=True)
        gamma = torch.tensor(0.13, dtype=torch.float64, requires_grad=True)
        band = CutoffLayer(gamma=gamma, temperature=0.5, solver=solver)(scores, case.labels)
        (1e-12 * band.half_width).backward()
        grads.append((1e12 * scores.grad, 1e12 * gamma.grad))
    torch.testing.assert_close(*grads, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("target", ["gamma", "flat gamma", "rates"])
@pytest.mark.parametrize(
    ("constraints", "bounds"),
    [
        (lambda band: [band.half_width <= 0.1], {"half_width": (0, 0.1)}),
        (lambda band: [band.center == 0.2], {"center": (0.2, 0.2)}),
        (lambda band: [cp.abs(band.center - 500) <= 1], {"center": (499, 501)}),
        (lambda band: [band.upper - band.lower >= 6], {"half_width": (3, None)}),
    ],
)
def test_constrained_objective_equals_highs(kind, target, constraints, bounds):
    case = make_case(kind, target)
    (lower, upper), _ = solved(case, constraints=constraints)
    assert case.objective(lower, upper) == pytest.approx(case.highs_optimum(**bounds), abs=1e-4)
    for name, (least, most) in bounds.items():
        value = (upper + lower if name == "center" else upper - lower) / 2
        assert least - 1e-6 <= value <= (most or np.inf) + 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"temperature": 0.5}, {"temperature": 0.5, "relative": True}]
)
@pytest.mark.parametrize(
    "constraints",
    [
        lambda band: [band.half_width <= 0.1],
        lambda band: [band.center == 0.2],
        lambda band: [band.lower <= -2],
    ],
)
def test_constrained_gradients_equal_finite_differences(constraints, options):
    case = make_case("plain", "flat gamma", size=30)
    layer = CutoffLayer(gamma=0.25, solver="cvxpylayers", constraints=constraints, **options)
    scores = torch.tensor(case.scores, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda s: tuple(layer(s, case.labels)), scores, eps=1e-3, atol=1e-3, fast_mode=True
    )


def test_a_bound_on_one_edge_leaves_the_other_on_its_support_row():
    case = make_case("tied", "flat gamma")
    (lower, upper), _ = solved(case, constraints=lambda band: [band.lower <= -2.25])
    assert lower == pytest.approx(-2.25)
    assert upper == solved(case, "exact")[0][1]


def test_a_limit_that_changes_is_followed():
    case, limit = make_case("plain", "hard margin"), [0.0]
    layer = CutoffLayer(
        gamma=2, solver="cvxpylayers", constraints=lambda b: [b.half_width <= limit[0]]
    )
    for limit[0] in (0.1, 0.2):
        assert layer(case.scores, case.labels).half_width == pytest.approx(limit[0])


def test_calibration_keeps_the_constraints_or_refuses():
    case = make_case("plain", "hard margin")
    layer = CutoffLayer(gamma=1, solver="cvxpylayers", constraints=lambda b: [b.half_width <= 0.1])
    model = SelectiveClassifier(torch.nn.Identity(), layer)
    batches = [(torch.tensor(case.scores), case.labels)]
    assert model.calibrate(batches, error_rate=0.05).half_width == pytest.approx(0.1)
    with pytest.raises(ValueError, match="constraints can be kept only"):
        model.calibrate(batches, coverage=0.8)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda band: [band.lower >= 2, band.upper <= 1], "infeasible"),
        (lambda band: [cp.abs(band.center) >= 1], "convex"),
        (lambda band: [band.center <= cp.Parameter()], "only the band"),
        (lambda band: band.center <= 1, "list of cvxpy constraints"),
        ([1], "function of the band"),
    ],
)
def test_bad_constraints_are_refused(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CutoffLayer(gamma=1, solver="cvxpylayers", constraints=constraints)


@pytest.mark.parametrize("temperature", [0.0, 0.5])
@pytest.mark.parametrize("classes", [None, 3])
def test_an_unfinished_solve_warns_and_gives_an_allowed_band(temperature, classes, monkeypatch):
    case = make_case("plain", "gamma")
    scores, labels = class_rows(60, 3) if classes else (case.scores, case.labels)

    def edges(**options):
        layer = CutoffLayer(gamma=0.13, temperature=temperature, num_classes=classes, **options)
        return band_and_jacobian(lambda s: layer(s, labels)[: 1 if classes else 2], scores)

    monkeypatch.setitem(running.SOLVER_ARGS, "max_iter", 1)
    with one_warning("the exact solver stood in"):
        torch.testing.assert_close(edges(solver="cvxpylayers"), edges())
    wide = (lambda b: [b.edge >= 5]) if classes else (lambda b: [b.half_width >= 5])
    with pytest.warns(UserWarning, match="could not"):
        found, gradient = edges(solver="cvxpylayers", constraints=wide)
    assert (found.min() if classes else (found[1] - found[0]) / 2) >= 5 - 1e-6
    assert gradient.isfinite().all()


def test_a_hard_table_that_is_too_large_gets_the_nearly_hard_edges(monkeypatch):
    logits, labels = class_rows(200, 4)
    options = {"gamma": 0.13, "num_classes": 4, "per_class": True, "solver": "cvxpylayers"}
    layer = CutoffLayer(constraints=lambda rule: [rule.edge[0] >= 4], **options)
    expected = layer(logits, labels).edge
    monkeypatch.setattr(solve.hard_classes, "MOST_TERMS", 16)
    with one_warning("the smooth one stood in"):
        torch.testing.assert_close(layer(logits, labels).edge, expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("distance", [1, 3, 40])
def test_a_wide_band_far_from_every_score_lies_where_their_tails_balance(distance):
    case, heat = make_case("plain", "gamma"), 0.1
    scores, half_width = torch.tensor(case.scores / 5, requires_grad=True), 1.0 * distance + 1
    layer = CutoffLayer(
        gamma=0.13,
        temperature=heat,
        solver="cvxpylayers",
        constraints=lambda band: [band.half_width >= half_width],
    )
    lowest = -heat * (-scores[case.labels] / heat).logsumexp(0)
    highest = heat * (scores[~case.labels] / heat).logsumexp(0)
    found, expected = layer(scores, case.labels).center, (lowest + highest) / 2
    torch.testing.assert_close(found, expected, atol=1e-4 * heat, rtol=0)
    gradients = (torch.autograd.grad(center, scores)[0] for center in (found, expected))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_a_batch_of_one_class_meets_the_constraints_before_any_band_is_stored(temperature):
    options = {"gamma": 0.1, "temperature": temperature, "solver": "cvxpylayers", "num_tasks": 2}
    layer = CutoffLayer(constraints=lambda b: [b.half_width >= 3, b.lower >= -2], **options)
    scores, labels = torch.randn(20, 2, requires_grad=True), torch.arange(40).view(20, 2) % 4 == 0
    band = layer(scores, labels)
    assert [band.lower[1].item(), band.upper[1].item()] == pytest.approx([-2, 4], abs=1e-5)
    assert layer.band.lower.isnan().tolist() == [False, True]
    assert not torch.autograd.grad(band.upper[1], scores)[0].any()


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_a_function_is_not_met_outside_its_domain(temperature):
    case = make_case("plain", "gamma")
    case = case._replace(scores=case.scores - 10)
    edges, _ = solved(
        case, temperature=temperature, constraints=lambda b: [cp.inv_pos(b.upper) <= 1]
    )
    assert edges[1] == pytest.approx(1, abs=1e-5)


def test_a_single_cut_says_why_it_cannot_have_a_width():
    layer = CutoffLayer(
        miss_rate=0.1, solver="cvxpylayers", constraints=lambda band: [band.half_width >= 1]
    )
    with pytest.raises(ValueError, match="gives a single cut"):
        layer([0.0, 1.0], [0, 1])


def test_threads_share_the_compiled_problem():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(assert_agrees, [make_case("plain", "gamma", seed) for seed in range(8)]))


@pytest.mark.parametrize("kind", ["plain", "tied"])
@pytest.mark.parametrize(
    "constraints",
    [None, lambda band: [band.half_width <= 0.1], lambda band: [band.center == 1.5]],
    ids=["free", "narrow", "centred"],
)
def test_condensed_rows_give_the_band_and_gradient_of_all(kind, constraints, monkeypatch):
    case, results = make_case(kind, "error_rate", size=500), []
    for rows in (2000, 100):
        monkeypatch.setattr(bins, "DIRECT_ROWS", rows)
        results.append(solved(case, constraints=constraints))
    torch.testing.assert_close(results[0][0], results[1][0], atol=1e-5, rtol=0)
    if kind == "plain":
        torch.testing.assert_close(results[0][1], results[1][1], atol=1e-4, rtol=0)


def test_many_rows_under_a_constraint_reach_the_optimum():
    case = make_case("plain", "error_rate", size=200_000)
    (lower, upper), _ = solved(case, constraints=lambda band: [band.half_width <= 0.1])
    assert upper - lower == pytest.approx(0.2)
    best = case.objective(lower, upper)
    assert all(best <= case.objective(lower + step, upper + step) + 1e-14 for step in (-1e-4, 1e-4))


def test_too_many_rows_or_edges_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(solve, "MOST_ROWS", 59)
    with pytest.raises(ValueError, match="at most 59 rows, got 60"):
        solved(make_case("plain", "gamma"))
    monkeypatch.setattr(solve, "MOST_EDGES", 2)
    layer = CutoffLayer(gamma=1, num_classes=3, per_class=True, solver="cvxpylayers")
    with pytest.raises(ValueError, match="at most 2 edges, got 3"):
        layer(*class_rows(9, 3))
