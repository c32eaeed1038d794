"""Whatever certify took as labels, everything else reads in the same way."""

import os
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from tests.catalogue import class_rows, one_warning
from torch_cutoff import Certificate, Monitor, calibrate, certify, risk_coverage_curve, summarize
from torch_cutoff.metrics import SelectiveMetrics
from torch_cutoff.plots import plot_band, plot_confusion, plot_monitor, plot_risk_coverage

LOGITS, INDICES = (part.numpy() for part in class_rows(400, 3))
SCORE, POSITIVE = LOGITS[:, 0] - LOGITS[:, 1:].max(1), (INDICES == 0).astype(int)
TAGS = (LOGITS + np.random.default_rng(0).logistic(size=LOGITS.shape) > 0).astype(int)
TARGET = {"error_rate": 0.05, "confidence": None}
COLUMNS = {
    "list": np.ndarray.tolist,
    "numpy": np.asarray,
    "pandas": pd.Series,
    "categories": lambda values: pd.Series(values, dtype="category"),
    "polars": pl.Series,
    "pyarrow": lambda values: pa.chunked_array([values]),
    "dictionary": lambda values: pa.chunked_array([values]).dictionary_encode(),
}
FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "pyarrow": pa.table}

# Scores, each row's class, the label that stands for each class, and certify's options.
WAYS = {
    "indices": (LOGITS, INDICES, [0, 1, 2], {}),
    "names": (LOGITS, INDICES, ["c", "a", "b"], {"classes": ["c", "a", "b"]}),
    "indices of names": (LOGITS, INDICES, [0, 1, 2], {"classes": ["c", "a", "b"]}),
    "numbers": (LOGITS, INDICES, [1, 2, 3], {"classes": [1, 2, 3]}),
    "indices of numbers": (LOGITS, INDICES, [0, 1, 2], {"classes": [1, 2, 3]}),
    "shuffled numbers": (LOGITS, INDICES, [2, 0, 1], {"classes": [2, 0, 1]}),
    "spelled numbers": (LOGITS, INDICES, [1, 10, 2], {"classes": ["1", "10", "2"]}),
    "two logits": (np.c_[0 * SCORE, SCORE], POSITIVE, [1, 0], {"pos_label": 0}),
    "bools": (SCORE, POSITIVE, [False, True], {}),
    "signs": (SCORE, POSITIVE, [-1, 1], {}),
    "positive name": (SCORE, POSITIVE, ["well", "ill"], {"pos_label": "ill"}),
    "positive 0": (SCORE, POSITIVE, [1, 0], {"pos_label": 0}),
    "positive 1 of 2": (SCORE, POSITIVE, [2, 1], {"pos_label": 1}),
    "positive False": (SCORE, POSITIVE, [True, False], {"pos_label": False}),
    **{
        f"listed first, as {codes}": (
            *(SCORE, POSITIVE, codes),
            {"classes": ["ill", "well"], "pos_label": "ill"},
        )
        for codes in ([1, 0], [True, False], ["well", "ill"])
    },
    "unknown": (
        *(LOGITS, np.where(np.arange(400) % 40, INDICES, 3), ["c", "a", "b", "other"]),
        {"classes": ["c", "a", "b"], "unknown_label": "other"},
    ),
    "unknown 0": (
        *(LOGITS, np.where(np.arange(400) % 40, INDICES, 3), [1, 2, 3, 0]),
        {"classes": [1, 2, 3], "unknown_label": 0},
    ),
}


def errors_of(summary):
    return round(summary.risk * summary.coverage * summary.rows)


@pytest.mark.parametrize("way", WAYS)
def test_every_reader_counts_the_errors_that_certify_did(way, tmp_path):
    scores, truth, codes, options = WAYS[way]
    labels, rng = np.array(codes)[truth], np.random.default_rng(0)
    for column in COLUMNS.values():
        certify(scores, column(labels), **options, **TARGET).save(tmp_path)
        certificate = Certificate.load(tmp_path)
        label, accepted = certificate.decide(scores).numpy()[1:3]
        is_error = accepted & (label != truth)
        assert 0 < is_error.sum() == np.sum(certificate._record["errors"]) <= 20

        Monitor(certificate).save(tmp_path)
        monitor, metric = Monitor.load(tmp_path), SelectiveMetrics(certificate, measure="risk")
        for own in rng.permutation(len(codes)):  # a batch of one class leaves the most in doubt
            rows, later = truth == own, rng.choice(list(COLUMNS.values()))
            out = certificate.decide(scores[rows])
            summary = summarize(out, later(labels[rows]), certificate=certificate)
            assert summary.confusion[own].sum() == rows.sum()
            monitor.update(out, later(labels[rows]))
            metric.update(scores[rows], later(labels[rows]))
        assert monitor._state.watches[0].now.errors == is_error.sum()
        assert metric.compute() == pytest.approx(is_error.sum() / accepted.sum())
    assert len(plot_band(scores, labels, certificate).get_legend().get_texts()) == 3
    plt.close("all")


