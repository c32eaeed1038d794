"""Summaries as data frames, against what pandas itself counts."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from tests.certificate.cases import TAGS
from tests.certificate.test_subgroups import LABELS, LOGITS, SITES
from torch_cutoff import Band, certify, summarize

NAMES = ["ant", "bee", "cat", "dog"]
LOOSE = {"coverage": 0.7, "confidence": None}


def rows_of(out, labels):
    right = (out.label == labels)[out.accepted].float()
    rows = pd.DataFrame({"site": SITES, "label": labels.long(), "decided": out.accepted})
    rows.loc[out.accepted.numpy(), "right"] = right.numpy()
    return rows


def test_a_line_for_each_subgroup():
    out = certify(LOGITS, LABELS, **LOOSE).decide(LOGITS)
    frame, sites = summarize(out, LABELS, by=SITES).to_frame(), rows_of(out, LABELS).groupby("site")
    assert frame.index.name == "subgroup" and list(frame.index) == ["north", "south", "west"]
    assert list(frame) == ["rows", "coverage", "risk", "accuracy_decided", "accuracy_all"]
    np.testing.assert_allclose(frame.coverage, sites.decided.mean())
    np.testing.assert_allclose(frame.risk, 1 - sites.right.mean(), atol=1e-6)
    alone = summarize(out, LABELS)
    assert alone.to_frame().to_dict("records") == [{name: getattr(alone, name) for name in frame}]


def test_a_line_for_each_task_within_each_subgroup():
    out, tags = Band([-1.0] * 4, [1.0] * 4).decide(LOGITS), pd.DataFrame(TAGS, columns=NAMES)
    tasks, both = summarize(out, tags), summarize(out, tags, by=SITES)
    assert list(tasks.to_frame().index) == NAMES
    assert tasks.to_frame().positives.tolist() == tags.sum().tolist()
    frame = both.to_frame()
    assert frame.index.names == ["subgroup", "task"] and len(frame) == 12
    for name in ("miss_rate", "false_alarm_rate", "ppv", "npv"):
        assert frame.loc[("west", "cat"), name] == getattr(both["west"][2], name)


def test_the_classes_have_their_names_in_a_frame_and_in_print():
    labels = LABELS.masked_fill(torch.arange(3000) < 30, -1)
    out = certify(LOGITS, labels, **LOOSE, classes=NAMES, unknown_label=-1).decide(LOGITS)
    by_class = pickle.loads(pickle.dumps(summarize(out, labels).by_class))
    frame, classes = by_class.to_frame(), rows_of(out, labels % 5).groupby("label")
    assert list(frame.index) == [*NAMES, "unknown"] and len(by_class) == len(frame.columns) == 4
    assert frame.rows.tolist() == classes.size().tolist()
    np.testing.assert_allclose(frame.coverage, classes.decided.mean())
    np.testing.assert_allclose(frame.accuracy_decided, classes.right.mean(), atol=1e-6)
    cat = frame.loc["cat"]
    printed = ["cat", f"{cat.rows:.0f}", *(f"{share:.1%}" for share in cat.iloc[1:])]
    assert str(by_class).splitlines()[3].split() == printed


def test_classes_without_names():
    out = certify(LOGITS, LABELS, **LOOSE).decide(LOGITS)
    assert list(summarize(out, LABELS).by_class.to_frame().index) == [0, 1, 2, 3]
    out = Band(-np.inf, 0.0).decide(LOGITS[:, 1])
    assert list(summarize(out, TAGS[:, 1]).by_class.to_frame().index) == ["negative", "positive"]
    assert list(summarize(out, correct=TAGS[:, 1]).by_class.to_frame().index) == ["wrong", "right"]


def test_a_missing_pandas_is_named(monkeypatch):
    summary = summarize(Band(-1, 1).decide([-2.0, 2.0]), [0, 1])
    monkeypatch.setitem(sys.modules, "pandas", None)
    for result in (summary, summary.by_class):
        with pytest.raises(ImportError, match=r"torch_cutoff\[pandas\]"):
            result.to_frame()
