"""Images and sequences give the results of the same rows, flattened."""

import pytest
import torch
from torch import nn

from torch_cutoff import CutoffLayer, CutoffLoss, SelectiveClassifier, summarize
from torch_cutoff.metrics import SelectiveMetrics

# The logits' shape, the dimension of their columns, and the model's options.
LAYOUTS = {
    "mask": ((6, 5, 7), None, {}),
    "one channel": ((6, 1, 5, 7), 1, {}),
    "two channels": ((6, 2, 5, 7), 1, {}),
    "classes": ((6, 3, 5, 7), 1, {"num_classes": 3}),
    "token scores": ((6, 35, 1), 2, {}),
    "two-class tokens": ((6, 35, 2), 2, {"class_dim": -1}),
    "tokens": ((6, 35, 4), 2, {"num_classes": 4, "class_dim": -1}),
    "tasks": ((6, 3, 5, 7), 1, {"num_tasks": 3}),
}


def results(options, logits, labels, weight):
    model = SelectiveClassifier(nn.Identity(), **options)
    out = model(logits, labels, weight)
    assert out.accepted.shape == out.label.shape == labels.shape
    loss = CutoffLoss()(out, labels, weight)
    band = model.calibrate([(logits, labels, weight)], coverage=0.7)
    out = model.eval()(logits)
    metric = SelectiveMetrics(**{k: v for k, v in options.items() if k != "class_dim"})
    summary = summarize(out, labels, weight)
    shares = [
        [s.rows, s.coverage, s.risk] for s in (summary if isinstance(summary, tuple) else [summary])
    ]
    return loss, band, shares, metric(out, labels, weight)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dense_equals_flat_and_ignored_rows_change_nothing(layout):
    shape, dim, options = LAYOUTS[layout]
    logits = torch.randn(shape, requires_grad=True)
    noisy = logits.detach() + torch.randn(shape)
    if "num_tasks" in options or dim is None:
        labels = (noisy > 0).long()
    else:
        labels = (noisy.squeeze(dim) > 0).long() if shape[dim] == 1 else noisy.argmax(dim)
    positions = logits.shape if dim is None else logits.select(dim, 0).shape
    weight, kept = torch.rand(positions), torch.rand(positions) < 0.8
    rows = logits[kept] if dim is None else logits.movedim(dim, -1)[kept]
    if "num_tasks" in options:
        truth, labels = labels.movedim(1, -1)[kept], labels.masked_fill(~kept[:, None], -100)
    else:
        truth, labels = labels[kept], labels.masked_fill(~kept, -100)
    dense, flat = (
        results(options, logits, labels, weight),
        results(options, rows, truth, weight[kept]),
    )
    torch.testing.assert_close(dense, flat)
    torch.testing.assert_close(*(torch.autograd.grad(found[0], logits) for found in (dense, flat)))


@pytest.mark.parametrize(
    ("shape", "labels", "options", "message"),
    [
        ((5, 3, 3), (5, 3), {"num_classes": 3}, "class_dim=1 or class_dim=-1"),
        ((5, 9, 3), (5, 9), {"num_classes": 3}, "class_dim=-1"),
        ((5, 9, 2), (5, 9), {}, "two classes, or a score for each position"),
        ((5, 2, 4, 4), (5, 2, 4, 4), {}, "two classes, or a score for each position or task"),
        ((5, 9), (5, 9), {}, "num_tasks=9.*positions"),
        ((5, 6, 4, 4), (5, 4, 4), {}, "num_classes"),
    ],
)
def test_a_shape_that_could_mean_two_things_is_refused(shape, labels, options, message):
    with pytest.raises(ValueError, match=message):
        SelectiveClassifier(nn.Identity(), **options)(torch.randn(shape), torch.ones(labels).long())


def test_each_image_is_a_group_unless_told_otherwise():
    labels = torch.rand(200, 1, 6, 6) < 0.5
    batches = list(
        zip((torch.randn(200, 1, 6, 6) + 4 * labels).split(64), labels.split(64), strict=True)
    )
    model, target = SelectiveClassifier(nn.Identity()), {"miss_rate": 0.1, "confidence": 0.9}
    for groups, count in ((None, 200), (False, None), (torch.arange(200) // 2, 100)):
        model.calibrate(batches, groups=groups, **target)
        assert (model.certificate.groups, model.certificate.rows) == (count, 7200)
    assert model.certificate.target == target | {"groups": 100}
    assert "in 100 groups" in str(model.certificate)


@pytest.mark.parametrize("temperature", [0.0, 0.4])
@pytest.mark.parametrize("solver", ["exact", "cvxpylayers"])
def test_a_soft_label_trains_as_that_much_of_each_class(temperature, solver):
    scores = torch.randn(60, dtype=torch.float64, requires_grad=True)
    labels = (3 * scores.detach() + torch.randn(60)).sigmoid()

    def loss_of(*rows):
        layer = CutoffLayer(error_rate=0.1, temperature=temperature, relative=True, solver=solver)
        loss = CutoffLoss()(SelectiveClassifier(nn.Identity(), layer)(*rows), *rows[1:])
        return loss, *torch.autograd.grad(loss, scores)

    both = scores.repeat(2), torch.arange(120) < 60, torch.cat([labels, 1 - labels])
    torch.testing.assert_close(loss_of(scores, labels), loss_of(*both), atol=1e-5, rtol=0)
