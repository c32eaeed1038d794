import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit
from torch import nn

from tests.catalogue import class_rows, logistic_rows, mlp, one_warning
from torch_cutoff import Band, ClassRule, CutoffLayer, CutoffLoss, SelectiveClassifier


def default_layer(**options):
    return CutoffLayer(error_rate=0.04, temperature=0.4, relative=True, **options)


def loss_of(scores, labels, weight=None, **options):
    model = SelectiveClassifier(nn.Identity(), default_layer(**options))
    return CutoffLoss()(model(scores, labels, weight), labels, weight)


def noisy_rows(flipped, size=40):
    labels = torch.rand(size) < 0.4
    scores = torch.randn(size, dtype=torch.float64) + 3 * labels - 1.5
    return scores.requires_grad_(), labels ^ (torch.rand(size) < flipped)


def test_the_documented_default_layer_is_the_default():
    assert repr(SelectiveClassifier(mlp()).cutoff) == repr(default_layer())


@pytest.mark.parametrize("flipped", [0.0, 0.08, 0.4])
@pytest.mark.parametrize("weight", [None, torch.ones(40, dtype=torch.float64)])
def test_derivatives_through_layer_and_loss(flipped, weight, term_on):
    scores, labels = noisy_rows(flipped)
    assert torch.autograd.gradcheck(lambda s: loss_of(s, labels, weight), scores)
    assert torch.autograd.gradgradcheck(
        lambda s: loss_of(s, labels, weight), scores, fast_mode=True
    )
    first, again = (
        torch.autograd.grad(loss_of(scores, labels, weight), scores, create_graph=graph)
        for graph in (False, True)
    )
    torch.testing.assert_close(first, again)


@pytest.mark.parametrize("flipped", [0.0, 0.05, 0.4])
def test_weights_repeat_rows_and_tasks_are_averaged(flipped, term_on):
    scores, labels = noisy_rows(flipped, size=300)
    times = torch.randint(3, (300,))
    repeated = loss_of(scores.repeat_interleave(times), labels.repeat_interleave(times))
    weighted = loss_of(scores, labels, times)
    both = loss_of(scores.reshape(150, 2), labels.reshape(150, 2), num_tasks=2)
    apart = (loss_of(scores[::2], labels[::2]) + loss_of(scores[1::2], labels[1::2])) / 2
    for pair in ((repeated, weighted), (both, apart)):
        torch.testing.assert_close(*((loss, *torch.autograd.grad(loss, scores)) for loss in pair))


def test_a_wider_band_costs_more_and_one_class_costs_cross_entropy(term_on):
    scores, labels = noisy_rows(0.0)
    narrow, wide = (CutoffLoss().band_term(Band(-d, d).decide(scores), labels) for d in (0.5, 2.0))
    assert narrow < wide
    entropy = nn.functional.binary_cross_entropy_with_logits(scores, torch.ones_like(scores))
    torch.testing.assert_close(loss_of(scores, torch.ones(40)), entropy)


def test_gradients_reach_the_scorer_through_the_band(term_on):
    inputs, labels = logistic_rows(256)
    scorer = nn.Linear(5, 1)
    scorer.weight.data = torch.tensor([[2.0, -2, 0, 0, 0]])
    out = SelectiveClassifier(scorer)(inputs, labels)
    loss = CutoffLoss()(out._replace(score=out.score.detach()), labels)
    assert torch.autograd.grad(loss, scorer.weight)[0].norm() > 0.01


@pytest.mark.parametrize("weight", [None, torch.ones(40)])
@pytest.mark.parametrize("value", [0.0, 5.0])
def test_constant_logits_have_modest_gradients(value, weight):
    scores = torch.full((40,), value, requires_grad=True)
    loss_of(scores, torch.arange(40) < 15, weight).backward()
    assert scores.grad.abs().sum() < 10


