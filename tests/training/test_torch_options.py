"""The options of torch's own losses mean the same to ``CutoffLoss``."""

import pytest
import torch
from torch import nn

from tests.catalogue import one_warning
from torch_cutoff import CutoffLoss, SelectiveClassifier

reductions = pytest.mark.parametrize("reduction", ["mean", "sum"])


def assert_same_loss(found, expected, logits):
    losses = found, expected
    torch.testing.assert_close(*((v, *torch.autograd.grad(v, logits)) for v in losses))


@reductions
@pytest.mark.parametrize("shape", [(40, 2), (40, 5), (4, 2, 3, 6), (4, 5, 3, 6)])
@pytest.mark.parametrize("labels", [255, 0, -1, "shares"])
@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_those_of_cross_entropy(shape, labels, smoothing, reduction):
    logits, weight = (
        torch.randn(shape, dtype=torch.float64, requires_grad=True),
        torch.rand(shape[1]),
    )
    options = {"label_smoothing": smoothing, "reduction": reduction}
    if labels == "shares":
        given = torch.randn_like(logits).softmax(1)
    else:
        given, options["ignore_index"] = torch.randn(shape).argmax(1), labels
        given[torch.rand(given.shape) < 0.2] = labels
    expected = nn.CrossEntropyLoss(weight.double(), **options)(logits, given)
    given = given.byte() if labels == 255 else given
    assert_same_loss(CutoffLoss(weight, **options).eval()(logits, given), expected, logits)


@reductions
@pytest.mark.parametrize(
    ("shape", "weights"),
    [((40,), ()), ((40, 1), (1,)), ((40, 3), (3,)), ((40, 3), (40, 1)), ((4, 3, 2, 5), (3, 1, 1))],
)
@pytest.mark.parametrize("names", [["weight"], ["pos_weight"], ["weight", "pos_weight"]])
def test_those_of_binary_cross_entropy(shape, weights, names, reduction):
    logits, labels = torch.randn(shape, requires_grad=True), (torch.rand(shape) < 0.5).float()
    options = {name: 3 * torch.rand(weights) for name in names} | {"reduction": reduction}
    expected = nn.BCEWithLogitsLoss(**options)(logits, labels)
    assert_same_loss(CutoffLoss(**options).eval()(logits, labels), expected, logits)


@pytest.mark.parametrize("options", [{}, {"num_classes": 2}])
def test_a_model_of_two_logits_takes_class_weights_as_weight(options):
    logits, labels = torch.randn(40, 2, requires_grad=True), torch.arange(40) % 2
    out, weight = SelectiveClassifier(nn.Identity(), **options)(logits, labels), torch.rand(2)
    expected = nn.CrossEntropyLoss(weight)(logits, labels)
    assert_same_loss(CutoffLoss(weight=weight).eval()(out, labels), expected, logits)


@pytest.mark.parametrize("target", [{}, {"miss_rate": 0.2}])
def test_a_heavier_task_counts_for_more(target):
    labels, weight = torch.rand(640, 5) < 0.5, torch.arange(1.0, 6)
    logits = (torch.randn(640, 5) + 6 * labels - 3).requires_grad_()
    each = torch.stack([CutoffLoss(**target)(logits[:, t], labels[:, t]) for t in range(5)])
    found = CutoffLoss(**target, num_tasks=5)(logits, labels, weight.expand(640, 5))
    assert_same_loss(found, each @ weight / weight.sum(), logits)


def test_a_sum_in_training_is_the_mean_times_the_rows():
    labels = torch.arange(60) % 3
    logits = (torch.randn(60, 3) + 5 * torch.eye(3)[labels]).requires_grad_()
    expected = 60 * CutoffLoss()(logits, labels)
    assert_same_loss(CutoffLoss(reduction="sum")(logits, labels), expected, logits)


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"reduction": "none"}, (8, 3), "no loss of its own"),
        ({"ignore_index": 0.5}, (8, 3), "whole number"),
        ({"pos_weight": 2.0}, (8, 3), "for binary tasks"),
        ({"weight": [1, 2]}, (8, 3), "weight must have 3"),
        ({"weight": [1, 2]}, (8,), "pass class_weight"),
        ({"pos_weight": -1}, (8,), "from 0 up"),
        ({"weight": [1, 2], "class_weight": [1, 2]}, (8, 2), "Pass one"),
    ],
)
def test_what_cannot_work_says_why(options, shape, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CutoffLoss(**options)(torch.randn(shape), torch.arange(8) % 2)


def test_the_kind_of_labels_never_changes_between_batches():
    logits, hard = torch.randn(30, 3), torch.eye(3)[torch.arange(30) % 3]
    smoothed = 0.9 * hard + 0.1 / 3
    with_zeros, is_kept = smoothed.index_fill(0, torch.tensor(0), 0), torch.arange(30) > 0
    classes = CutoffLoss()
    with pytest.raises(ValueError, match="weight of 0"):
        classes(logits, with_zeros)
    expected = nn.functional.cross_entropy(logits[1:], smoothed[1:])
    torch.testing.assert_close(classes(logits, with_zeros, is_kept), expected)
    torch.testing.assert_close(classes(logits, hard), nn.functional.cross_entropy(logits, hard))

    tasks = CutoffLoss()
    tasks(logits, (logits > 0).float())
    with one_warning("as earlier ones were"):
        torch.testing.assert_close(
            tasks(logits, smoothed), nn.BCEWithLogitsLoss()(logits, smoothed)
        )


@pytest.mark.parametrize("rounding", [2, 7])
def test_a_part_of_each_rows_shares_is_not_read_as_tasks_silently(rounding):
    logits = torch.randn(64, 10)
    greatest, classes = (3 * torch.randn(64, 10)).softmax(1).topk(4)
    labels = torch.zeros(64, 10).scatter(1, classes, greatest.round(decimals=rounding))
    with one_warning("multilabel="):
        CutoffLoss()(logits, labels)
    CutoffLoss(multilabel=True)(logits, labels)
    with pytest.raises(ValueError, match="Divide a part of them by its sum"):
        CutoffLoss(multilabel=False)(logits, labels)
