import dataclasses
import math

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy.stats import binomtest
from torchmetrics import MetricCollection, MetricTracker
from torchmetrics.classification import BinaryAUROC

from tests.catalogue import class_rows
from torch_cutoff import (
    Band,
    ClassRule,
    Summary,
    bootstrap,
    calibrate,
    risk_coverage_curve,
    summarize,
)
from torch_cutoff.metrics import SelectiveMetrics

SCORES, LABELS = [-3, -2, -2, -0.5, 0.5, 2, 3, 4], [0, 0, 1, 1, 1, 0, 1, 1]


def test_summary_of_counted_rows():
    summary = summarize(Band(-1, 1).decide(torch.tensor(SCORES)[:, None]), LABELS)
    assert summary == Summary(8, 6 / 8, 4 / 6, 5 / 8, 1 / 5, 1 / 3)
    assert "accuracy on decided rows    66.7%" in str(summary)


def test_a_share_of_no_rows_is_nan():
    summary = summarize(Band(-9, 9).decide(SCORES), LABELS)
    assert math.isnan(summary.risk)
    assert "n/a" in str(summary)


def test_metric_streams_to_the_summary_in_a_collection():
    labels = torch.rand(300) < 0.5
    scores, band = torch.randn(300) + labels, Band(0.0, 1.0)
    collection = MetricCollection({"selective": SelectiveMetrics(band), "auc": BinaryAUROC()})
    from_decisions = SelectiveMetrics()
    for score, label in zip(scores.split(70), labels.split(70), strict=True):
        collection(score, label)
        from_decisions.update(band.decide(score), label)
    expected = dataclasses.asdict(summarize(band.decide(scores), labels))
    del expected["rows"]
    for result in (collection.compute(), from_decisions.compute()):
        assert {name: float(result[name]) for name in expected} == pytest.approx(expected)


def test_two_bands_that_agree_on_the_first_batch_stay_apart():
    collection = MetricCollection(
        {"a": SelectiveMetrics(Band(0, 1)), "b": SelectiveMetrics(Band(0, 3))}
    )
    for scores in ([-5.0, 5.0], [2.0, 2.0]):
        collection.update(torch.tensor(scores), torch.tensor([0, 1]))
    result = collection.compute()
    assert (result["a_coverage"], result["b_coverage"]) == (1, 0.5)


def test_metric_of_several_tasks():
    metric = SelectiveMetrics(Band(torch.zeros(2), torch.tensor([1.0, 3.0])), num_tasks=2)
    result = metric(torch.tensor([[2.0, 2.0], [4.0, 4.0]]), torch.ones(2, 2))
    assert result["coverage"].tolist() == [1, 0.5]
    with pytest.raises(ValueError, match="num_tasks=1"):
        SelectiveMetrics(Band(0, 1)).update(torch.ones(3, 2), torch.ones(3, 2))


def test_bootstrap_has_the_known_width_and_respects_groups():
    labels = torch.rand(400) < 0.5
    scores = torch.randn(400)

    def width(*rows, **options):
        interval = bootstrap(lambda s, _: s.mean(), *rows, **options)
        return interval.high - interval.low

    expected = pytest.approx(2 * 1.96 * float(scores.std()) / 20, rel=0.1)
    copies = scores.repeat(4), labels.repeat(4)
    assert width(scores, labels) == expected
    assert width(*copies, groups=[f"man {i}" for i in range(400)] * 4) == expected
    assert 2 * width(*copies) == expected


def test_bootstrap_of_edges_and_area_brackets_the_truth():
    rng = np.random.default_rng(0)
    chance = rng.random(2000)
    rows = chance, rng.random(2000) < chance
    area = bootstrap(lambda s, y: risk_coverage_curve(s, y).aurc, *rows, resamples=200)
    assert area.low < 1 / 8 < area.high < area.low + 0.05
    # The share of rows that are positives below l is l^2 / 2.
    edges = bootstrap(lambda s, y: calibrate(s, y, error_rate=0.09), *rows, resamples=200)
    assert edges.low.lower < 0.3 < edges.high.lower < edges.low.upper < 0.7 < edges.high.upper