@pytest.mark.parametrize(("optimizer", "lr"), [(torch.optim.AdamW, 0.01), (torch.optim.SGD, 0.3)])
def test_training_does_not_collapse(optimizer, lr):
    (inputs, labels), (test_inputs, test_labels) = logistic_rows(2048), logistic_rows(8000, seed=1)

    def train(through_band):
        torch.manual_seed(0)
        scorer = mlp()
        model, steps = SelectiveClassifier(scorer), optimizer(scorer.parameters(), lr)
        for x, y in list(zip(inputs.split(256), labels.split(256), strict=True)) * 20:
            steps.zero_grad()
            if through_band:
                CutoffLoss()(model(x, y), y).backward()
            else:
                nn.BCEWithLogitsLoss()(scorer(x)[:, 0], y.float()).backward()
            steps.step()
        logits = scorer(test_inputs)[:, 0].detach()
        return ((logits > 0) == test_labels).float().mean(), logits.std()

    (accuracy, spread), (plain_accuracy, plain_spread) = train(True), train(False)
    assert accuracy > plain_accuracy - 0.01 > 0.75
    assert 0.7 < spread / plain_spread < 1.4


@pytest.mark.parametrize("weight", [None, torch.ones(200)])
@pytest.mark.parametrize("scale", [1e-4, 1e-2, 0.1, 0.3])
def test_timid_logits_are_pushed_to_grow(scale, weight):
    scores, labels = noisy_rows(0.0, size=200)
    scale = torch.tensor(scale, requires_grad=True)
    loss_of(scale * scores.detach(), labels, weight).backward()
    assert scale.grad < -0.3


def test_bad_input():
    decision = Band(0, 1).decide(torch.randn(4, 2))
    with pytest.raises(TypeError, match="must be a Decision"):
        CutoffLoss()(decision.score.numpy(), torch.ones(4, 2))
    with pytest.raises(ValueError, match="match in shape"):
        CutoffLoss()(decision, torch.ones(4))


@pytest.mark.parametrize(
    ("values", "compiled"),
    [((1, 2), True), *((v, False) for v in [(1, 2), (0, 2), (-1, 0), (-2, 1), (0, torch.nan)])],
)
def test_bad_labels_that_cannot_be_read_give_a_nan_loss(values, compiled):
    torch.compiler.reset()
    model = SelectiveClassifier(nn.Identity(), default_layer(validate_args=compiled))
    criterion = CutoffLoss(validate_args=compiled)

    def step(scores, labels):
        return criterion(model(scores, labels), labels)

    step = torch.compile(step, fullgraph=True, backend="eager") if compiled else step
    scores = torch.randn(20)
    assert step(scores, torch.tensor(values).float().repeat(10)).isnan()
    assert step(scores, torch.tensor([-1.0, 1.0]).repeat(10)).isfinite()


@pytest.mark.parametrize(("flipped", "has_begun"), [(0.0, True), (0.04, True), (0.4, False)])
def test_the_loss_is_the_manuals_formula(flipped, has_begun):
    labels = torch.rand(4000) < 0.4
    scores = (torch.randn(4000, dtype=torch.float64) + 5 * labels - 2.5).requires_grad_()
    labels = labels ^ (torch.rand(4000) < flipped)
    out = SelectiveClassifier(nn.Identity())(scores, labels)
    r, y, (lower, upper) = scores.detach().numpy(), 2 * labels.numpy() - 1, out.band.tolist()
    s, q, p = r.std(), np.sqrt(np.mean(r**2)), np.mean(y > 0)
    short = np.mean(expit(np.where(y > 0, upper - r, r - lower) / (0.6 * s)))
    wrong = np.mean(expit(-y * r / (0.25 * q)))
    noise = np.interp(np.mean((y * r < 0)[np.abs(r) >= q]), [0.02, 0.12], [0, 1])
    entropy = np.logaddexp(0, -y * r).mean()
    progress = np.interp(1 - entropy / stats.entropy([p, 1 - p]), [0.5, 0.75], [0, 1])
    expected = entropy + progress * 4 * p * (1 - p) * ((1 - noise) * short + 0.6 * noise * wrong)
    assert (progress > 0) == has_begun
    assert CutoffLoss()(out, labels).item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("classes", [None, 3])
