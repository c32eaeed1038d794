import copy

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.functional import cross_entropy, one_hot

from tests.catalogue import class_rows
from tests.certificate.test_statement import table_in
from torch_cutoff import (
    ClassRule,
    CutoffLoss,
    SelectiveClassifier,
    aurc,
    bootstrap,
    calibrate,
    refit,
    risk_coverage_curve,
    summarize,
)
from torch_cutoff.metrics import SelectiveMetrics

LOGITS, LABELS = class_rows(3000, 4, flaw=3.0)


def build(**options):
    return SelectiveClassifier(nn.Identity(), num_classes=4, **options)


def loss_of(logits, labels, weight=None, **options):
    return CutoffLoss(**options)(build()(logits, labels, weight), labels, weight)


def test_training_learns_and_the_running_edge_deploys():
    model = SelectiveClassifier(nn.Linear(4, 4), num_classes=4)
    optimizer = torch.optim.Adam(model.parameters(), 0.1)
    for inputs, labels in list(zip(LOGITS.split(500), LABELS.split(500), strict=True)) * 10:
        optimizer.zero_grad()
        CutoffLoss()(model(inputs, labels), labels).backward()
        optimizer.step()
    summary = summarize(model.eval()(LOGITS), LABELS)
    assert summary.accuracy_decided > 0.85 > summary.accuracy_all > 0.65


def test_gradcheck_through_layer_and_loss(term_on):
    logits = LOGITS[:12].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda z: loss_of(z, LABELS[:12]), logits)
    assert torch.autograd.gradgradcheck(lambda z: loss_of(z, LABELS[:12]), logits, fast_mode=True)


def test_one_hot_labels_weights_and_ignored_rows_mean_what_they_should(term_on):
    logits, labels, times = (
        LOGITS[:90].clone().requires_grad_(),
        LABELS[:90],
        torch.randint(3, (90,)),
    )
    pairs = [
        (loss_of(logits, one_hot(labels).float()), loss_of(logits, labels)),
        (
            loss_of(logits, labels, times),
            loss_of(logits.repeat_interleave(times, 0), labels.repeat_interleave(times)),
        ),
        (
            loss_of(logits, labels.masked_fill(times == 0, -100)),
            loss_of(logits[times > 0], labels[times > 0]),
        ),
    ]
    for pair in pairs:
        torch.testing.assert_close(*((loss, *torch.autograd.grad(loss, logits)) for loss in pair))


@pytest.mark.parametrize(
    "options",
    [{}, {"label_smoothing": 0.2}, {"label_smoothing": 0.1, "class_weight": torch.rand(4)}],
)
def test_validation_is_torchs_cross_entropy(options):
    with torch.no_grad():
        found = loss_of(LOGITS, LABELS, **options)
    expected = cross_entropy(
        LOGITS,
        LABELS,
        options.get("class_weight"),
        label_smoothing=options.get("label_smoothing", 0),
    )
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("case", ["one class", "one row", "tied", "ruled out", "half"])
def test_ordinary_batches_have_finite_gradients(case):
    logits, labels = {
        "one class": (LOGITS[:50], LABELS[:50] * 0),
        "one row": (LOGITS[:1], LABELS[:1]),
        "tied": (LOGITS[:50] * 0, LABELS[:50]),
        "ruled out": (LOGITS[:50].index_fill(1, torch.tensor(3), -torch.inf), LABELS[:50] % 3),
        "half": (LOGITS[:50].half(), LABELS[:50]),
    }[case]
    logits = logits.clone().requires_grad_()
    loss = loss_of(logits, labels)
    loss.backward()
    assert loss < 10
    assert logits.grad.abs().sum() < 20


@pytest.mark.parametrize("ruled_out", [-torch.inf, torch.finfo(torch.float32).min])
def test_a_class_that_is_ruled_out_changes_nothing(ruled_out, term_on):
    logits, labels = LOGITS[:200, :3].clone().requires_grad_(), LABELS[:200] % 3
    three = SelectiveClassifier(nn.Identity(), num_classes=3)(logits, labels)
    four = loss_of(nn.functional.pad(logits, (0, 1), value=ruled_out), labels)
    losses = CutoffLoss()(three, labels), four
    torch.testing.assert_close(*((loss, *torch.autograd.grad(loss, logits)) for loss in losses))


def test_a_row_whose_only_allowed_class_is_right_is_no_rival():
    logits = torch.zeros(8, 4).index_fill(1, torch.arange(1, 4), -torch.inf)
    assert not build()(logits, torch.zeros(8, dtype=torch.long)).edge.any()


@pytest.mark.parametrize("fault", ["label", "logit"])
def test_an_unchecked_fault_gives_a_nan_loss_and_keeps_the_stored_edge(fault):
    model = build()
    model.cutoff.validate_args = False
    before = model(LOGITS, LABELS).edge
    logits, labels = LOGITS.clone(), LABELS.clone()
    if fault == "label":
        labels[0] = 4
    else:
        logits[0, labels[0]] = torch.inf
    assert CutoffLoss(validate_args=False)(model(logits, labels), labels).isnan()
    assert torch.equal(model.cutoff.band.edge, before)


