"""Input that could be read as something else gets an error or one warning, whose advice works."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.catalogue import class_rows, one_warning
from torch_cutoff import (
    Band,
    ClassRule,
    CutoffLoss,
    SelectiveClassifier,
    bootstrap,
    calibrate,
    cutoff_interval,
    dual_weights,
    refit,
    risk_coverage_curve,
    summarize,
)
from torch_cutoff.metrics import SelectiveMetrics
from torch_cutoff.plots import plot_band

LOGITS, LABELS = class_rows(600, 4)
RULE = ClassRule(torch.zeros(4))


def model(**options):
    built = SelectiveClassifier(nn.Identity(), num_classes=4, **options)
    built.cutoff.band = RULE
    return built


def batches(*columns):
    return zip(*(column.split(100) for column in columns), strict=True)


TAKES_LOGITS = {
    "calibrate": lambda z: calibrate(z, LABELS, coverage=0.8),
    "decide": lambda z: RULE.decide(z),
    "decide one row": lambda z: RULE.decide(z[:1]),
    "decide tokens": lambda z: RULE.decide(z.view(20, 30, 4), class_dim=-1),
    "decide half precision": lambda z: RULE.decide(z.bfloat16()),
    "decide rounded": lambda z: RULE.decide(z.numpy().round(2)),
    "decide padded": lambda z: RULE.decide(nn.functional.pad(z, (0, 0, 5, 5))),
    "eval": lambda z: model().eval()(z),
    "train": lambda z: CutoffLoss()(model()(z, LABELS), LABELS),
    "layer": lambda z: model().cutoff(z, LABELS),
    "model.calibrate": lambda z: model().calibrate(batches(z, LABELS), coverage=0.8),
    "curve": lambda z: risk_coverage_curve(z, LABELS),
    "evaluate": lambda z: risk_coverage_curve(LOGITS, LABELS).evaluate(z, LABELS),
    "bootstrap": lambda z: bootstrap(
        lambda *rows: risk_coverage_curve(*rows).aurc, z, LABELS, resamples=3
    ),
    "refit": lambda z: refit(lambda *_: lambda x: x, z, LABELS, coverage=0.8),
    "metric": lambda z: SelectiveMetrics(RULE)(z, LABELS),
    "plot": lambda z: plot_band(z, LABELS, RULE).figure.clear(),
}


@pytest.mark.parametrize("name", TAKES_LOGITS)
def test_probabilities_warn_once_and_their_logarithm_does_not(name):
    with one_warning("look like probabilities.*logarithm"):
        TAKES_LOGITS[name](LOGITS.softmax(1))
    for honest in (LOGITS.softmax(1).log(), LOGITS.relu(), LOGITS):
        TAKES_LOGITS[name](honest)


def test_two_columns_of_probabilities_warn():
    two = SelectiveClassifier(nn.Softmax(1))
    with one_warning("look like probabilities"):
        two(LOGITS[:, :2], LABELS == 1)


def test_single_rows_of_small_logits_do_not_pass_for_probabilities():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for row in torch.rand(1000, 1, 2):
            ClassRule(torch.zeros(2)).decide(row)
    assert caught == []


ONE_HOT = torch.eye(4)[LABELS]


@pytest.mark.parametrize(
    "call",
    [
        lambda z, y: calibrate(z, y, coverage=0.8),
        lambda z, y: calibrate(z.numpy(), y.bool().numpy(), risk=0.2, confidence=0.9),
        lambda z, y: calibrate(z.view(20, 30, 4), y.view(20, 30, 4), coverage=0.8),
        lambda z, y: calibrate(z.view(20, 30, 4).mT, y.view(20, 30, 4).mT, coverage=0.8),
        lambda z, y: calibrate(z, y.index_fill(0, torch.tensor(3), -100), coverage=0.8),
        lambda z, y: cutoff_interval(z, y, gamma=0.1),
        lambda z, y: dual_weights(z, y, gamma=0.1),
        lambda z, y: risk_coverage_curve(z, y),
        lambda z, y: SelectiveClassifier(nn.Identity(), num_tasks=4).calibrate(
            batches(z, y), coverage=0.8
        ),
    ],
)
def test_one_hot_labels_warn_and_several_labels_in_a_row_do_not(call):
    with one_warning(r"exactly one label.*argmax\(1\)"):
        call(LOGITS, ONE_HOT)
    call(LOGITS, (LOGITS + torch.randn(600, 4) > 0).float())
    assert isinstance(calibrate(LOGITS, ONE_HOT.argmax(1), coverage=0.8), ClassRule)


@pytest.mark.parametrize("function", [calibrate, cutoff_interval])
def test_frames_whose_columns_differ_in_order_are_refused(function):
    scores = pd.DataFrame(LOGITS.numpy(), columns=list("abcd"))
    labels = (scores + torch.randn(600, 4).numpy() > 0)[list("badc")]
    with pytest.raises(ValueError, match=r"columns in another order.*labels\[scores.columns\]"):
        function(scores, labels, gamma=0.1)
    expected = function(LOGITS, labels.to_numpy()[:, [1, 0, 3, 2]], gamma=0.1)
    torch.testing.assert_close(function(scores, labels[scores.columns], gamma=0.1), expected)


@pytest.mark.parametrize("name", ["calibrate", "decide", "curve", "bootstrap", "plot"])
def test_a_frame_that_numbers_its_classes_in_another_order_is_refused(name):
    frame = pd.DataFrame(LOGITS.numpy())[[2, 0, 1, 3]]
    with pytest.raises(ValueError, match=r"order \[2, 0, 1, 3\].*sort_index\(axis=1\)"):
        TAKES_LOGITS[name](frame)
    TAKES_LOGITS[name](frame.sort_index(axis=1))


def test_class_weights_from_value_counts_are_refused_until_sorted():
    weights = 1 / pd.Series([2, 2, 2, 2, 0, 0, 1]).value_counts()
    with pytest.raises(ValueError, match=r"sort_index\(axis=0\)"):
        CutoffLoss(class_weight=weights)
    assert CutoffLoss(class_weight=weights.sort_index(axis=0)).class_weight.tolist() == [
        0.5,
        1,
        0.25,
    ]


@pytest.mark.parametrize(
    "target", [{"risk": 0.3}, {"coverage": 0.8}, {"costs": {"error": 3, "abstain": 1}}]
)
def test_per_class_is_refused_where_it_would_be_ignored(target):
    with pytest.raises(ValueError, match="per_class works with"):
        calibrate(LOGITS, LABELS, per_class=True, **target)
    assert len(calibrate(LOGITS, LABELS, per_class=True, ppv=0.9).edge.unique()) > 1


SCORES, POSITIVE = LOGITS[:, 0], LABELS == 0


@pytest.mark.parametrize(
    ("call", "option"),
    [
        (lambda **o: calibrate(SCORES, POSITIVE, coverage=0.8, **o), {"class_dim": 1}),
        (lambda **o: calibrate(SCORES, POSITIVE, risk=0.1, **o), {"groups": np.arange(600) // 2}),
        (lambda **o: risk_coverage_curve(SCORES, POSITIVE, **o).aurc, {"rule": RULE}),
        (lambda **o: risk_coverage_curve(SCORES, POSITIVE, **o).aurc, {"class_dim": 1}),
        (lambda **o: risk_coverage_curve(RULE.decide(LOGITS), LABELS, **o).aurc, {"class_dim": 1}),
    ],
)
def test_an_option_without_effect_warns(call, option):
    with one_warning(f"{next(iter(option))} has no effect"):
        found = call(**option)
    assert found == call()


def test_a_curve_of_a_decision_ranks_by_the_rule_that_is_given():
    rule = ClassRule(torch.zeros(4), rank_by=lambda z: z.amax(1))
    found = risk_coverage_curve(RULE.decide(LOGITS), LABELS, rule=rule)
    assert found.aurc == risk_coverage_curve(LOGITS, LABELS, rule=rule).aurc
    assert found.aurc != risk_coverage_curve(LOGITS, LABELS).aurc


@pytest.mark.parametrize(("shape", "class_dim"), [((4, 4), 0), ((4, 4), -2), ((5, 4, 3), 4)])
def test_a_class_dim_that_names_the_rows_or_nothing_is_refused(shape, class_dim):
    with pytest.raises(ValueError, match="class_dim must name"):
        RULE.decide(torch.randn(shape), class_dim=class_dim)
    with pytest.raises(ValueError, match="class_dim must name"):
        model(class_dim=class_dim).eval()(torch.randn(shape))


@pytest.mark.parametrize("name", ["calibrate", "curve", "evaluate", "bootstrap", "plot", "metric"])
def test_the_advice_for_classes_that_come_last_works_everywhere(name):
    call = {
        "calibrate": lambda *rows: calibrate(*rows, coverage=0.8),
        "curve": risk_coverage_curve,
        "evaluate": risk_coverage_curve(LOGITS, LABELS).evaluate,
        "bootstrap": lambda *rows: bootstrap(lambda z, y: len(y), *rows, resamples=2),
        "plot": lambda *rows: plot_band(*rows, RULE).figure.clear(),
        "metric": SelectiveMetrics(RULE),
    }[name]
    logits, labels = LOGITS.view(20, 30, 4), LABELS.view(20, 30)
    with pytest.raises(ValueError, match=r"movedim\(-1, 1\)"):
        call(logits, labels)
    call(logits.movedim(-1, 1), labels)


def test_two_named_classes_do_not_pass_for_the_first_two_of_many():
    names = np.where(POSITIVE, "ill", "well")
    with pytest.raises(ValueError, match="two classes apart, but the logits have 4"):
        calibrate(LOGITS, names, pos_label="ill", coverage=0.8)
    band = calibrate(LOGITS.log_softmax(1)[:, 0], names, pos_label="ill", coverage=0.8)
    assert band.lower < np.log(0.5) < band.upper


BAND = Band(0.0, 2.0)


@pytest.mark.parametrize(
    "call",
    [
        lambda y, **o: calibrate(SCORES, y, coverage=0.8, **o),
        lambda y, **o: summarize(BAND.decide(SCORES), y, **o),
        lambda y, **o: risk_coverage_curve(SCORES, y, **o).aurc,
        lambda y, **o: risk_coverage_curve(SCORES, POSITIVE).evaluate(SCORES, y, **o).aurc,
        lambda y, **o: bootstrap(lambda s, y: s[y].mean(), SCORES, y, resamples=3, **o),
        lambda y, **o: plot_band(SCORES, y, BAND, **o).patches[50].get_height(),
    ],
)
def test_whatever_advises_pos_label_takes_it(call):
    names = np.where(POSITIVE, "ill", "well").tolist()
    with pytest.raises(TypeError, match="pos_label="):
        call(names)
    assert call(names, pos_label="ill") == call(POSITIVE)
    plt.close("all")


@pytest.mark.parametrize(
    "call",
    [
        lambda y: cutoff_interval(SCORES, y, gamma=0.1),
        lambda y: SelectiveClassifier(nn.Identity()).calibrate([(SCORES, y)], gamma=0.1),
        lambda y: CutoffLoss()(BAND.decide(SCORES), y),
        lambda y: SelectiveMetrics(BAND)(SCORES, y),
    ],
)
def test_whatever_lacks_pos_label_gives_other_advice(call):
    names = np.where(POSITIVE, "ill", "well").tolist()
    with pytest.raises(TypeError, match=r"asarray\(labels\) == positive_name") as caught:
        call(names)
    assert "pos_label" not in str(caught.value)
    assert call(np.asarray(names) == "ill") == call(POSITIVE)


def test_many_named_classes_are_advised_to_be_numbered():
    sorted_names = np.array(list("abcd"))
    with pytest.raises(TypeError, match=r"classes\.index.*searchsorted"):
        summarize(RULE.decide(LOGITS), sorted_names[LABELS])
    found = summarize(RULE.decide(LOGITS), np.searchsorted(sorted_names, sorted_names[LABELS]))
    assert found.risk == summarize(RULE.decide(LOGITS), LABELS).risk


def test_a_summary_warns_of_scores_that_are_worse_than_chance():
    with one_warning("wrong way.*pos_label="):
        summarize(BAND.decide(SCORES), (~POSITIVE).long())
    assert summarize(BAND.decide(SCORES), (~POSITIVE).long(), pos_label=0).risk < 0.2
    with one_warning("less often than by chance"):
        summarize(RULE.decide(LOGITS), (LABELS + 1) % 4)
    summarize(BAND.decide(torch.randn(600)), POSITIVE)
    summarize(BAND.decide(SCORES), torch.ones(600))


def test_masks_with_a_channel_of_one():
    logits, masks = LOGITS.view(20, 5, 6, 4).movedim(-1, 1), LABELS.view(20, 1, 5, 6)
    rules = (calibrate(logits, y, coverage=0.8, rank_by="softmax") for y in (masks, masks[:, 0]))
    assert torch.equal(*(rule.edge for rule in rules))
    assert risk_coverage_curve(logits, masks).aurc == risk_coverage_curve(LOGITS, LABELS).aurc


def test_a_rule_of_plain_numbers():
    typed, expected = ClassRule([1.0] * 4), ClassRule(torch.ones(4)).decide(LOGITS).accepted
    assert torch.equal(typed.decide(LOGITS).accepted, expected)
    deployed = model().eval()
    deployed.cutoff.band = typed
    assert torch.equal(deployed(LOGITS).accepted, expected)
    assert SelectiveMetrics(typed)(LOGITS, LABELS)["coverage"] == expected.float().mean()
    assert risk_coverage_curve(LOGITS, LABELS, rule=typed).elbow().band.edge.shape == (4,)
    with pytest.raises(ValueError, match=r"\[edge\] \* classes"):
        ClassRule(1.0).decide(LOGITS)
    with pytest.raises(TypeError, match="Leave it out"):
        ClassRule([1.0] * 4, rank_by="softmax").decide(LOGITS)


@pytest.mark.parametrize(
    ("promise", "message"),
    [
        ({"risk": 0.1, "coverge": 0.9}, "is no target"),
        ({"risk": 5}, "Pass a share"),
        ({"risk": 0.5, "miss_rate": 0.1}, "miss_rate needs two classes"),
    ],
)
def test_no_part_of_a_promise_goes_untested(promise, message):
    with pytest.raises(ValueError, match=message):
        summarize(RULE.decide(LOGITS), LABELS).contradicts(promise)


def test_the_advice_for_a_grouped_miss_rate_raises_few_false_alarms():
    """Groups with few positives are never missed, and the others in 20%: 10% over groups."""
    band, promise, rng = Band(0.0, 0.0), {"miss_rate": 0.1}, np.random.default_rng(0)
    with one_warning("averaged over groups.*miss_rate, one random positive of each"):
        summarize(band.decide([1.0]), [1]).contradicts(promise | {"groups": 50})

    def alarms(chance_of_positive):
        has_many = rng.random((40, 1000)) < 0.5
        labels = rng.random((40, 1000)) < chance_of_positive[has_many.astype(int)]
        is_missed = has_many & (rng.random((40, 1000)) < 0.2)
        scores = np.where(labels & ~is_missed, 1.0, -1.0)
        rows = zip(scores, labels, strict=True)
        return sum(summarize(band.decide(s), y).contradicts(promise) for s, y in rows)

    assert alarms(np.array([1.0, 1.0])) <= 5  # one random positive of each group
    assert alarms(np.array([0.1, 0.9])) >= 35  # one random row of each


def test_a_curve_of_two_classes_asks_for_the_scores_of_a_decision():
    with pytest.raises(TypeError, match=r"decision\.score"):
        risk_coverage_curve(BAND.decide(SCORES), POSITIVE)
