"""Many classes save work in ways that must never change a result."""

import copy
import weakref

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from tests.catalogue import class_rows
from torch_cutoff import ClassRule, CutoffLoss, SelectiveClassifier, calibrate

pytestmark = pytest.mark.usefixtures("term_on")
LOGITS, LABELS = class_rows(3000, 4, flaw=3.0)
FITTED = calibrate(LOGITS, LABELS, coverage=0.7)


def build(**options):
    return SelectiveClassifier(nn.Identity(), num_classes=4, **options)


class Exponentials(TorchDispatchMode):
    """Counts the exponentials of all the logits, of which one summary takes one."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += "exp" in func.__name__ and args[0].numel() == LOGITS.numel()
        return func(*args, **(kwargs or {}))


def by_definition(logits, labels, edge):
    """The manual's formula, from torch's own functions."""
    others = logits.scatter(1, labels[:, None], -torch.inf).logsumexp(1)
    margin = logits.gather(1, labels[:, None])[:, 0] - others
    top = logits.detach().argmax(1, keepdim=True)
    sureness = logits.amax(1) - logits.scatter(1, top, -torch.inf).logsumexp(1)
    is_wrong = (top[:, 0] != labels).to(logits.dtype)
    noise = (is_wrong[sureness >= sureness.mean()].mean() / 0.06).clamp(max=1)
    short = (
        ((1 - noise) * edge[labels] - margin) / (0.6 * margin.square().mean().sqrt())
    ).sigmoid()
    return nn.functional.cross_entropy(logits, labels, label_smoothing=0.05) + 2 * short.mean()


@pytest.mark.parametrize("scale", [0.01, 1, 30])
def test_the_loss_is_the_manuals_formula(scale):
    logits = (scale * LOGITS.double()).requires_grad_()
    out = build()(logits, LABELS)
    losses = CutoffLoss()(out, LABELS), by_definition(logits, LABELS, out.edge)
    torch.testing.assert_close(
        *((loss, *torch.autograd.grad(loss, logits, retain_graph=True)) for loss in losses)
    )


@pytest.mark.parametrize(("random", "is_pulled_in"), [(0, True), (0.1, False)])
def test_under_label_noise_the_worst_errors_are_left_alone(random, is_pulled_in):
    logits = 6 * torch.randn(3000, 4)
    labels = logits.softmax(1).multinomial(1)[:, 0]
    labels = torch.randint(4, (3000,)).where(torch.rand(3000) < random, labels)
    out = build()(logits.requires_grad_(), labels)
    (pull,) = torch.autograd.grad(CutoffLoss().band_term(out, labels), out.edge)
    assert pull.any() == is_pulled_in
    expected = by_definition(logits, labels, out.edge)
    for given in (labels, torch.eye(4)[labels]):
        torch.testing.assert_close(CutoffLoss()(out, given), expected)


@pytest.mark.parametrize("shape", [(3000,), (10, 15, 20)])
def test_the_layer_the_decision_and_the_loss_share_one_summary(shape):
    logits = LOGITS.view(*shape, 4).movedim(-1, 1).requires_grad_()
    labels, weight, model = LABELS.view(shape), torch.rand(shape), build()
    with Exponentials() as passes:
        out = model(logits, labels, weight)
        CutoffLoss()(out, labels, weight).backward()
    assert passes.count == 1
    torch.testing.assert_close(out, ClassRule(out.edge.flatten()).decide(logits))


@pytest.mark.parametrize("change", ["other labels", "written labels", "other logits", "a mask"])
def test_a_summary_of_other_rows_is_never_reused(change):
    logits, labels, weight = LOGITS.clone().requires_grad_(), LABELS.clone(), None
    out, kept = build()(logits, labels), torch.ones(3000, dtype=torch.bool)
    if change == "other labels":
        labels = labels.roll(1)
    elif change == "written labels":
        labels.add_(1).remainder_(4)
    elif change == "other logits":
        out = out._replace(score=logits / 2)
    else:
        kept = weight = torch.rand(3000) < 0.5
    expected = by_definition(out.score[kept], labels[kept], out.edge)
    torch.testing.assert_close(CutoffLoss()(out, labels, weight), expected)


def test_a_loss_checks_labels_that_the_layer_did_not():
    model, labels = build(), LABELS + 1
    model.cutoff.validate_args = False
    with pytest.raises(ValueError, match="class indices"):
        CutoffLoss()(model(LOGITS.clone().requires_grad_(), labels), labels)


def test_a_summary_does_not_outlive_its_decision():
    logits = LOGITS.clone().requires_grad_() * 1
    alive, out = weakref.ref(logits), build()(logits, LABELS)
    CutoffLoss()(out, LABELS).backward()
    del logits, out
    assert alive() is None


@pytest.mark.parametrize("row", [[1, 2, 0, -torch.inf], [1, *[-torch.inf] * 3], [1, 1, 1, 1]])
@pytest.mark.parametrize("masked", [False, True])
def test_the_gradient_by_hand_is_autograds(row, masked):
    logits, labels = LOGITS[:60].double(), LABELS[:60].clone()
    logits[:2], labels[:2] = torch.tensor(row), torch.tensor([0, 3])
    if masked:
        logits[2], labels[2] = torch.nan, -100

    def loss_of(logits):
        return CutoffLoss()(model(logits, labels), labels)

    model = build()
    (by_hand,) = torch.autograd.grad(loss_of(logits.requires_grad_()), logits)
    torch.testing.assert_close(by_hand, torch.func.grad(loss_of)(logits))
    assert by_hand.isfinite().all()


@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_an_overflow_reaches_the_gradient_and_is_never_accepted(bad):
    logits = torch.full((5, 4), bad, requires_grad=True)
    CutoffLoss()(build()(logits, LABELS[:5]), LABELS[:5]).backward()
    assert logits.grad.isnan().any()
    assert not ClassRule(torch.zeros(4)).decide([[bad, 0, 0, 0]]).accepted.any()


@pytest.mark.parametrize("rank_by", ["softmax", None])
def test_features_are_computed_only_for_a_fitted_confidence(rank_by):
    model = build(rank_by=None if rank_by else lambda z: z.amax(1))
    model.calibrate([(LOGITS, LABELS)], coverage=0.7, rank_by=rank_by)
    model.eval()
    with Exponentials() as passes:
        out = model(LOGITS)
    assert passes.count == 1
    torch.testing.assert_close(out, model.cutoff.band.decide(LOGITS))


@pytest.mark.parametrize("how", ["copy_", "functional_call", "deepcopy", "compiled"])
def test_a_ranking_that_is_written_behind_the_layers_back_never_misranks(how):
    source, model = build().eval(), build().eval()
    source.cutoff.band, model.cutoff.band = FITTED, ClassRule(torch.zeros(4))
    torch.compiler.reset()
    run = torch.compile(model, backend="eager", fullgraph=True) if how == "compiled" else model
    run(LOGITS)
    if how == "functional_call":
        out = torch.func.functional_call(model, dict(source.named_buffers()), (LOGITS,))
    else:
        for buffer, new in zip(model.buffers(), source.buffers(), strict=True):
            buffer.copy_(new)  # as DistributedDataParallel does
        out = (copy.deepcopy(run) if how == "deepcopy" else run)(LOGITS)
    if how == "compiled":
        assert not out.accepted.any()
        out = run.eval()(LOGITS)
    assert torch.equal(out.accepted, FITTED.decide(LOGITS).accepted)


def test_a_compiled_model_calibrates_through_its_hooks():
    torch.compiler.reset()
    model, options = build(), {"coverage": 0.7, "rank_by": "softmax"}
    model.register_forward_pre_hook(lambda _, args: (2 * args[0],))
    model.cutoff.band = FITTED
    model.compile(backend="eager")
    expected = calibrate(2 * LOGITS, LABELS, **options).edge
    for _ in range(2):
        with torch.no_grad():
            model.eval()(LOGITS, labels=LABELS)
        assert torch.equal(model.calibrate([(LOGITS, LABELS)], **options).edge, expected)


@pytest.mark.parametrize("rule", [ClassRule(torch.zeros(4)), FITTED], ids=["margin", "fitted"])
def test_a_confidence_that_is_found_in_place_still_has_its_gradient(rule):
    logits = LOGITS[:9].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda z: rule.decide(z).confidence, logits)


@pytest.mark.parametrize("how", ["checkpoint", "vmap", "compiled vmap"])
@pytest.mark.filterwarnings("ignore:The .grad attribute")  # inside the compiler
def test_transforms_give_the_plain_gradient(how):
    logits, labels, model = LOGITS[:200].clone().requires_grad_(), LABELS[:200], build()

    def loss_of(logits, labels):
        return CutoffLoss()(model(logits, labels), labels)

    if how == "checkpoint":
        found = CutoffLoss()(checkpoint(model, logits, labels, use_reentrant=False), labels)
    else:

        def mapped(logits):
            return torch.vmap(loss_of)(logits[None], labels[None])[0]

        run = mapped if how == "vmap" else torch.compile(mapped, backend="aot_eager")
        found = run(logits)
    losses = found, loss_of(logits, labels)
    torch.testing.assert_close(*((loss, *torch.autograd.grad(loss, logits)) for loss in losses))
