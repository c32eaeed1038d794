"""``SelectiveMetrics`` with a target or the AURC, against one call on all the rows."""

import pickle

import pytest
import torch
from torch import nn
from torchmetrics import MetricCollection

from tests.catalogue import class_rows
from torch_cutoff import Band, SelectiveClassifier, calibrate, risk_coverage_curve, summarize
from torch_cutoff.metrics import SelectiveMetrics

LOGITS, CLASSES = class_rows(2000, 5)
POSITIVE = torch.rand(2000, 2, generator=torch.Generator().manual_seed(0)) < 0.4
SCORES = torch.randn(2000, 2, generator=torch.Generator().manual_seed(1)) + 2 * POSITIVE
KINDS = {
    "classes": (LOGITS, CLASSES, {"num_classes": 5}),
    "pair": (
        torch.stack([0 * SCORES[:, 0], SCORES[:, 0] - 1], 1),
        POSITIVE[:, 0].long(),
        {"num_classes": 2},
    ),
    "score": (SCORES[:, 0].double(), POSITIVE[:, 0], {}),
    "tasks": (SCORES, POSITIVE, {"num_tasks": 2}),
}
TARGETS = [
    {"risk": 0.05},
    {"risk": 0.1, "confidence": 0.9},
    {"coverage": 0.7},
    {"ppv": 0.9},
    {"error_rate": 0.03},
]


def computed(metric, *columns):
    for batch in zip(*(column.split(300) for column in columns), strict=True):
        metric.update(*batch)
    return metric.compute()


def assert_agrees(shares, scores, labels, target, weight=None):
    options = {"rank_by": "softmax"} if scores.ndim > labels.ndim else {}
    rule = calibrate(scores, labels, weight=weight, **target, **options)
    summary = summarize(rule.decide(scores), labels, weight=weight)
    summaries = summary if isinstance(summary, tuple) else [summary]
    assert shares["coverage"].min() > 0.1
    for name, share in shares.items():
        expected = [getattr(each, name) for each in summaries]
        assert share.flatten().tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("target", TARGETS, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_a_target_gives_the_shares_of_the_calibrated_rule(kind, target):
    scores, labels, sizes = KINDS[kind]
    metric = SelectiveMetrics(**target, **sizes)
    assert_agrees(computed(metric, scores, labels), scores, labels, target)
    metric.reset()
    weight = torch.randint(2 if "confidence" in target else 4, (2000,))
    assert_agrees(computed(metric, scores, labels, weight), scores, labels, target, weight)


def test_edges_of_tasks_take_a_value_for_each():
    target = {"miss_rate": [0.02, 0.1], "ppv": 0.9}
    shares = computed(SelectiveMetrics(**target, num_tasks=2), SCORES, POSITIVE)
    assert_agrees(shares, SCORES, POSITIVE, target)


@pytest.mark.parametrize("target", [{"risk": 0.05}, {"risk": 0.15, "confidence": 0.9}])
def test_images_are_the_units_of_a_certified_rule_as_in_calibrate(target):
    logits = LOGITS.view(500, 4, 5).mT
    labels = CLASSES.view(500, 4).masked_fill(torch.rand(500, 4) < 0.1, -100)
    shares = computed(SelectiveMetrics(**target, num_classes=5), logits, labels)
    assert_agrees(shares, logits, labels, target)


@pytest.mark.parametrize("kind", KINDS)
def test_the_aurc_is_the_curves(kind):
    scores, labels, sizes = KINDS[kind]
    metric, is_kept = SelectiveMetrics(measure="aurc", **sizes), torch.rand(2000) < 0.8
    curves = risk_coverage_curve(scores[is_kept], labels[is_kept])
    expected = [curve.aurc for curve in curves] if kind == "tasks" else curves.aurc
    assert computed(metric, scores, labels, is_kept).tolist() == pytest.approx(expected)
    assert not metric.higher_is_better
    with pytest.raises(ValueError, match="only 0s and 1s"):
        metric.update(scores, labels, torch.full((2000,), 2.0))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fault", ["no skill", "few rows", "overflow"])
def test_a_refusal_is_the_worst_result_and_no_error(kind, fault):
    scores, labels, sizes = KINDS[kind]
    scores, labels = {
        "no skill": (scores, labels.roll(1, 0)),
        "few rows": (scores[:1], labels[:1]),
        "overflow": (scores * torch.nan, labels),
    }[fault]
    for measure, worst in {"coverage": 0, "risk": 1, "accuracy_decided": 0}.items():
        metric = SelectiveMetrics(risk=0.05, confidence=0.95, measure=measure, **sizes)
        assert (computed(metric, scores, labels) == worst).all()


def test_a_row_that_overflowed_counts_as_abstained_on():
    logits = LOGITS.index_fill(0, torch.arange(500), torch.nan)
    whole, finite = (
        computed(SelectiveMetrics(risk=0.05, num_classes=5, measure="coverage"), *rows)
        for rows in ((logits, CLASSES), (LOGITS[500:], CLASSES[500:]))
    )
    assert whole == pytest.approx(0.75 * finite)


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
@pytest.mark.parametrize("options", [{"risk": 0.1, "measure": "coverage"}, {"measure": "aurc"}])
@pytest.mark.parametrize("sizes", [{}, {"num_classes": 5}])
def test_no_rows_give_nan(options, sizes):
    assert SelectiveMetrics(**options, **sizes).compute().isnan()


def test_it_takes_a_models_output_and_lives_in_a_collection():
    options = {"num_classes": 5, "measure": "coverage"}
    metrics = MetricCollection({str(n): SelectiveMetrics(risk=n / 100, **options) for n in (2, 9)})
    model = SelectiveClassifier(nn.Identity(), num_classes=5)
    for logits, labels in zip(LOGITS.split(500), CLASSES.split(500), strict=True):
        metrics(model(logits.clone().requires_grad_(), labels), labels)
    for percent, found in pickle.loads(pickle.dumps(metrics)).compute().items():
        alone = SelectiveMetrics(risk=int(percent) / 100, **options)
        assert found == computed(alone, LOGITS, CLASSES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": Band(0, 1), "risk": 0.1}, "only one of"),
        ({"band": Band(0, 1), "measure": "aurc"}, "only one of"),
        ({"risk": 0.1, "measure": "aurc"}, "only one of"),
        ({"confidence": 0.9}, "exactly one target"),
        ({"risk": 0.1, "num_classes": 5, "num_tasks": 2}, "not both"),
        ({"miss_rate": 0.1, "num_classes": 5}, "one score for each row"),
        ({"risk": 0.1, "num_classes": 5, "measure": "npv"}, "measure must be"),
        ({"risk": 0.1}, "with their num_classes"),
        ({"risk": 0.1, "num_classes": 4}, "4"),
        ({"rsik": 0.1}, "rsik"),
    ],
)
def test_what_it_cannot_measure_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        SelectiveMetrics(**options).update(LOGITS, CLASSES)
