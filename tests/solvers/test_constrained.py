"""Random batches under constraints, against the whole program in cvxpy and finite differences.

Warnings are errors, so no batch here may fall back on a stand-in.
"""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch

from tests.catalogue import Case
from tests.solvers.test_classes import margins_of
from torch_cutoff import CutoffLayer, CutoffLoss

pytestmark = pytest.mark.filterwarnings("ignore:The constraints override|Solution may be")

BAND = {
    "least width": lambda band: [band.half_width >= 2],
    "most width": lambda band: [band.half_width <= 0.1],
    "one bound": lambda band: [band.lower <= -2],
    "centred": lambda band: [band.center == 0],
    "fixed width": lambda band: [band.half_width == 1, band.upper >= 0],
    "disc": lambda band: [cp.square(band.center - 1) + cp.square(band.half_width - 1) <= 0.25],
}
CLASSES = {
    "least": lambda rule: [rule.edge >= 2],
    "most": lambda rule: [rule.edge <= 0.2],
    "one fixed": lambda rule: [rule.edge[0] == 1],
    "ball": lambda rule: [cp.norm(rule.edge - 2) <= 1],
}
SIZES = [2, 3, 8, 32, 128]
smoothness = pytest.mark.parametrize("is_smooth", [False, True], ids=["hard", "smooth"])


def draw(rng, size, is_smooth, columns=()):
    """Noise, how far apart the classes lie, and the layer's options."""
    options = {"error_rate": rng.choice([0.013, 0.07, 0.21]), "solver": "cvxpylayers"}
    if is_smooth:
        options |= {"temperature": rng.choice([0.05, 0.2, 0.4]), "relative": True}
    return rng.normal(size=(size, *columns)), rng.choice([0, 2, 8]), options


def heat_of(options, scores, weight=None):
    deviation = np.sqrt(np.cov(scores, aweights=weight, bias=True))
    return options.get("temperature", 0) * (deviation if deviation > 1e-12 else 1)


def hinge(excess, heat):
    return heat * cp.logistic(excess / heat) if heat else cp.pos(excess)