def test_bad_labels_raise_or_poison():
    with pytest.raises(ValueError, match="class indices from 0 to 3"):
        build()(LOGITS, LABELS + 1)
    assert CutoffLoss(validate_args=False)(build()(LOGITS, LABELS), LABELS + 1).isnan()
    with pytest.raises(ValueError, match="num_classes=4"):
        SelectiveClassifier(nn.Identity())(LOGITS, LABELS)


@pytest.mark.parametrize("rank_by", [None, lambda z: z.amax(1)], ids=["fitted", "own"])
def test_the_calibrated_rule_and_certificate_travel_and_training_restarts(rank_by):
    model, fresh, target = (
        build(rank_by=rank_by),
        build(rank_by=rank_by),
        {"risk": 0.3, "confidence": 0.9},
    )
    model.calibrate(zip(LOGITS.split(700), LABELS.split(700), strict=True), **target)
    fresh.load_state_dict(model.state_dict())
    rule = calibrate(LOGITS, LABELS, rank_by=rank_by or "fitted", **target)
    assert (rule.weights is None) == (rank_by is not None)
    torch.testing.assert_close(fresh.eval()(LOGITS), rule.decide(LOGITS))
    assert fresh.certificate.valid
    printed = [line["rows"] for line in table_in(fresh.certificate).values()]
    assert printed == list(map(str, LABELS.bincount().tolist()))
    with pytest.warns(UserWarning, match="no longer valid"):
        trained = fresh.train()(LOGITS, LABELS)
    torch.testing.assert_close(fresh.eval()(LOGITS), trained)
    assert not fresh.certificate.valid


@pytest.mark.filterwarnings("ignore:The model's certificate is not valid")
def test_a_rule_saved_with_a_function_abstains_without_it():
    model, fresh = build(rank_by=lambda z: z.amax(1)), build().eval()
    model.calibrate([(LOGITS, LABELS)], coverage=0.8)
    fresh.load_state_dict(model.state_dict())
    assert not fresh(LOGITS).accepted.any()
    assert not fresh.certificate.valid
    with pytest.raises(RuntimeError, match="differ in kind"):
        SelectiveClassifier(nn.Identity(), num_tasks=4).load_state_dict(model.state_dict())


def test_casts_and_copies_decide_alike():
    model = build()
    model.calibrate([(LOGITS, LABELS)], coverage=0.8)
    twin = copy.deepcopy(model).half().float().eval()
    torch.testing.assert_close(twin(LOGITS), model.eval()(LOGITS))
    assert twin.certificate.valid


def test_summary_and_metric():
    out = ClassRule(torch.ones(4)).decide(LOGITS)
    summary, right = summarize(out, LABELS), out.label == LABELS
    assert summary.accuracy_decided == pytest.approx(right[out.accepted].float().mean())
    assert summary.by_class.coverage[2] == pytest.approx(out.accepted[LABELS == 2].float().mean())
    assert summary.by_class.ppv[0] == pytest.approx(
        right[out.accepted & (out.label == 0)].float().mean()
    )
    assert summary.confusion[1, -1] == ((LABELS == 1) & ~out.accepted).sum()
    assert "miss" not in str(summary)
    for metric, preds in (
        (SelectiveMetrics(num_classes=4), out),
        (SelectiveMetrics(ClassRule(torch.ones(4))), LOGITS),
    ):
        assert metric(preds, LABELS)["coverage"] == pytest.approx(summary.coverage)


def test_curve_and_bootstrap():
    rule = calibrate(LOGITS, LABELS, coverage=0.8)
    out, curve = rule.decide(LOGITS), risk_coverage_curve(LOGITS, LABELS, rule=rule)
    areas = curve.aurc, curve.evaluate(LOGITS, LABELS).aurc, risk_coverage_curve(out, LABELS).aurc
    assert areas == pytest.approx([aurc(out.confidence, out.label == LABELS)] * 3)
    point = curve.at_coverage(0.7)
    assert summarize(point.band.decide(LOGITS), LABELS).risk == pytest.approx(point.risk)
    elbow = risk_coverage_curve(LOGITS, LABELS).elbow()
    assert torch.equal(
        calibrate(LOGITS, LABELS, gamma=elbow.gamma, rank_by="softmax").edge, elbow.band.edge
    )
    interval = bootstrap(
        lambda z, y: risk_coverage_curve(z, y, rule=rule).aurc, LOGITS, LABELS, resamples=30
    )
    assert interval.low < curve.aurc < interval.high


@pytest.mark.parametrize("folds", [None, 3])
def test_refit(folds):
    result = refit(LogisticRegression(), LOGITS.numpy(), LABELS.numpy(), coverage=0.8, folds=folds)
    assert result.rounds[0].kept.float().mean() == pytest.approx(0.8, abs=0.01)
    out = result.band.decide(result.scorer(LOGITS.numpy())).numpy()
    assert np.mean((out.label == LABELS.numpy())[out.accepted]) > 0.7