@pytest.mark.parametrize("way", WAYS)
def test_summarize_takes_the_options_that_certify_took(way):
    scores, truth, codes, options = WAYS[way]
    labels = np.array(codes)[truth]
    certificate = certify(scores, labels, **options, **TARGET)
    same = {name: value for name, value in options.items() if name != "classes"}
    out = certificate.decide(scores)
    expected = summarize(out, labels, certificate=certificate, **same)
    assert errors_of(expected) == np.sum(certificate._record["errors"])
    if way == "shuffled numbers":  # released programs pass indices here
        with one_warning("read as class indices"):
            assert summarize(out, truth).risk == expected.risk
    else:
        assert summarize(out, labels, **same).risk == expected.risk


def test_programs_that_numbered_their_labels_themselves_go_on():
    out = certify(LOGITS, 10 * INDICES + 10, classes=[10, 20, 30], **TARGET).decide(LOGITS)
    assert summarize(out, INDICES).risk == summarize(out, 10 * INDICES + 10).risk
    flipped = certify(SCORE, 1 - POSITIVE, classes=["ill", "well"], pos_label="ill", **TARGET)
    out, monitor = flipped.decide(SCORE), Monitor(flipped)
    expected = summarize(out, 1 - POSITIVE, certificate=flipped)
    assert summarize(out, POSITIVE == 1) == summarize(out, 1 - POSITIVE, pos_label=0) == expected
    with one_warning("True is read as positive"):
        monitor.update(out, POSITIVE == 1)
    assert monitor._state.watches[0].now.errors == errors_of(expected)
    with pytest.raises(ValueError, match="positive class is 'ill'"):
        summarize(out, POSITIVE, certificate=flipped, pos_label="well")


@pytest.mark.parametrize("library", FRAMES)
@pytest.mark.parametrize("prefix", ["", "is_"])
@pytest.mark.parametrize("codes", [[0, 1], [1, 0], ["no", "yes"]])
def test_tasks_are_lined_up_by_name(library, prefix, codes):
    def frame(values, order, prefix=""):
        return FRAMES[library]({prefix + name: values[:, "abc".index(name)] for name in order})

    tags, options = np.array(codes)[TAGS], {} if codes == [0, 1] else {"pos_label": codes[1]}
    certificate = certify(frame(LOGITS, "abc"), frame(tags, "abc", prefix), **options, **TARGET)
    assert certificate.classes == ("a", "b", "c")
    expected = summarize(calibrate(LOGITS, TAGS, error_rate=0.05).decide(LOGITS), TAGS)
    out, later = certificate.decide(frame(LOGITS, "cab")), frame(tags, "bca", prefix)
    assert summarize(out, later, **options) == expected
    assert summarize(pickle.loads(pickle.dumps(out)), later, certificate=certificate) == expected
    monitor, metric = Monitor(certificate), SelectiveMetrics(certificate, measure="risk")
    monitor.update(out, later)
    metric.update(frame(LOGITS, "cba"), later)
    assert [watch.now.errors for watch in monitor._state.watches] == list(map(errors_of, expected))
    assert metric.compute().tolist() == pytest.approx([summary.risk for summary in expected])
    with pytest.raises(ValueError, match="a column for each of the tasks"):
        monitor.update(out, FRAMES[library]({prefix + name: tags[:, 0] for name in "bad"}))


@pytest.mark.parametrize("library", FRAMES)
def test_a_frame_of_classes_or_of_one_score(library):
    frame = FRAMES[library](dict(zip("cab", LOGITS.T, strict=True)))
    certificate = certify(frame, np.array(list("cab"))[INDICES], **TARGET)
    backwards = FRAMES[library](dict(zip("bac", LOGITS.T[::-1], strict=True)))
    assert certificate.classes == tuple("cab")
    assert certificate.decide(backwards).label.tolist() == LOGITS.argmax(1).tolist()
    one = certify(FRAMES[library]({"a": LOGITS[:, 1]}), INDICES == 1, **TARGET)
    assert one.decide(frame).score.tolist() == LOGITS[:, 1].tolist()


def test_a_column_may_be_named_as_another_librarys_attribute():
    frame = pd.DataFrame(LOGITS, columns=["schema", "column_names", "type"])
    assert certify(frame, INDICES, **TARGET).classes == ("schema", "column_names", "type")


