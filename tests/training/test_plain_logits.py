"""``CutoffLoss`` in the place of torch's own losses."""

from functools import partial

import pytest
import torch
from torch import nn

from tests.catalogue import one_warning
from torch_cutoff import CutoffLoss, SelectiveClassifier


def indices(*shape, classes):
    labels = torch.randint(classes, shape)
    return labels.masked_fill(torch.rand(shape) < 0.1, -100)


def ones_and_zeros(*shape):
    return (torch.rand(shape) < 0.4).float()


def shares(*shape):
    return torch.randn(shape).softmax(1)


pytestmark = pytest.mark.usefixtures("term_on")
CLASSES, TASKS = nn.CrossEntropyLoss(), nn.BCEWithLogitsLoss()
# The logits' shape, their labels, torch's loss, and the options of a model that reads them alike.
CASES = {
    "classes": ((64, 5), lambda: indices(64, classes=5), CLASSES, {"num_classes": 5}),
    "two classes": ((64, 2), lambda: indices(64, classes=2), CLASSES, {}),
    "mixup": ((64, 5), lambda: shares(64, 5), CLASSES, {"num_classes": 5}),
    "mixup of two": ((64, 2), lambda: shares(64, 2), CLASSES, None),
    "masks": ((4, 3, 5, 6), lambda: indices(4, 5, 6, classes=3), CLASSES, {"num_classes": 3}),
    "cubes": ((9, 3, 3, 3), lambda: indices(9, 3, 3, classes=3), CLASSES, {"num_classes": 3}),
    "masks of two": ((4, 2, 5, 6), lambda: indices(4, 5, 6, classes=2), CLASSES, {}),
    "one score": ((64,), lambda: ones_and_zeros(64), TASKS, {}),
    "one column": ((64, 1), lambda: ones_and_zeros(64, 1), TASKS, {}),
    "tasks": ((64, 4), lambda: ones_and_zeros(64, 4), TASKS, {"num_tasks": 4}),
    "soft tasks": ((64, 4), lambda: torch.rand(64, 4), TASKS, {"num_tasks": 4}),
    "binary masks": ((4, 1, 5, 6), lambda: ones_and_zeros(4, 1, 5, 6), TASKS, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_equals_torchs_loss_in_evaluation_and_a_models_in_training(name):
    shape, draw, theirs, options = CASES[name]
    logits, labels = (3 * torch.randn(shape)).requires_grad_(), draw()
    torch.testing.assert_close(CutoffLoss().eval()(logits, labels), theirs(logits, labels))
    with torch.no_grad():
        torch.testing.assert_close(CutoffLoss()(logits, labels), theirs(logits, labels))

    loss = CutoffLoss()(logits, labels)
    assert not loss.isclose(theirs(logits, labels), rtol=1e-3)
    if options is not None:
        out = SelectiveClassifier(nn.Identity(), class_dim=1, **options)(logits, labels)
        expected = CutoffLoss()(out, labels)
        torch.testing.assert_close(loss, expected)
        torch.testing.assert_close(*(torch.autograd.grad(v, logits) for v in (loss, expected)))


@pytest.mark.parametrize("classes", [2, 4])
def test_options_weights_and_the_band_alone(classes):
    logits, labels = torch.randn(50, classes, requires_grad=True), torch.randint(classes, (50,))
    weights = torch.rand(classes) + 0.5
    criterion = CutoffLoss(label_smoothing=0.1, class_weight=weights)
    theirs = nn.CrossEntropyLoss(weights, label_smoothing=0.1)(logits, labels)
    torch.testing.assert_close(
        criterion(logits, labels), theirs + criterion.band_term(logits, labels)
    )
    kept = torch.arange(50) < 30
    torch.testing.assert_close(criterion(logits, labels, kept), criterion(logits[:30], labels[:30]))


def test_labels_that_both_of_torchs_losses_take():
    logits, labels = torch.randn(30, 3), torch.eye(3)[torch.arange(30) % 3]
    with one_warning("exactly one label"):
        torch.testing.assert_close(CutoffLoss()(logits, labels), TASKS(logits, labels))
    for multilabel, theirs in ((True, TASKS), (False, CLASSES)):
        ours = CutoffLoss(multilabel=multilabel, validate_args=False)
        torch.testing.assert_close(ours(logits, labels), theirs(logits, labels))
    with pytest.raises(ValueError, match="tasks or of classes"):
        CutoffLoss(validate_args=False)(logits, labels)


def test_multilabel_is_never_ignored():
    logits, labels = torch.randn(30, 3), torch.arange(30) % 3
    many = SelectiveClassifier(nn.Identity(), num_classes=3)(logits, labels)
    tasks = SelectiveClassifier(nn.Identity(), num_tasks=3)(logits, logits > 1)
    for multilabel, given, its_labels in (
        (True, logits, labels),
        (True, many, labels),
        (False, tasks, logits > 1),
    ):
        with pytest.raises(ValueError, match=f"multilabel={multilabel} needs"):
            CutoffLoss(multilabel=multilabel)(given, its_labels)


@pytest.mark.parametrize("classes", [2, 5])
def test_odd_batches(classes):
    logits, labels = torch.randn(8, classes, requires_grad=True), torch.arange(8) % classes
    for rows, its_labels in ((8, 0 * labels), (8, 0 * labels - 100), (1, labels)):
        (gradient,) = torch.autograd.grad(CutoffLoss()(logits[:rows], its_labels[:rows]), logits)
        assert gradient.isfinite().all()
    overflowed = logits.index_put((torch.tensor(0), torch.tensor(0)), torch.tensor(torch.inf))
    assert not torch.autograd.grad(CutoffLoss()(overflowed, labels), logits)[0].isfinite().all()
    with pytest.raises(ValueError, match="class indices from 0"):
        CutoffLoss()(logits, labels + 1)
    assert CutoffLoss(validate_args=False)(logits, labels + 1).isnan()


@pytest.mark.parametrize("classes", [2, 5])
def test_it_reads_no_device_and_compiles_whole(classes):
    logits, labels = torch.randn(20, classes, requires_grad=True), torch.arange(20) % classes
    criterion = CutoffLoss(validate_args=False)
    criterion(logits.half().to("meta"), labels.to("meta"))
    compiled = torch.compile(criterion, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(logits, labels), criterion(logits, labels))


@pytest.mark.parametrize("ruled_out", [-torch.inf, -1e20, torch.finfo(torch.float32).min])
@pytest.mark.parametrize("through_model", [False, True])
def test_one_of_two_logits_may_be_ruled_out(ruled_out, through_model):
    labels = torch.arange(40) % 2
    logits = torch.randn(40, 2) + 4 * torch.eye(2)[labels]
    logits[0, 1] = logits[1, 0] = ruled_out
    logits.requires_grad_()
    given = SelectiveClassifier(nn.Identity())(logits, labels) if through_model else logits
    found = (
        loss(labels) for loss in (partial(CutoffLoss().eval(), given), partial(CLASSES, logits))
    )
    torch.testing.assert_close(
        *((v, *torch.autograd.grad(v, logits, retain_graph=True)) for v in found)
    )
    (gradient,) = torch.autograd.grad(CutoffLoss()(given, labels), logits)
    assert gradient.isfinite().all() and not gradient[:2].any()
