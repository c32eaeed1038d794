"""What a monitor takes, refuses, says and saves."""

import copy
import itertools
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.model.test_certifying import interrupted
from torch_cutoff import Band, ClassRule, Monitor, SelectiveClassifier, certify
from torch_cutoff.plots import plot_monitor

NAMES = np.array(["cat", "dog", "bird", "other"])


@pytest.fixture
def rows():
    logits = 6 * torch.randn(600, 3)
    return logits, logits.softmax(1).multinomial(1)[:, 0]


def totals(monitor):
    return [watch.now for watch in monitor._state.watches]


def test_labels_are_read_as_the_certificate_read_them(rows):
    logits, labels = rows
    certificate = certify(logits, NAMES[labels], risk=0.1, classes=NAMES[:3], unknown_label="other")
    out, labels = certificate.decide(logits), labels.masked_fill(torch.arange(600) >= 400, -1)
    by_name, by_index = Monitor(certificate), Monitor(certificate, unknown_label=-1)
    by_name.update(out, NAMES[labels])
    by_index.update(out, labels)
    assert totals(by_name) == totals(by_index)
    assert totals(by_name)[0].errors == (out.accepted & (out.label != labels)).sum()
    assert str(by_name).startswith("ALARM: the rows show that the promise is broken.")


def test_a_positive_class_of_0_and_reordered_tasks(rows):
    scores = rows[0]
    present = torch.rand(600, 3) < scores.sigmoid()
    frame = pd.DataFrame(present.numpy(), columns=NAMES[:3])
    for given, labels, later, options in [
        (scores[:, 0], 1 - present[:, 0].long(), 1 - present[:, 0].long(), {"pos_label": 0}),
        (scores, frame, frame.iloc[:, ::-1], {}),
    ]:
        certificate = certify(given, labels, risk=0.1, **options)
        monitor = Monitor(certificate)
        monitor.update(certificate.decide(given), later)
        errors = certificate._record["errors"]
        assert [now.errors for now in totals(monitor)[: len(errors)]] == errors


def test_a_loaded_models_certificate_can_be_watched_until_it_is_not_valid(rows):
    model, loaded = (SelectiveClassifier(nn.Linear(3, 3), num_classes=3).eval() for _ in range(2))
    nn.init.eye_(model.scorer.weight)
    model.calibrate([rows], risk=0.1, confidence=0.95)
    loaded.load_state_dict(model.state_dict())
    monitor = Monitor(loaded.certificate)
    monitor.update(loaded(torch.full((50, 3), torch.nan)))
    assert monitor.alarm
    nn.init.zeros_(loaded.scorer.bias)
    with pytest.raises(ValueError, match="not valid"):
        Monitor(loaded.certificate)


@pytest.mark.parametrize("updates", [0, 2])
def test_a_saved_monitor_resumes_exactly(rows, updates, tmp_path):
    logits, labels = rows
    certificate = certify(logits, labels, ppv=0.7, groups=torch.arange(600) // 2)
    out = certificate.decide(logits)
    for monitor in (Monitor(certificate), Monitor({"risk": 0.001})):
        for step in range(updates):
            monitor.update(out, labels, groups=torch.arange(600) // 2 + 300 * step)
        monitor.save(tmp_path)
        copies = Monitor.load(tmp_path), pickle.loads(pickle.dumps(monitor))
        for each in (monitor, *copies):
            each.update(out, labels, groups=-1 - torch.arange(600))
        assert all(copy._state == monitor._state and str(copy) == str(monitor) for copy in copies)
    file = tmp_path / "monitor.json"
    file.write_text(file.read_text().replace("0.001", "0.1"))
    with pytest.raises(ValueError, match="edited or damaged"):
        Monitor.load(file)


def test_the_alarm_is_placed_among_all_rows_decided_or_not():
    monitor = Monitor({"risk": 0})
    for labels in ([1, 1, 1], [0, 0, 0]):
        monitor.update(Band(-1, 1).decide([0, 2, 0]), labels)
    assert "came at row 5 of 6" in " ".join(str(monitor).split())


def test_memory_is_constant():
    monitor, out, sizes = Monitor({"risk": 0.1}), Band(0, 0).decide(torch.ones(2048)), []
    for step in range(16):
        monitor.update(out, torch.rand(2048) > 0.1, groups=torch.arange(2048) + 2048 * step)
        sizes.append(len(pickle.dumps(monitor)))
    assert sizes[-1] < 1.01 * sizes[0]


def test_it_never_says_that_all_is_well_and_shows_the_latest_rows():
    monitor, out = Monitor({"ppv": 0.98}), Band(0, 0).decide(torch.ones(1024))
    assert "No rows have been seen" in str(monitor)
    monitor.update(Band(0, 0).decide(torch.ones(0)), torch.ones(0))
    monitor.update(out, torch.ones(1024))
    assert str(monitor).startswith("No alarm so far. That does not show that the promise holds")
    monitor.update(out, torch.arange(1024) % 4 > 0)
    text = " ".join(str(monitor).split())
    assert "at least 98%: of 2,048 rows with that answer, 87.5% were right" in text
    assert "of the latest 112, 75.0%" in text

    evidence, alarm, _ = plot_monitor(monitor).lines
    first_above = evidence.get_xdata()[np.argmax(np.array(evidence.get_ydata()) >= 1)]
    assert f"The alarm came at row {first_above:,} of 2,048" in text
    assert alarm.get_xdata() == [first_above]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (None, "once it is calibrated"),
        ({}, "watches a promised share"),
        ({"gamma": 1}, "Costs and gamma promise none"),
        ({"risk": 0.1, "rsik": 0.1}, "Choose from"),
        ({"risk": 2}, "must be in"),
        ({"risk": {"a": 0.1, "b": 0.2}}, "Pass a list"),
    ],
)
def test_bad_targets(target, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Monitor(target)


ONE, CLASSES = Band(0, 0).decide([1.0, 1.0]), ClassRule([0.0] * 3).decide([[9.0, 0, 0]] * 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"decision": torch.ones(2)}, "must be a Decision"),
        ({"decision": CLASSES}, "is for 1 task.* got a decision for 3 classes"),
        ({"labels": [1, 1, 1]}, "must match in shape"),
        ({"labels": ["a", "b"]}, "names no classes"),
        ({"labels": None}, "needs labels"),
        ({"weight": [1, 2]}, "must be 0 or 1"),
        ({"groups": None}, "averaged over groups"),
        ({"groups": ["b", "a"]}, "'a' was in an earlier update"),
        ({"correct": [1, 1]}, "not both"),
        ({"correct": [1, 1], "labels": None}, "made with correct="),
    ],
)
def test_a_bad_update_changes_nothing(arguments, message):
    monitor = Monitor({"risk": 0.1})
    monitor.update(ONE, [1, 0], groups=["a", "a"])
    before = pickle.dumps(monitor)
    with pytest.raises((TypeError, ValueError), match=message):
        monitor.update(**{"decision": ONE, "labels": [1, 1], "groups": ["b", "c"]} | arguments)
    assert pickle.dumps(monitor) == before


