"""``CutoffLoss`` for a target."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import expit, logsumexp
from torch import nn
from torch.nn.functional import (
    binary_cross_entropy,
    binary_cross_entropy_with_logits,
    cross_entropy,
    one_hot,
)

from tests.catalogue import class_rows, one_warning
from torch_cutoff import CutoffLayer, CutoffLoss, SelectiveClassifier, calibrate

LOGITS, CLASSES = class_rows(2000, 6)
LOGITS = LOGITS.double()
POSITIVE = torch.rand(2000, generator=torch.Generator().manual_seed(0)) < 0.4
SCORES = torch.randn(2000, generator=torch.Generator().manual_seed(1)).double() + 2 * POSITIVE - 1
MANY = {"risk": {"risk": 0.03}, "ppv": {"ppv": 0.97}, "coverage": {"coverage": 0.5}}
TWO = {
    "risk": {"risk": 0.02},
    "coverage": {"coverage": 0.5},
    "misses": {"miss_rate": 0.05},
    "alarms": {"false_alarm_rate": 0.05},
    "npv": {"npv": 0.97},
    "ppv": {"ppv": 0.95},
    "rates": {"miss_rate": 0.05, "false_alarm_rate": 0.05},
    "mixed": {"npv": 0.97, "false_alarm_rate": 0.05},
}
CASES = {f"many {name}": (target, LOGITS, CLASSES) for name, target in MANY.items()}
CASES |= {f"two {name}": (target, 2 * SCORES, POSITIVE) for name, target in TWO.items()}
cases = pytest.mark.parametrize(("target", "logits", "labels"), CASES.values(), ids=CASES)


def sure_of_reach(target, **options):
    """A loss whose recent rows have passed every trial by far, so that no batch moves that."""
    criterion = CutoffLoss(**target, **options)
    criterion.recent.counts[0], criterion.recent.counts[1] = 0, 1e30
    return criterion


def loss_and_gradient(criterion, logits, *rest):
    logits = logits.clone().requires_grad_()
    loss = criterion(logits, *rest)
    return loss, torch.autograd.grad(loss, logits)[0]


def entropy_of(logits, labels):
    if logits.ndim > labels.ndim:
        return cross_entropy(logits, labels)
    return binary_cross_entropy_with_logits(logits, labels.to(logits))


def smooth_edge(margins, budget, heat):
    return brentq(lambda edge: expit((margins - edge) / heat).sum() - budget, -99, 99, xtol=1e-13)


def margin_of(logits, classes):
    is_own = np.eye(logits.shape[1], dtype=bool)[classes]
    return logits[is_own] - logsumexp(np.where(is_own, -np.inf, logits), 1)


def rightness_of(logits, labels, smoothing=0.0, weight=None):
    probability, top = logits.softmax(1).max(1)
    shares = one_hot(labels, logits.shape[1]) * (1 - smoothing) + smoothing / logits.shape[1]
    right = shares.gather(1, top[:, None])[:, 0].to(logits)
    losses = binary_cross_entropy(probability, right, reduction="none")
    return losses.mean() if weight is None else losses @ weight[labels] / weight[labels].sum()


def test_a_risk_of_many_classes_is_the_manuals_formula():
    z, y = LOGITS.numpy(), CLASSES.numpy()
    wrong = (z.argmax(1) != y)[np.argsort(-margin_of(z, z.argmax(1)))]
    decided = max(n for n in range(2001) if wrong[:n].sum() <= 0.03 * n)
    rivals, own = margin_of(z, np.where(np.eye(6)[y], -np.inf, z).argmax(1)), margin_of(z, y)
    edge = smooth_edge(rivals, 0.03 * decided, 0.2 * rivals.std())
    falls_short = expit((edge - own) / (0.2 * own.std())).mean()
    expected = falls_short + rightness_of(LOGITS, CLASSES) + 0.05 * cross_entropy(LOGITS, CLASSES)
    assert decided > 200
    found, _ = loss_and_gradient(sure_of_reach({"risk": 0.03}), LOGITS, CLASSES)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(("name", "sign"), [("miss_rate", 1), ("false_alarm_rate", -1)])
def test_one_rate_is_the_manuals_formula(name, sign):
    r, is_own = -sign * SCORES.numpy(), POSITIVE.numpy() == (sign > 0)
    heat = 0.2 * r.std()
    edge = smooth_edge(r[is_own], 0.05 * is_own.sum(), heat)
    expected = expit((edge - r[~is_own]) / heat).mean() + 0.5 * entropy_of(SCORES, POSITIVE)
    found, _ = loss_and_gradient(sure_of_reach({name: 0.05}), SCORES, POSITIVE)
    torch.testing.assert_close(found, expected)


@cases
def test_the_gradient_goes_through_the_edge(target, logits, labels):
    def loss(logits):
        with torch.enable_grad():
            return sure_of_reach(target)(logits, labels[:60])

    assert torch.autograd.gradcheck(loss, logits[:60].clone().requires_grad_(), fast_mode=True)


def test_the_risk_of_two_classes_gives_each_edge_half_of_its_errors():
    r, y = 2 * SCORES.numpy(), POSITIVE.numpy()
    # With k errors on each side, the paper's band runs from one order statistic to another.
    bands = zip(np.sort(r[y]), np.sort(r[~y])[::-1], strict=False)
    decided = [((r < lower) | (r > upper)).sum() for lower, upper in bands if lower < upper]
    budget = 0.02 * max(n for k, n in enumerate(decided) if 2 * k <= 0.02 * n) / 2
    heat = 0.2 * r.std()
    lower, upper = -smooth_edge(-r[y], budget, heat), smooth_edge(r[~y], budget, heat)
    expected = expit(np.where(y, upper - r, r - lower) / heat).mean()
    found = sure_of_reach({"risk": 0.02}).band_term(2 * SCORES, POSITIVE)
    assert found.item() == pytest.approx(expected, abs=0.01)


@cases
def test_both_solvers_agree(target, logits, labels):
    exact, convex = (
        loss_and_gradient(sure_of_reach(target, solver=solver), logits[:200], labels[:200])
        for solver in ("exact", "cvxpylayers")
    )
    torch.testing.assert_close(exact, convex, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("case", "constraints", "edge"),
    [("many risk", lambda b: [b.edge >= 7], 7), ("two misses", lambda b: [b.lower <= -5], 5)],
)
def test_a_constraint_moves_the_edge(case, constraints, edge):
    target, logits, labels = CASES[case]
    logits, labels = logits[:200], labels[:200]
    criterion = sure_of_reach(target, solver="cvxpylayers", constraints=constraints)
    if logits.ndim > 1:
        margins = margin_of(logits.numpy(), labels.numpy())
        softness = 0.2 * margins.std()
    else:
        margins, softness = -logits[~labels].numpy(), 0.2 * logits.numpy().std()
    expected = expit((edge - margins) / softness).mean()
    assert criterion.band_term(logits, labels).item() == pytest.approx(expected, abs=1e-5)


@cases
def test_a_target_within_reach_is_seen_and_changes_the_loss(target, logits, labels):
    criterion = CutoffLoss(**target)
    assert criterion.reach == criterion.room == 0
    for _ in range(4):
        loss, _ = loss_and_gradient(criterion, logits, labels)
    assert criterion.reach > 0.7 and criterion.room > 0.3
    assert not loss.isclose(entropy_of(logits, labels), rtol=0.01)
    counts = criterion.recent.counts.clone()
    with torch.no_grad():
        torch.testing.assert_close(criterion(logits, labels), entropy_of(logits, labels))
    loss, _ = loss_and_gradient(criterion.eval(), logits, labels)
    torch.testing.assert_close(
        (loss, criterion.recent.counts), (entropy_of(logits, labels), counts)
    )


@cases
def test_a_target_out_of_reach_leaves_cross_entropy(target, logits, labels):
    criterion = CutoffLoss(**target)
    for shift in range(1, 4):
        found = loss_and_gradient(criterion, logits, labels.roll(shift))
        expected = loss_and_gradient(entropy_of, logits, labels.roll(shift))
        torch.testing.assert_close(found, expected)
    assert criterion.reach == 0


def test_a_scorer_that_makes_no_errors_has_no_room_and_gets_cross_entropy():
    criterion, labels = CutoffLoss(risk=0.05), LOGITS.argmax(1)
    for _ in range(3):
        found = loss_and_gradient(criterion, LOGITS, labels)
    assert criterion.reach > 0.9 and criterion.room == 0
    torch.testing.assert_close(found, loss_and_gradient(cross_entropy, LOGITS, labels))


@pytest.mark.parametrize(
    "options", [{}, {"label_smoothing": 0.1}, {"weight": torch.arange(1.0, 7).double()}]
)
def test_wrong_labels_leave_no_room_and_rightness_takes_the_cross_entropys_place(options):
    labels = LOGITS.argmax(1).where(torch.rand(2000) >= 0.08, CLASSES.roll(1))
    criterion = CutoffLoss(risk=0.1, **options)
    for _ in range(3):
        found = loss_and_gradient(criterion, LOGITS, labels)

    def expected(logits, labels):
        smoothing, weight = options.get("label_smoothing", 0.0), options.get("weight")
        entropy = cross_entropy(logits, labels, **options)
        return rightness_of(logits, labels, smoothing, weight) + 0.05 * entropy

    assert criterion.reach > 0.9 and criterion.room == 0
    torch.testing.assert_close(found, loss_and_gradient(expected, LOGITS, labels))
    assert criterion.band_term(LOGITS, labels) == 0


def test_a_hard_task_has_room():
    """Its scorer is wrong on half of the rows, and surely right on a quarter."""
    sureness = torch.linspace(8, 0.5, 2000)
    logits = sureness[:, None] * one_hot(CLASSES)
    wrong = torch.rand(2000) < torch.linspace(-0.4, 1.2, 2000).clamp(max=0.8)
    criterion = CutoffLoss(risk=0.02)
    for _ in range(3):
        loss_and_gradient(criterion, logits, (CLASSES + wrong) % 6)
    assert criterion.reach > 0.9 and criterion.room > 0.9


@cases
def test_a_soft_label_is_ranked_as_its_greatest_class(target, logits, labels):
    is_many = logits.ndim > 1
    hard = one_hot(labels).double() if is_many else labels.double()
    mixed = hard.lerp(hard.roll(1, 0), 0.3)
    found, expected = (CutoffLoss(**target, multilabel=not is_many) for _ in range(2))
    for _ in range(3):
        terms = [
            loss_and_gradient(criterion.band_term, logits, given)
            for criterion, given in ((found, mixed), (expected, hard))
        ]
    assert terms[0][0] > 0.1
    torch.testing.assert_close((terms[0], found.stats()), (terms[1], expected.stats()))
    # The cross-entropy still takes it whole.
    soft_loss, hard_loss = found(logits, mixed), expected(logits, hard)
    assert soft_loss.item() == pytest.approx(
        (cross_entropy if is_many else entropy_of)(logits, mixed).item()
    )
    assert soft_loss > hard_loss
    layer = CutoffLayer(**target, num_classes=6 if is_many else None)
    if not target.keys() <= {"miss_rate", "false_alarm_rate"}:
        torch.testing.assert_close(layer(logits, mixed), layer(logits, hard))


@cases
def test_weights_masks_and_other_forms_of_a_batch_mean_what_they_should(target, logits, labels):
    logits, labels, times = logits[:300], labels[:300].long(), torch.randint(3, (300,))
    is_many = logits.ndim > 1

    def loss(*given):
        return sure_of_reach(target)(given[0].requires_grad_(), *given[1:])

    plain, kept = loss(logits.clone(), labels), times > 0
    model = SelectiveClassifier(nn.Identity(), num_classes=6 if is_many else None)
    dense = logits.view(3, 100, -1).movedim(-1, 1).clone()
    pairs = [
        (loss(logits.clone(), labels, torch.full((300,), 1e-4)), plain),
        (loss(logits.clone(), labels.masked_fill(~kept, -100)), loss(logits[kept], labels[kept])),
        (loss(dense, labels.view(3, 100)), plain),
        (sure_of_reach(target)(model(logits.clone().requires_grad_(), labels), labels), plain),
    ]
    if is_many:
        soft = sure_of_reach(target, multilabel=False)
        pairs.append((soft(logits.clone().requires_grad_(), one_hot(labels).double()), plain))
    for found, expected in pairs:
        torch.testing.assert_close(found, expected)
    repeated = loss(logits.repeat_interleave(times, 0), labels.repeat_interleave(times))
    assert loss(logits.clone(), labels, times).item() == pytest.approx(repeated.item(), rel=0.02)


@pytest.mark.parametrize("target", TWO.values(), ids=TWO)
def test_each_task_has_its_own_reach(target):
    scores, labels = 2 * SCORES[:, None].repeat(1, 2), torch.stack([POSITIVE, POSITIVE.roll(1)], 1)
    both, first, second = (CutoffLoss(**target, num_tasks=tasks) for tasks in (2, 1, 1))
    for _ in range(3):
        loss, _ = loss_and_gradient(both, scores, labels)
        apart = [
            loss_and_gradient(own, scores[:, task], labels[:, task])[0]
            for task, own in enumerate((first, second))
        ]
        torch.testing.assert_close(loss, sum(apart) / 2, atol=1e-6, rtol=0)
    assert both.reach[0] > 0.7 and both.reach[1] == 0
    with pytest.raises(ValueError, match="num_tasks=2"):
        loss_and_gradient(both, SCORES, POSITIVE)


@cases
def test_odd_batches_have_modest_gradients_and_an_overflow_is_not_counted(target, logits, labels):
    logits, labels = logits[:50].float(), labels[:50].long()
    ruled_out = logits.index_fill(0, torch.tensor(0), -1e15)
    if logits.ndim > 1:
        ruled_out[0, labels[0]] = 0
    for given in [
        (logits, 0 * labels),
        (logits, 0 * labels - 100),
        (logits[:1], labels[:1]),
        (0 * logits, labels),
        (logits / 1000, labels),
        (logits.half(), labels),
        (ruled_out, labels if logits.ndim > 1 else labels.index_fill(0, torch.tensor(0), 0)),
    ]:
        loss, gradient = loss_and_gradient(sure_of_reach(target), *given)
        assert loss < 10 and gradient.abs().sum() < 10
    criterion = CutoffLoss(**target)
    before, logits[0] = criterion.recent.counts.clone(), torch.inf
    assert not loss_and_gradient(criterion, logits, labels)[1].isfinite().all()
    assert torch.equal(criterion.recent.counts, before)


@cases
def test_it_compiles_whole_and_works_under_autocast_and_transforms(target, logits, labels):
    torch.compiler.reset()
    eager, compiled = (CutoffLoss(**target, validate_args=False) for _ in range(2))
    compiled.compile(fullgraph=True, backend="eager")
    for _ in range(2):
        found, expected = (loss_and_gradient(c, logits.float(), labels) for c in (compiled, eager))
        torch.testing.assert_close((found, compiled.reach), (expected, eager.reach))
    gradient = torch.func.grad(eager)(logits.float(), labels)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(loss_and_gradient(eager, logits.float(), labels)[1], gradient)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0}, "allows no errors"),
        ({"npv": 1}, "allows no errors"),
        ({"risk": 2}, "must be in"),
        ({"risk": [0.1, 0.2]}, "plain number"),
        ({"risk": 0.1, "coverage": 0.5}, "exactly one target"),
        ({"risk": 0.1, "confidence": 0.9}, "unexpected keyword"),
        ({"rsik": None}, "unexpected keyword"),
        ({"risk": 0.1, "constraints": lambda band: []}, "need solver"),
        ({"num_tasks": 0}, "num_tasks"),
        ({"num_tasks": 6}, "label for each logit"),
        ({"num_tasks": 6, "multilabel": False}, "is for classes"),
        ({"miss_rate": 0.1}, "one score for each row"),
    ],
)
def test_a_target_that_cannot_be_trained_for_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CutoffLoss(**options)(LOGITS, CLASSES)


def test_a_target_cannot_be_assigned_and_a_models_band_takes_no_solver():
    with pytest.raises(AttributeError, match="new CutoffLoss"):
        CutoffLoss(risk=0.1).risk = 0.2
    out = SelectiveClassifier(nn.Identity())(SCORES.clone().requires_grad_(), POSITIVE)
    with pytest.raises(ValueError, match="model's CutoffLayer"):
        CutoffLoss(solver="cvxpylayers")(out, POSITIVE)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at a break in the graph
@pytest.mark.parametrize(
    ("case", "constraints", "temperature"),
    [("many risk", lambda b: [b.edge >= 0.1], 0.0), ("two misses", lambda b: [b.lower <= -5], 0.5)],
)
def test_a_loss_with_a_target_warns_that_it_lacks_the_models_constraints(
    case, constraints, temperature
):
    target, logits, labels = CASES[case]
    logits, labels = logits[:50].float().requires_grad_(), labels[:50]
    convex = {"solver": "cvxpylayers", "constraints": constraints}
    options = {"temperature": temperature, "num_classes": 6 if logits.ndim > 1 else None, **target}
    model = SelectiveClassifier(nn.Identity(), CutoffLayer(**options, **convex))
    torch.compiler.reset()
    outputs = [
        model(logits, labels),
        torch.compile(model, backend="aot_eager")(logits, labels),
        model(logits.bfloat16(), labels),
        model.cutoff(logits, labels).decide(logits),
    ]
    for out in outputs:
        with one_warning("trains without them"):
            CutoffLoss(**target)(out, labels)
        CutoffLoss(**target, **convex)(out, labels)
    free = SelectiveClassifier(nn.Identity(), CutoffLayer(**options, solver="cvxpylayers"))
    CutoffLoss(**target)(free(logits, labels), labels)


def test_a_linear_scorer_learns_to_rule_out_more_than_under_cross_entropy():
    """A tenth of the positives hide among the negatives, but for a weak second feature."""
    labels, inputs = torch.arange(6000) % 2 == 0, torch.randn(6000, 2)
    inputs[:, 0] += 4 * (labels & (torch.rand(6000) > 0.1))
    inputs[:, 1] += labels * 1.0
    inputs[:, 0] -= 3 * (labels & (inputs[:, 0] < 1.5))

    def ruled_out(criterion):
        torch.manual_seed(0)
        scorer = nn.Linear(2, 1)
        optimizer = torch.optim.Adam(scorer.parameters(), 0.05)
        for rows in torch.randint(3000, (200, 256)):
            optimizer.zero_grad()
            criterion(scorer(inputs[rows])[:, 0], labels[rows].float()).backward()
            optimizer.step()
        scores = scorer(inputs[3000:])[:, 0].detach()
        band = calibrate(scores, labels[3000:], miss_rate=0.03)
        return (scores < band.lower)[~labels[3000:]].float().mean()

    assert ruled_out(CutoffLoss(miss_rate=0.03)) > ruled_out(nn.BCEWithLogitsLoss()) + 0.05


@pytest.mark.filterwarnings("ignore:This batch has several tasks")
def test_several_tasks_and_torchs_weights_compile_for_any_batch_size():
    torch.compiler.reset()
    eager, compiled = (CutoffLoss(miss_rate=0.05, pos_weight=[1, 2]) for _ in range(2))
    compiled.compile(fullgraph=True, dynamic=True, backend="eager")
    for rows in (2000, 700, 300):
        batch = SCORES[:rows].view(-1, 2).float(), POSITIVE[:rows].view(-1, 2)
        torch.testing.assert_close(*(loss_and_gradient(c, *batch) for c in (compiled, eager)))


def test_a_term_without_gradients_is_not_counted():
    criterion = CutoffLoss(miss_rate=0.05, num_tasks=2)
    batch = SCORES.view(-1, 2), POSITIVE.view(-1, 2)
    with torch.inference_mode():
        criterion.band_term(*batch)
    assert not criterion.reach.any()
    loss_and_gradient(criterion, *batch)
    assert criterion.reach.all()
