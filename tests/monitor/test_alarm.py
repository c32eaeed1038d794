"""When the alarm is raised: against a plain loop, and on streams whose rates are known."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from tests.catalogue import one_warning
from torch_cutoff import Band, ClassRule, Monitor, certify, summarize
from torch_cutoff._rules.record import Unsure


def watch_errors(errors, parts=1, **options):
    monitor = Monitor({"risk": 0.02}, **options)
    for part in np.array_split(errors, parts):
        monitor.update(Band(0, 0).decide(torch.ones(len(part))), ~part)
    return monitor._state.watches[0]


@pytest.mark.parametrize("parts", [1, 7, 900])
def test_it_is_the_recurrence_of_the_manual_in_batches_of_any_size(parts):
    errors = np.random.default_rng(0).random(900) < np.linspace(0, 0.1, 900)
    odds, wealth, evidence = np.array([1.25, 1.75, 3, 8]), 0, []
    for t, error in enumerate(errors, 1):
        wealth = (wealth + 1000 / ((t + 999) * (t + 1000))) * odds**error / (0.98 + 0.02 * odds)
        evidence.append(wealth.mean() + 1000 / (t + 1000))
    watch = watch_errors(errors, parts)
    assert watch.alarm.units == 1 + np.argmax(np.array(evidence) >= 20) > 100
    assert [p.evidence for p in watch.history[1:]] == pytest.approx(evidence[3::4])


def test_false_alarms_at_exactly_the_target_are_rare():
    streams = np.random.default_rng(0).random((300, 3000)) < 0.02
    alarms = [watch_errors(errors, confidence=0.8).alarm is not None for errors in streams]
    assert 0.02 < np.mean(alarms) <= 0.2


@pytest.mark.parametrize(("risk", "rows"), [(0.1, 200), (0.04, 1500)])
def test_a_late_rise_is_noticed_soon(risk, rows):
    streams = np.random.default_rng(0).random((41, 14_000)) < np.repeat(
        [0.02, risk], [10_000, 4000]
    )
    alarms = [watch_errors(errors).alarm for errors in streams]
    assert 0 < np.median([alarm.units if alarm else np.inf for alarm in alarms]) - 10_000 <= rows


def test_the_alarm_stays_and_one_error_refutes_a_target_of_zero():
    assert watch_errors(np.arange(200_000) < 1000).alarm.units < 10
    monitor = Monitor({"miss_rate": 0})
    monitor.update(Band(0, 0).decide([1, -1]), [1, 0])
    assert not monitor.alarm
    monitor.update(Band(0, 0).decide([-1]), [1])
    assert monitor.alarm


@pytest.mark.parametrize("name", ["risk", "miss_rate", "false_alarm_rate", "ppv", "npv"])
def test_each_task_is_held_to_the_share_that_summarize_reports(name):
    labels = torch.rand(6000, 2) < 0.4
    out = Band([0.5, 0.2], [1.0, 0.9]).decide(torch.randn(6000, 2) + 1.5 * labels)
    shares = np.array([getattr(summary, name) for summary in summarize(out, labels)])
    worse = np.array([0, -0.06 if name in ("ppv", "npv") else 0.06])
    for target, alarms in ((shares + worse, [False, False]), (shares - worse, [False, True])):
        monitor = Monitor({name: target})
        monitor.update(out, labels)
        assert [watch.alarm is not None for watch in monitor._state.watches] == alarms
    assert "in task 1, promised to be" in str(monitor)


def test_each_class_is_held_to_its_precision():
    top = torch.randint(12, (3000,))
    labels = top.masked_fill((top == 10) & (torch.rand(3000) < 0.4), 0)
    monitor = Monitor({"ppv": 0.9})
    monitor.update(ClassRule(torch.zeros(12)).decide(9 * torch.eye(12)[top]), labels)
    assert [watch.column for watch in monitor._state.watches if watch.alarm] == [10]
    assert str(monitor).splitlines()[1].startswith("PPV in class 10")
    assert "4 more rates" in str(monitor)


def test_coverage_and_the_error_rate_count_every_row():
    out, labels = Band(-1, 1).decide([0, 2, 2, 2] * 500), [1, 1, 1, 0] * 500
    for target, given, alarm in [
        ({"coverage": 0.75}, None, False),
        ({"coverage": 0.85}, None, True),
        ({"error_rate": 0.25}, labels, False),
        ({"error_rate": 0.15}, labels, True),
    ]:
        monitor = Monitor(target)
        monitor.update(out, given)
        assert monitor.alarm == alarm


@pytest.mark.parametrize("name", ["risk", "miss_rate"])
def test_every_group_counts_alike(name):
    """One group in 20 is large and wholly wrong: 5% of groups, and 72% of rows."""
    is_wrong = np.arange(400) % 20 == 19
    groups = np.repeat(np.arange(400), np.where(is_wrong, 50, 1))
    out = Band(0, 0).decide(np.where(is_wrong[groups], -1, 1))
    for share, given, alarm in ((0.05, -groups, False), (0.01, -groups, True), (0.05, None, True)):
        monitor = Monitor({name: share})
        monitor.update(out, np.ones_like(groups), groups=given)
        assert monitor.alarm == alarm


def test_a_miss_rate_is_averaged_over_each_groups_positives():
    monitor = Monitor({"miss_rate": 0.1})
    out = Band(0, 0).decide([-1, -1, -1, 1, 1, -1])
    monitor.update(out, [1, 0, 0, 1, 1, 0], groups=list("aaabbc"))
    assert monitor._state.watches[0].now[:3] == (2, 2, 1)


def test_each_image_is_a_group_and_padding_is_left_out():
    out, labels = (
        ClassRule(torch.zeros(3)).decide(9 * torch.randn(5, 3, 4, 2)),
        torch.zeros(5, 4, 2),
    )
    mask = torch.arange(5) < 4
    for groups, units in ((None, 4), (False, int(out.accepted[:4].sum()))):
        monitor = Monitor({"risk": 0.5})
        monitor.update(out, labels.long(), mask, groups=groups)
        assert monitor._state.watches[0].now.units == units


def scored(kind, size, sureness=1.0):
    logits = 5 * sureness * torch.randn(size, 3)
    labels = logits.softmax(1).multinomial(1)[:, 0]
    if kind == "classes":
        return logits, {"labels": labels}
    if kind == "answers":
        return logits.log_softmax(1).amax(1), {"correct": logits.argmax(1) == labels}
    scores = logits if kind == "tasks" else logits[:, 0]
    return scores, {"labels": torch.rand(scores.shape) < scores.sigmoid()}


@pytest.mark.parametrize("kind", ["classes", "answers", "one score", "tasks"])
@pytest.mark.parametrize("grouped", [False, True])
def test_without_labels_it_notices_unsure_rows(kind, grouped):
    def groups(start):
        return torch.arange(start, start + 2000) // 2 if grouped else None

    scores, truth = scored(kind, 2000)
    certificate = certify(scores, **truth, risk=0.1, groups=groups(0))
    monitor = Monitor(certificate)
    scores, truth = scored(kind, 2000)
    monitor.update(certificate.decide(scores), groups=groups(0))
    monitor.update(certificate.decide(scores), **truth, groups=groups(0))
    assert not monitor.alarm
    now = monitor._state.watches[-1].now
    assert now.errors / now.at_stake == pytest.approx(0.1, abs=0.04)
    monitor.update(certificate.decide(scored(kind, 2000, 0.3)[0]), groups=groups(2000))
    assert str(monitor).startswith("ALARM: far more rows are unsure")


def test_the_bound_on_unsure_rows_holds_for_the_worst_interval():
    ends = np.pad(np.sort(np.random.default_rng(0).random((2000, 100))), [(0, 0), (1, 1)], "edge")
    ends[:, 0], ends[:, -1] = 0, 1
    widest = (ends[:, 10:] - ends[:, :-10]).max(1)
    assert 0.02 < np.mean(widest > Unsure(100, 10, None, None).greatest_share(0.2)) <= 0.2


def test_a_large_group_does_not_decide_what_is_unsure():
    sureness = np.r_[norm.ppf(np.arange(1, 400) / 400), np.full(5000, -9)]
    groups = np.arange(len(sureness)).clip(max=399)
    certificate = certify(sureness, correct=sureness > -1, risk=0.1, groups=groups)
    midway = norm.ppf([38 / 400, 39 / 400]).mean()
    assert certificate._record["unsure"] == [[400, 40, None, pytest.approx(midway)]]


def uneven_groups(count):
    """Half of the groups are answered whole and rightly. In the rest one row is, often wrongly."""
    is_easy = (torch.rand(count, 1) < 0.5).expand(count, 10)
    is_answered = is_easy | (torch.arange(10) == 0)
    correct = is_easy | (is_answered & (torch.rand(count, 10) < 0.5))
    return is_answered.flatten() * 2.0, correct.flatten(), torch.arange(count).repeat_interleave(10)


def test_abstentions_count_in_a_groups_size_without_their_labels():
    sureness, correct, groups = uneven_groups(600)
    certificate = certify(sureness, correct=correct, groups=groups, risk=0.1)
    out = certificate.decide(sureness)
    whole, audited, cut, weighed = (Monitor(certificate) for _ in range(4))
    whole.update(out, correct=correct, groups=groups)
    audited.update(out, correct=correct.long().masked_fill(~out.accepted, -100), groups=groups)
    assert audited._state == whole._state and not audited.alarm

    answers = certificate.decide(sureness[out.accepted])
    with one_warning("No audited row so far was an abstention"):
        for rows in (groups[out.accepted] < 300, groups[out.accepted] >= 300):
            part = certificate.decide(answers.score[rows])
            cut.update(part, correct=correct[out.accepted][rows], groups=groups[out.accepted][rows])
    with one_warning("No audited row so far was an abstention"):
        weighed.update(out, correct=correct, weight=out.accepted, groups=groups)
    assert cut.alarm  # which is why it warns


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("least", [0.03, 0.25])
def test_the_watch_without_labels_sees_whole_ties_in_any_dtype(least, dtype):
    def sureness(share):
        chances = torch.tensor([share, 0.12, 0.3, 0.4])
        levels = torch.tensor([0.1, 0.3, 0.7, 0.9], dtype=torch.float64)
        return levels[chances.multinomial(3000, True)]

    known = sureness(least)
    certificate = certify(known, correct=known > 0.2, risk=0.05)
    monitor = Monitor(certificate)
    monitor.update(certificate.decide(sureness(least).to(dtype)))
    now = monitor._state.watches[-1].now
    assert not monitor.alarm and 0.1 < now.errors / now.units < 0.3
    monitor.update(certificate.decide(sureness(0.8).to(dtype)))
    assert monitor.alarm


@pytest.mark.parametrize("scores", [[1.0] * 99, [1.0, 2.0] * 4, [-1e308, 1e308] * 20])
def test_an_unsure_interval_of_degenerate_scores_raises_no_alarm(scores, tmp_path):
    certificate = certify(scores, correct=[True] * len(scores), risk=0.5)
    monitor = Monitor(certificate)
    monitor.update(certificate.decide(scores * 20))
    monitor.save(tmp_path)
    assert not Monitor.load(tmp_path).alarm