def test_what_cannot_be_watched_is_refused(rows):
    for target, message in [
        ({"miss_rate": 0.1}, "needs one score for each row"),
        ({"risk": [0.1] * 3}, "share one risk"),
        ({"coverage": 0.9}, "needs no labels"),
    ]:
        with pytest.raises(ValueError, match=message):
            Monitor(target).update(CLASSES, [0, 0])
    with pytest.raises(ValueError, match="counts each row once"):
        Monitor(certify(*rows, risk=0.1, weight=torch.rand(600), confidence=None))
    mixed = certify(*rows, risk=0.2, prevalence=[0.2, 0.3, 0.5], classes=[1, 2, 3])
    with pytest.raises(ValueError, match="no prevalence"):
        Monitor(mixed).update(CLASSES)
    named = certify(rows[0], rows[1] + 1, risk=0.2, classes=[1, 2, 3])
    with pytest.raises(ValueError, match="among the certificate's classes"):
        Monitor(named).update(CLASSES, [0, 1])
    with pytest.warns(UserWarning, match="argument of its own"):
        Monitor({"risk": 0.1, "confidence": 0.99})


def test_an_interrupted_update_leaves_the_old_state_or_the_new(rows):
    logits, labels = rows
    certificate = certify(logits, labels, ppv=0.7)
    old, out = Monitor(certificate), certificate.decide(logits[:40])
    old.update(out, labels[:40], groups=range(40))

    def update(monitor):
        monitor.update(out, labels[:40], groups=range(40, 80))

    update(new := copy.deepcopy(old))
    for step in itertools.count(0, 3):
        monitor = copy.deepcopy(old)
        if not interrupted(partial(update, monitor), ("monitor.py", "watch.py"), step):
            break
        assert monitor._state in (old._state, new._state)
    assert step > 100 and old._state != new._state


@pytest.mark.parametrize(("first", "later"), [(1, 1.0), (1.0, 1), (True, 1), (np.float32(7), 7)])
def test_a_number_names_one_group_however_it_is_written(first, later):
    monitor = Monitor({"risk": 0.1})
    monitor.update(ONE, [1, 1], groups=[first] * 2)
    with pytest.raises(ValueError, match="was in an earlier update"):
        monitor.update(ONE, [1, 1], groups=[later] * 2)


def test_it_says_on_what_its_false_alarms_depend(rows):
    text = " ".join(str(Monitor(certify(*rows, risk=0.1, confidence=None))).split())
    assert "As long as the promise holds, the chance" in text
    assert "may fail though nothing has changed" in text
    assert "nothing has changed" not in " ".join(str(Monitor(certify(*rows, risk=0.1))).split())


def test_many_tasks_are_each_watched_as_one_alone_is_and_share_a_history(tmp_path):
    scores, labels = torch.randn(70, 2500), torch.rand(70, 2500) < 0.5
    monitor, band = Monitor({"miss_rate": 0.1}), Band(torch.zeros(2500), torch.zeros(2500))
    for rows in torch.arange(70).split(30):
        monitor.update(band.decide(scores[rows]), labels[rows])
    for task in (0, 1234, 2499):
        alone = Monitor({"miss_rate": 0.1}, confidence=1 - 0.05 / 2500)
        alone.update(Band(0, 0).decide(scores[:, task]), labels[:, task])
        found, expected = monitor._state.watches[task], alone._state.watches[0]
        assert found.now == pytest.approx(expected.now) and found.spacing == 2
        assert np.allclose(found.history, expected.history[::2])
    monitor.save(tmp_path)
    assert (tmp_path / "monitor.json").stat().st_size < 2500 * 2000