def assert_is_optimal(variable, found, objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        best = problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:  # it stalls on some smooth programs
        best = problem.solve(solver=cp.SCS, eps=1e-8)
    variable.value = found.detach().numpy()
    assert max(np.max(constraint.violation()) for constraint in constraints) <= 1e-6
    assert objective.value <= best + 1e-6 * (1 + abs(best))


def assert_has_its_differences(solve, scores, step):
    scores = torch.tensor(scores, requires_grad=True)
    edges, direction = solve(scores), torch.randn_like(scores)
    mix = torch.randn_like(edges)
    (gradient,) = torch.autograd.grad(edges @ mix, scores)
    with torch.no_grad():
        change = (solve(scores + step * direction) - solve(scores - step * direction)) @ mix
    expected = change.item() / (2 * step)
    assert (gradient * direction).sum().item() == pytest.approx(expected, abs=3e-3, rel=3e-3)


@smoothness
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", BAND)
def test_a_band(name, size, is_smooth):
    rng = np.random.default_rng([list(BAND).index(name), size])
    for scale, has_ties in ((0.05, False), (8.0, False), (1.0, True)):
        noise, gap, options = draw(rng, size, is_smooth)
        labels = np.r_[True, False, rng.random(size - 2) < rng.choice([0.05, 0.5, 0.8])]
        scores = noise + gap * (labels - 0.5)
        scores = scale * (scores.round() if has_ties else scores)
        weight = np.r_[1, 1, rng.integers(3, size=size - 2)] if rng.random() < 0.3 else None
        layer = CutoffLayer(constraints=BAND[name], **options)

        def solve(scores, layer=layer, labels=labels, weight=weight):
            return torch.stack(layer(scores, labels, weight))

        edges, heat = cp.Variable(2), heat_of(options, scores, weight)
        lower, upper = edges[0], edges[1]
        band = SimpleNamespace(
            lower=lower, upper=upper, center=(lower + upper) / 2, half_width=(upper - lower) / 2
        )
        excess = cp.multiply(labels, lower - scores) + cp.multiply(~labels, scores - upper)
        objective = band.half_width + Case(scores, labels, weight, options).penalty @ hinge(
            excess, heat
        )
        assert_is_optimal(edges, solve(scores), objective, [lower <= upper, *BAND[name](band)])
        # The hard band has a kink at a tie, and so has the deviation of equal scores.
        if not has_ties or (is_smooth and len(set(scores)) > 1):
            assert_has_its_differences(solve, scores, 2e-4 * scale)


@smoothness
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", CLASSES)
def test_the_edges_of_classes(name, size, is_smooth):
    rng = np.random.default_rng([list(CLASSES).index(name), size])
    for scale, has_ties in ((0.05, False), (3.0, False), (1.0, True)):
        noise, gap, options = draw(rng, size, is_smooth, [4])
        labels = torch.tensor(rng.choice(4, size, p=rng.dirichlet([1] * 4)))
        logits = noise + gap / 2 * np.eye(4)[labels]
        logits, free = scale * (logits.round() if has_ties else logits), rng.choice([1, 4])
        layer = CutoffLayer(num_classes=4, per_class=free > 1, constraints=CLASSES[name], **options)

        def solve(logits, layer=layer, labels=labels, free=free):
            return layer(logits, labels).edge[:free]

        margins = np.where(np.eye(4)[labels], -np.inf, margins_of(torch.tensor(logits)))
        edges, rivals = cp.Variable(free), margins.max(1)
        rule = SimpleNamespace(edge=cp.multiply(edges, np.ones(4)))
        errors = cp.sum(hinge(rivals - rule.edge[margins.argmax(1)], heat_of(options, rivals)))
        objective = cp.sum(edges) + errors / (options["error_rate"] * size / free)
        if not (has_ties and free > 1):  # where two wrong classes tie, either may be the rival
            assert_is_optimal(edges, solve(logits), objective, [edges >= 0, *CLASSES[name](rule)])
        if not has_ties:
            assert_has_its_differences(solve, logits, 2e-4 * scale)


def test_a_centred_band_at_a_low_temperature_has_the_right_gradient_in_every_row():
    labels = torch.arange(256) % 2 == 0
    options = {"error_rate": 0.04, "temperature": 0.05, "relative": True}
    layer = CutoffLayer(solver="cvxpylayers", constraints=BAND["centred"], **options)
    for _ in range(5):
        scores = (0.05 * (torch.randn(256).double() + 2 * labels - 1)).requires_grad_()
        upper = layer(scores, labels).upper
        (gradient,) = torch.autograd.grad(upper, scores)
        # The two edges are one, which must leave the sum of both budgets outside.
        joined = torch.where(labels, -scores, scores)
        heat = 0.05 * scores.std(correction=0)
        edge = upper.detach().requires_grad_()
        count = ((joined - edge) / heat).sigmoid().sum()
        in_scores, in_edge = torch.autograd.grad(count, (scores, edge))
        assert count.item() == pytest.approx(0.04 * 256)
        torch.testing.assert_close(gradient, -in_scores / in_edge, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("target", "constraints", "columns"),
    [
        ({"risk": 0.05}, BAND["least width"], ()),
        ({"risk": 0.05, "num_tasks": 2}, BAND["least width"], (2,)),
        ({"miss_rate": 0.05}, BAND["one bound"], ()),
        ({"npv": 0.95, "ppv": 0.9}, BAND["disc"], ()),
        ({}, BAND["least width"], ()),
        ({"risk": 0.05}, CLASSES["least"], (5,)),
        ({}, CLASSES["ball"], (5,)),
    ],
)
def test_no_batch_ends_a_run_and_an_overflow_reaches_the_loss(target, constraints, columns):
    criterion = CutoffLoss(**target, solver="cvxpylayers", constraints=constraints)

    def step(logits, positives=0.5):
        has_classes = columns == (5,)
        labels = torch.rand(logits.shape) < positives
        loss = criterion(logits.requires_grad_(), labels.sum(1) % 5 if has_classes else labels)
        return loss.isfinite(), torch.autograd.grad(loss, logits)[0].isfinite().all()

    for size, scale, positives in [(64, 0.5, 0.5), (16, 0.1, 0.5), (32, 1, 0.05), (1, 1, 0.5)]:
        assert all(step(scale * torch.randn(size, *columns), positives))
    assert all(step(torch.zeros(8, *columns)))
    for bad in (torch.inf, -torch.inf, torch.nan):
        assert not any(step(torch.randn(16, *columns).index_fill(0, torch.tensor(0), bad)))


def test_a_budget_of_less_than_a_row_is_solved_by_cvxpylayers():
    labels = torch.arange(32) % 2 == 0
    for _ in range(10):
        scores = (torch.randn(32).double() + 2 * labels).requires_grad_()
        options = {"miss_rate": 0.01, "temperature": 0.2, "relative": True}
        cuts = (CutoffLayer(solver=s, **options)(scores, labels) for s in ("cvxpylayers", "exact"))
        found, expected = (torch.autograd.grad(cut.lower, scores)[0] for cut in cuts)
        torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)
        assert not torch.equal(found, expected)