def test_columns_that_spell_numbers_in_another_order():
    logits, labels = (part.numpy() for part in class_rows(600, 12))
    names = sorted(map(str, range(12)))
    frame = pd.DataFrame(logits, columns=list(map(str, range(12))))[names]
    for call in (certify, calibrate):
        with pytest.raises(ValueError, match="label 2 could be an index, and mean the class '10'"):
            call(frame, labels, **TARGET)
    as_text = certify(frame, labels.astype(str), **TARGET)
    with one_warning("It is read as an index"):  # as ImageFolder has them
        as_indices = certify(frame, [names.index(str(label)) for label in labels], **TARGET)
    assert as_text.rule.edge.equal(as_indices.rule.edge)


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("codes", [["well", "ill"], [False, True]])
def test_missing_labels_are_left_out_under_a_weight_of_0_and_otherwise_refused(column, codes):
    weight = np.arange(400) % 4 > 0
    values = np.where(weight, np.array(codes, object)[POSITIVE], None)
    labels = COLUMNS[column](values) if column != "polars" else pl.Series(values.tolist())
    options = {"pos_label": "ill"} if codes[1] == "ill" else {}
    certificate = certify(SCORE, labels, weight=weight, **options, **TARGET)
    expected = calibrate(SCORE[weight], POSITIVE[weight], error_rate=0.05)
    assert (
        certificate.rule == calibrate(SCORE, labels, weight=weight, **options, **TARGET) == expected
    )
    out, monitor = certificate.decide(SCORE), Monitor(certificate)
    monitor.update(out, labels, weight)
    assert monitor._state.watches[0].now.units == summarize(out, labels, weight).rows == 300
    with pytest.raises((TypeError, ValueError), match=r"missing values|no label"):
        monitor.update(out, labels)


def test_a_masked_label_is_missing():
    labels = np.ma.masked_array(1 - POSITIVE, np.arange(400) < 9)
    assert certify(SCORE, labels, pos_label=0, weight=~labels.mask, **TARGET).rows == 391
    with pytest.raises(ValueError, match="missing values"):
        certify(SCORE, labels, pos_label=0, **TARGET)


def test_a_new_name_in_an_audit_gets_advice_that_hides_no_error():
    certificate = certify(LOGITS, INDICES, classes=list("abc"), **TARGET)
    out, labels = certificate.decide(LOGITS), np.array(list("abz"))[INDICES]
    with pytest.raises(ValueError, match=r"\['z'\].*unknown_label=") as caught:
        Monitor(certificate).update(out, labels)
    assert "rop" not in str(caught.value) and "classes=" not in str(caught.value)
    monitor = Monitor(certificate, unknown_label="z")
    monitor.update(out, labels)
    assert monitor.alarm


def test_answers_are_summarized_by_whether_they_were_correct():
    certificate = certify(SCORE, correct=POSITIVE, risk=0.2)
    out = certificate.decide(SCORE)
    assert summarize(out, correct=POSITIVE).risk == pytest.approx(1 - POSITIVE[out.accepted].mean())
    for arguments, message in (
        ({}, "either labels"),
        ({"labels": POSITIVE, "correct": POSITIVE}, "not both"),
        ({"correct": POSITIVE / 2}, "partial credit"),
        ({"correct": POSITIVE, "pos_label": 0}, "correct= has none"),
        ({"labels": POSITIVE, "certificate": {"risk": 0.2}}, "must be a Certificate"),
        ({"labels": POSITIVE, "certificate": certify(LOGITS, INDICES, **TARGET)}, "other classes"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            summarize(out, **arguments)
    with pytest.raises(ValueError, match="made with correct="):
        summarize(certify(SCORE, POSITIVE, **TARGET).decide(SCORE), correct=POSITIVE)


@pytest.mark.parametrize("name", ["$50_$100", "_base", os.fsdecode(b"caf\xe9")])
def test_any_name_stays_text(name, tmp_path):
    shown = name.encode(errors="backslashreplace").decode()
    one = certify(SCORE, POSITIVE, classes=["other", name], **TARGET)
    tasks = certify(LOGITS, TAGS, classes=[name, "b", "c"], **TARGET)
    monitor = Monitor(tasks)
    monitor.update(tasks.decide(LOGITS), TAGS, groups=[f"{name}{row}" for row in range(400)])
    for saved in (one, monitor):
        saved.save(tmp_path)
        assert str(type(saved).load(tmp_path)).encode() == str(saved).encode()
    assert Certificate.load(tmp_path).classes == ("other", name)
    assert shown in str(summarize(tasks.decide(LOGITS), TAGS))
    for ax in (
        plot_band(SCORE, POSITIVE, one),
        plot_confusion(summarize(one.decide(SCORE), POSITIVE)),
        plot_confusion(summarize(one.rule.decide(SCORE), POSITIVE), names=one),
        plot_risk_coverage({name: risk_coverage_curve(SCORE, POSITIVE)}),
        plot_monitor(monitor),
    ):
        ax.figure.canvas.draw()
        texts = ax.get_legend().get_texts() if ax.get_legend() else ax.get_yticklabels()
        assert any(shown in text.get_text() and not text.get_parse_math() for text in texts)
    plt.close("all")
