"""``CutoffLayer`` for the targets of the loss."""

import pickle

import pytest
import torch
from torch import nn

from tests.catalogue import band_and_jacobian, class_rows
from tests.training.test_targets import CASES, sure_of_reach
from torch_cutoff import CutoffLayer, SelectiveClassifier, cutoff_interval

cases = pytest.mark.parametrize(("target", "logits", "labels"), CASES.values(), ids=CASES)
SMOOTH = {"temperature": 0.2, "relative": True}


def layer_for(logits, **options):
    return CutoffLayer(num_classes=logits.shape[1] if logits.ndim > 1 else None, **options)


def markers(size, positives=0.3):
    """Scores that are neither centred on 0 nor of a logit's size."""
    labels = torch.rand(size) < positives
    return 1e5 + 100 * (torch.randn(size).double() + 2.5 * labels), labels


def measure(name, decision, labels):
    is_wrong, answered = decision.label != labels, decision.accepted
    if name == "coverage":
        return answered.double().mean().item()
    if name == "risk":
        return is_wrong[answered].double().mean().item()
    if decision.score.ndim == 1:
        answered = answered & (decision.label == (name == "ppv"))
    return 1 - is_wrong[answered].double().mean().item()


@cases
def test_the_loss_solves_for_the_layers_own_edge(target, logits, labels):
    rule = layer_for(logits, **target, **SMOOTH)(logits, labels)
    if logits.ndim > 1:
        others = logits.scatter(1, labels[:, None], -torch.inf).logsumexp(1)
        margins = logits.gather(1, labels[:, None])[:, 0] - others
        short, spread = rule.edge[0] - margins, margins.std(correction=0)
    else:
        short = torch.where(labels, rule.upper - logits, logits - rule.lower)
        spread = logits.std(correction=0)
        if rule.lower == rule.upper:  # a single cut decides one class
            short = short[labels == bool(target.keys() & {"ppv", "false_alarm_rate"})]
    expected = (short / (0.2 * spread)).sigmoid().mean()
    torch.testing.assert_close(sure_of_reach(target).band_term(logits, labels), expected)


@cases
@pytest.mark.parametrize("options", [{}, SMOOTH], ids=["hard", "smooth"])
def test_both_solvers_agree(target, logits, labels, options):
    def solved(solver):
        layer = layer_for(logits, **target, **options, solver=solver)
        edges = band_and_jacobian(lambda z: layer(z, labels[:200])[: 3 - z.ndim], logits[:200])
        return edges, layer.state_dict()

    torch.testing.assert_close(solved("cvxpylayers"), solved("exact"), atol=1e-4, rtol=0)


