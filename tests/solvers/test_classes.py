import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from scipy.special import expit, logsumexp

from tests.catalogue import band_and_jacobian, class_rows
from torch_cutoff import CutoffLayer, SelectiveClassifier, calibrate, cutoff_interval

sharing = pytest.mark.parametrize("per_class", [False, True])


def margins_of(logits):
    z = logits.double().numpy()
    return np.stack([z[:, k] - logsumexp(np.delete(z, k, 1), 1) for k in range(z.shape[1])], 1)


def objective(edge, margins, labels, gamma):
    wrong = labels.numpy()[:, None] != np.arange(margins.shape[1])
    return edge.sum() / 2 + gamma * (wrong * (margins - edge).clip(min=0)).sum()


def highs(margins, labels, gamma, per_class, bounds=(0, None), total=None):
    """The LP as it is stated, with a term for every wrong class of every row."""
    classes = margins.shape[1]
    rows, columns = np.nonzero(labels.numpy()[:, None] != np.arange(classes))
    edges = np.eye(classes) if per_class else np.ones((classes, 1))
    matrix, limits = np.c_[-edges[columns], -np.eye(len(rows))], -margins[rows, columns]
    if total is not None:
        matrix, limits = (
            np.r_[matrix, [np.r_[edges.sum(0), np.zeros(len(rows))]]],
            np.r_[limits, total],
        )
    cost = np.r_[edges.sum(0) / 2, np.full(len(rows), gamma)]
    return linprog(
        cost, matrix, limits, bounds=[bounds] * edges.shape[1] + [(0, None)] * len(rows)
    ).fun


def solved(logits, labels, **options):
    layer = CutoffLayer(num_classes=logits.shape[1], **options)
    return band_and_jacobian(lambda z: layer(z, labels).edge.unbind(), logits.double())


@sharing
@pytest.mark.parametrize("gamma", [2.0, 0.25, 0.13, 0.001])
def test_edges_are_highs_optimum(per_class, gamma):
    for seed, (size, classes) in enumerate([(1, 3), (9, 2), (60, 3), (80, 5), (40, 12)]):
        logits, labels = class_rows(size, classes, seed)
        logits = logits.round() if seed % 2 else logits
        edge, margins = (
            solved(logits, labels, gamma=gamma, per_class=per_class)[0].numpy(),
            margins_of(logits),
        )
        assert objective(edge, margins, labels, gamma) == pytest.approx(
            highs(margins, labels, gamma, per_class)
        )


@sharing
def test_calibration_gives_the_lps_edges_where_they_are_above_the_floor(per_class):
    logits, labels = class_rows(500, 4)
    options = {"error_rate": 0.04, "per_class": per_class}
    rule = calibrate(logits.double(), labels, rank_by="softmax", **options)
    torch.testing.assert_close(rule.edge, solved(logits, labels, **options)[0])


def test_a_smooth_edge_spends_its_budget_softly():
    logits, labels = class_rows(200, 5)
    edge = solved(logits, labels, error_rate=0.1, temperature=0.3)[0][0].item()
    rivals = np.where(labels.numpy()[:, None] == np.arange(5), -np.inf, margins_of(logits)).max(1)
    assert expit((rivals - edge) / 0.3).sum() == pytest.approx(20)


@sharing
@pytest.mark.parametrize(
    "options", [{}, {"temperature": 0.5}, {"temperature": 0.4, "relative": True}]
)
def test_gradcheck_and_the_two_solvers_agree(per_class, options):
    logits, labels = class_rows(40, 3)
    options = {"gamma": 0.35, "per_class": per_class, **options}
    layer = CutoffLayer(num_classes=3, **options)
    assert torch.autograd.gradcheck(
        lambda z: layer(z, labels).edge, logits.double().requires_grad_()
    )
    exact, convex = (solved(logits, labels, solver=s, **options) for s in ("exact", "cvxpylayers"))
    torch.testing.assert_close(convex, exact, atol=1e-4, rtol=0)
    assert exact[1].any()
    assert not torch.equal(convex[1], exact[1]), "the exact solver stood in"


@pytest.mark.parametrize(
    ("per_class", "constraints", "limits"),
    [
        (False, lambda rule: [rule.edge <= 0.2], {"bounds": (0, 0.2)}),
        (True, lambda rule: [rule.edge >= 2], {"bounds": (2, None)}),
        (True, lambda rule: [sum(rule.edge) <= 1], {"total": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:The constraints override")
def test_constrained_edges_are_highs_optimum(per_class, constraints, limits):
    logits, labels = class_rows(120, 3)
    options = {
        "gamma": 0.13,
        "per_class": per_class,
        "solver": "cvxpylayers",
        "constraints": constraints,
    }
    edge, margins = solved(logits, labels, **options)[0], margins_of(logits)
    best = highs(margins, labels, 0.13, per_class, **limits)
    assert objective(edge.numpy(), margins, labels, 0.13) == pytest.approx(best, abs=1e-4)
    model = SelectiveClassifier(torch.nn.Identity(), CutoffLayer(num_classes=3, **options))
    deployed = model.calibrate([(logits.double(), labels)], gamma=0.13).edge.numpy()
    assert objective(deployed, margins, labels, 0.13) == pytest.approx(best, abs=1e-4)
    smooth = CutoffLayer(num_classes=3, temperature=0.5, **options)
    given = logits.double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda z: smooth(z, labels).edge, given, eps=1e-3, atol=1e-3, fast_mode=True
    )


def test_two_classes_with_an_edge_each_are_the_papers_band():
    logits, labels = class_rows(300, 2)
    band = cutoff_interval((logits[:, 1] - logits[:, 0]).double(), labels, gamma=0.07)
    assert band.lower < 0 < band.upper
    edges = solved(logits, labels, gamma=0.07, per_class=True)[0]
    torch.testing.assert_close(edges, torch.stack([-band.lower, band.upper]))


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_edge_can_be_held_far_above_the_rivals(seed):
    options = {"solver": "cvxpylayers", "constraints": lambda rule: [rule.edge >= 5]}
    layer = CutoffLayer(error_rate=0.02, temperature=0.2, relative=True, num_classes=6, **options)
    assert layer(*class_rows(200, 6, seed)).edge.tolist() == pytest.approx([5] * 6)