@pytest.mark.parametrize("groups", [[1] * 8, [1, 2], [1.0] * 7 + [np.nan], ["a"] * 7 + [None]])
def test_bad_groups(groups):
    with pytest.raises(ValueError, match="groups"):
        bootstrap(lambda s, _: s.mean(), SCORES, LABELS, groups=groups)


def test_bootstrap_counts_the_resamples_that_fail():
    rows = np.arange(40) % 2, np.isin(np.arange(40) % 10, [0, 3, 5, 7, 9])  # both sides err 20%
    with pytest.warns(UserWarning, match=r"failed on \d+ of 100 resamples"):
        interval = bootstrap(lambda s, y: calibrate(s, y, risk=0.2), *rows, resamples=100)
    assert 10 < interval.failed < 50
    _, low, high = interval
    assert low.lower <= high.lower


def test_predictive_values_and_exact_intervals():
    summary = summarize(Band(-1, 1).decide(SCORES), LABELS)
    assert (summary.ppv, summary.npv) == (2 / 3, 2 / 3)
    assert summary.interval("risk", 0.9) == pytest.approx(tuple(binomtest(2, 6).proportion_ci(0.9)))
    no_miss = summarize(Band(0, 0).decide([1, 2, 3, -1]), [1, 1, 1, 0])
    assert no_miss.interval("miss_rate") == pytest.approx((0, 1 - 0.025 ** (1 / 3)))
    with pytest.raises(ValueError, match="independent rows"):
        summarize(Band(0, 0).decide(SCORES), LABELS, [0.5] * 8).interval("risk")


def test_new_rows_contradict_a_promise_only_when_it_is_broken():
    def alarms(miss_rate):
        draws = torch.rand(200, 1000) >= miss_rate
        summaries = summarize(Band(0.5, 0.5).decide(draws.T.float()), torch.ones(1000, 200))
        return np.mean([summary.contradicts({"miss_rate": 0.05}) for summary in summaries])

    assert alarms(0.05) < 0.09
    assert alarms(0.09) > 0.95


def test_several_tasks_give_a_summary_and_a_curve_each():
    labels = torch.rand(100, 3) < 0.5
    scores, band = torch.randn(100, 3) + 2 * labels, Band(0.5, 1.5)
    assert summarize(band.decide(scores), labels)[1] == summarize(
        band.decide(scores[:, 1]), labels[:, 1]
    )
    assert (
        risk_coverage_curve(scores, labels)[2].aurc
        == risk_coverage_curve(scores[:, 2], labels[:, 2]).aurc
    )


def test_rules_that_differ_only_in_rank_by_stay_apart():
    functions = {"none": None, "top": lambda z: z.amax(1), "spread": lambda z: z.std(1)}
    rules = {name: ClassRule(torch.ones(4), rank_by=f) for name, f in functions.items()}
    metrics = MetricCollection(
        {n: SelectiveMetrics(r, measure="coverage") for n, r in rules.items()}
    )
    sure, (logits, labels) = 50 * torch.eye(4), class_rows(96, 4)
    metrics.update(sure, torch.arange(4))
    metrics.update(logits, labels)
    for name, rule in rules.items():
        expected = rule.decide(torch.cat([sure, logits])).accepted.float().mean()
        assert metrics.compute()[name] == pytest.approx(expected)
    metrics.persistent(True)
    assert not any("rank_by" in key for key in metrics.state_dict())
    with pytest.raises(ValueError, match="Leave num_classes out"):
        SelectiveMetrics(rules["top"], num_classes=5)


@pytest.mark.parametrize(("measure", "best"), [("risk", 1), ("coverage", 0), (None, None)])
def test_a_tracker_knows_which_way_is_better_and_the_metric_plots(measure, best):
    labels = torch.rand(500) < 0.5
    scores, tracker = (
        torch.randn(500) + 2 * labels,
        MetricTracker(SelectiveMetrics(measure=measure)),
    )
    for band in (Band(1.0, 1.0), Band(-0.5, 2.5)):
        tracker.increment()
        tracker.update(band.decide(scores), labels)
    if measure is not None:
        assert tracker.best_metric(return_step=True)[1] == best
    _, ax = tracker[-1].plot()
    assert len(ax.lines) == (1 if measure else 7)
    plt.close("all")