@pytest.mark.parametrize("positives", [0.1, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_hard_band_is_the_best_of_the_papers_bands_for_its_target(positives, seed):
    torch.manual_seed(seed)
    scores, labels = markers(300, positives)
    bands = [cutoff_interval(scores, labels, gamma=0.5 / (errors + 0.5)) for errors in range(40)]
    keep_risk = [band for band in bands if measure("risk", band.decide(scores), labels) <= 0.02]
    cover = [band for band in bands if measure("coverage", band.decide(scores), labels) >= 0.8]
    assert CutoffLayer(risk=0.02)(scores, labels) == keep_risk[-1]
    assert CutoffLayer(coverage=0.8)(scores, labels) == cover[0]


@pytest.mark.parametrize(
    ("target", "options", "tolerance"),
    [
        ({"risk": 0.03}, {}, 0.005),
        ({"coverage": 0.7}, {}, 0.02),
        ({"coverage": 0.7}, {"temperature": 0.4, "relative": True}, 0.02),
        ({"npv": 0.98}, {}, 0.005),
        ({"npv": 0.98, "ppv": 0.95}, {}, 0.01),
        ({"risk": 0.05}, {"num_classes": 10}, 0.01),
        ({"ppv": 0.95}, {"num_classes": 10}, 0.01),
        ({"coverage": 0.6}, {"num_classes": 10, "temperature": 0.4, "relative": True}, 0.02),
        ({"coverage": 0.95}, {"num_classes": 10}, 0.01),  # which needs an edge below 0
        ({"coverage": 0.95}, {"num_classes": 10, "per_class": True}, 0.02),
    ],
)
def test_the_stored_band_follows_the_target_on_new_rows(target, options, tolerance, device):
    rows = class_rows(60_000, 10) if "num_classes" in options else markers(60_000)
    scores, labels = rows[0].float().to(device), rows[1].to(device)
    model = SelectiveClassifier(nn.Identity(), CutoffLayer(**target, **options)).to(device)
    for batch in zip(scores[:30_000].split(2000), labels[:30_000].split(2000), strict=True):
        model(*batch)
    decision = model.eval()(scores[30_000:])
    for name, share in target.items():
        assert measure(name, decision, labels[30_000:]) == pytest.approx(share, abs=tolerance)
    assert model.certificate is None


@pytest.mark.parametrize("solver", ["exact", "cvxpylayers"])
def test_an_edge_for_each_class_keeps_each_ones_precision(solver):
    logits, labels = class_rows(1500, 4, flaw=1.5)
    logits[:, 3] = -50  # a class that is never the answer
    options = {"ppv": 0.9, "num_classes": 4, "per_class": True, "solver": solver}
    logits, labels = logits[labels != 3], labels[labels != 3]
    smooth = CutoffLayer(**options, **SMOOTH)(logits, labels).edge
    assert smooth[0] > 0 and smooth[3] == 0
    decision = CutoffLayer(**options)(logits, labels).decide(logits)
    for answer in range(3):
        given = decision.accepted & (decision.label == answer)
        assert (labels[given] == answer).double().mean() >= 0.9
    assert decision.edge[0] > decision.edge[1:].max() + 0.5


@cases
def test_masks_tasks_and_odd_batches(target, logits, labels):
    logits, labels, kept = logits[:300], labels[:300], torch.rand(300) < 0.7
    layer = layer_for(logits, **target)
    torch.testing.assert_close(layer(logits, labels, kept), layer(logits[kept], labels[kept]))
    before = pickle.loads(pickle.dumps(layer))
    assert layer(logits.index_fill(0, torch.tensor(0), torch.nan), labels)[0].isnan().all()
    torch.testing.assert_close(layer(logits, labels, torch.zeros(300))[0], before.band[0])
    torch.testing.assert_close(layer.state_dict(), before.state_dict())
    assert layer(logits[:1], labels[:1])[0].isfinite().all()
    with pytest.raises(ValueError, match="no rows"):
        layer(logits[:0], labels[:0])
    if logits.ndim == 1:
        scores, truth = torch.stack([logits, 3 * logits + 1], 1), torch.stack([labels] * 2, 1)
        both = torch.stack(CutoffLayer(**target, num_tasks=2)(scores, truth))
        alone = torch.stack(before(logits, labels))
        torch.testing.assert_close(both, torch.stack([alone, 3 * alone + 1], 1))


@cases
def test_it_compiles_whole(target, logits, labels):
    torch.compiler.reset()
    eager, compiled = (layer_for(logits, **target, **SMOOTH) for _ in range(2))
    compiled.compile(fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(logits, labels), eager(logits, labels))
    torch.testing.assert_close(compiled.state_dict(), eager.state_dict())


def test_constraints_outrank_a_coverage_in_the_stored_band_too():
    options = {"solver": "cvxpylayers", "constraints": lambda rule: [rule.edge >= 2]}
    layer = CutoffLayer(coverage=0.9, num_classes=5, **options, **SMOOTH)
    layer(*class_rows(100, 5))
    assert layer.band.edge.tolist() == pytest.approx([2] * 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0, "temperature": 1}, "allows no errors"),
        ({"npv": 1, "temperature": 1}, "allows no errors"),
        ({"npv": 0.9, "num_classes": 3}, "one score for each row"),
        ({"risk": 0.1, "gamma": 1}, "exactly one target"),
        ({"risk": 0.1, "confidence": 0.9}, "unexpected keyword"),
    ],
)
def test_a_target_that_cannot_be_solved_for_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CutoffLayer(**options)