@pytest.mark.parametrize("through", ["stored band", "typed band"])
def test_a_band_that_was_not_solved_on_the_batch_adds_nothing(classes, through, term_on):
    inputs, labels = logistic_rows(64)
    model = SelectiveClassifier(mlp(outputs=classes or 1), num_classes=classes)
    model(inputs, labels.long())
    out = model.eval()(inputs)
    if through == "typed band":
        out = (ClassRule([1.0] * 3) if classes else Band(-1, 1)).decide(out.score)
    logits = out.score if classes else torch.stack([0 * out.score, out.score], 1)
    expected = nn.functional.cross_entropy(logits, labels.long())
    torch.testing.assert_close(CutoffLoss()(out, labels.long()), expected)


def test_vmap_does_not_hide_that_a_band_was_solved(term_on):
    scores, labels = noisy_rows(0.0, size=80)
    scores, labels = scores.view(2, 40), labels.view(2, 40)
    expected = torch.stack(list(map(loss_of, scores, labels)))
    model = SelectiveClassifier(nn.Identity())
    found = torch.vmap(lambda s, y: CutoffLoss()(model(s, y), y))(scores, labels)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("scale", [0.2, 1, 2])
def test_with_many_classes_the_term_comes_in_as_the_scorer_learns(scale, request):
    logits, labels = class_rows(3000, 30)
    logits = scale * logits.double()
    entropy = nn.functional.cross_entropy(logits, labels).item()
    progress = np.interp(1 - entropy / stats.entropy(labels.bincount()), [0.5, 0.75], [0, 1])
    found = CutoffLoss().band_term(logits, labels)
    request.getfixturevalue("term_on")
    assert (progress > 0) == (scale >= 1) and progress < 1
    torch.testing.assert_close(found, progress * CutoffLoss().band_term(logits, labels))


@pytest.mark.parametrize("target", [{}, {"risk": 0.05}, {"coverage": 0.8}])
@pytest.mark.parametrize("classes", [2, 3, 10])
def test_a_constant_guess_is_never_rewarded(classes, target):
    def loss_at(lead):
        logits = (lead * torch.eye(classes)[0]).repeat(300, 1).requires_grad_()
        return CutoffLoss(**target)(logits, torch.arange(300) % classes)

    assert loss_at(0.0) < min(map(loss_at, [-1, -0.1, 0.1, 0.6, 3]))


@pytest.mark.parametrize("target", [{}, {"risk": 0.3}])
@pytest.mark.parametrize("start", [[0, 0, -torch.inf], np.log([0.7, 0.2, 0.1])])
def test_logits_that_have_learned_nothing_get_cross_entropys_gradient(start, target):
    logits = (0.001 * torch.randn(64, 3) + torch.tensor(start).float()).requires_grad_()
    labels = logits.softmax(1).multinomial(1)[:, 0]
    ours, plain = (
        torch.autograd.grad(loss(logits, labels), logits)[0].norm()
        for loss in (CutoffLoss(**target), nn.CrossEntropyLoss())
    )
    assert 0.9 < ours / plain < 1.1


@pytest.mark.parametrize("other", [{}, {"false_alarm_rate": 0.99}])
def test_a_band_of_no_width_still_has_a_term(other):
    scores, labels = noisy_rows(0.0, size=400)
    layer = CutoffLayer(miss_rate=0.01, temperature=0.2, **other)
    out = SelectiveClassifier(nn.Identity(), layer)(scores, labels)
    (pull,) = torch.autograd.grad(CutoffLoss().band_term(out, labels), scores)
    assert out.band.lower == out.band.upper
    assert pull[~labels].sum() > 0.01


@pytest.mark.parametrize("classes", [None, 3])
@pytest.mark.parametrize("through_model", [False, True])
def test_it_warns_that_it_cannot_learn_gamma(classes, through_model):
    scores, labels = class_rows(50, 3) if classes else noisy_rows(0.0)

    def decided(gamma, temperature=0.4):
        layer = CutoffLayer(gamma=gamma, temperature=temperature, num_classes=classes)
        if through_model:
            return SelectiveClassifier(nn.Identity(), layer)(scores.requires_grad_(), labels)
        return layer(scores.requires_grad_(), labels).decide(scores)

    learned = nn.Parameter(torch.tensor(0.1))
    for gamma in (learned, learned.exp()):
        with one_warning("cannot learn gamma"):
            CutoffLoss()(decided(gamma), labels)
    with one_warning("no gradient in gamma"):
        decided(learned, temperature=0)
    CutoffLoss()(decided(learned.detach()), labels)
