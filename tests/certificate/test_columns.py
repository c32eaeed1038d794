"""A column of names means the same in every container, and pairs with its own rows."""

import datetime
import enum

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn

from tests.catalogue import class_rows, one_warning
from torch_cutoff import (
    Band,
    Certificate,
    ClassRule,
    Monitor,
    SelectiveClassifier,
    certify,
    rows_to_label,
    summarize,
)
from torch_cutoff.metrics import SelectiveMetrics
from torch_cutoff.sklearn import CutoffClassifier

RNG = np.random.default_rng(0)
PLACE, LABELS = RNG.integers(3, size=900), RNG.random(900) < 0.5
SCORES = RNG.normal(size=900) + 2 * LABELS + 3 * PLACE


class Site(str, enum.Enum):  # noqa: UP042, since a StrEnum prints as its value
    NORTH, SOUTH, EAST = "north", "south", "east"


class Ward(enum.IntEnum):
    A, B, C = 1, 2, 3


DAYS = [datetime.datetime(2026, 1, day) for day in (1, 2, 30)]
NAMES = {
    "text": ["north", "south", "nan"],
    "enum": list(Site),
    "numbered enum": list(Ward),
    "numbers": [10, 2, 33],
    "fractions": [0.1, 0.2, 0.7],
    "days": [day.date() for day in DAYS],
    "times": [day + datetime.timedelta(minutes=day.day - 1) for day in DAYS],
    "zoned times": [day.replace(tzinfo=datetime.UTC) for day in DAYS],
    "spans": [datetime.timedelta(days=days) for days in (1, 2, 30)],
}
CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "array": lambda names: np.array(names, object),
    "pandas": pd.Series,
    "categories": lambda names: pd.Series(names, dtype="category"),
    "nullable": lambda names: pd.Series(names).convert_dtypes(),
    "polars": lambda names: pl.Series([getattr(name, "value", name) for name in names]),
    "pyarrow": lambda names: pa.chunked_array([pa.array(names)]),
}


def certified(**options):
    return certify(SCORES, LABELS, miss_rate=0.2, **options)


def column_of(kind):
    return [NAMES[kind][place] for place in PLACE]


@pytest.mark.parametrize("kind", NAMES)
def test_subgroups_are_the_same_in_every_container(kind):
    names, expected = column_of(kind), certified(by=PLACE).decide(SCORES, by=PLACE).sign
    certificate = certified(by=names)
    for container in CONTAINERS.values():
        assert certified(by=container(names)) == certificate
        assert certificate.decide(SCORES, by=container(names)).sign.equal(expected)
        assert list(
            summarize(certificate.decide(SCORES, by=names), LABELS, by=container(names))
        ) == [*certificate.subgroups]
    for one in (names[0], pd.Series(names)[0]):
        rows = PLACE[0] == PLACE
        assert certificate.decide(SCORES[rows], by=one).sign.equal(expected[rows])


@pytest.mark.parametrize("kind", NAMES)
def test_a_missing_name_is_refused_in_certifying_and_abstains_alone_in_deciding(kind):
    names = column_of(kind)
    certificate, gaps = certified(by=names), [None, *names[1:]]
    expected = certificate.decide(SCORES, by=names).sign.index_fill(0, torch.tensor(0), 0)
    for column in ([np.nan, *names[1:]], *(each(gaps) for each in CONTAINERS.values())):
        for keyword in ("by", "groups"):
            with pytest.raises(ValueError, match=f"{keyword} has missing values"):
                certified(**{keyword: column})
        with one_warning(r"\['None'\] were never seen"):
            assert certificate.decide(SCORES, by=column).sign.equal(expected)


def test_groups_are_the_same_in_every_container():
    names = [f"patient {row // 3}" for row in range(900)]
    expected = certified(groups=np.arange(900) // 3)
    assert all(certified(groups=each(names)).rule == expected.rule for each in CONTAINERS.values())
    half_as_text = [row // 3 if row % 2 else str(row // 3) for row in range(900)]
    assert certified(groups=pd.Series(half_as_text)).groups == 300


def test_an_enums_member_finds_its_rule():
    subgroups = certified(by=column_of("enum")).subgroups
    assert subgroups[Site.SOUTH] == subgroups["south"] == certified(by=PLACE).subgroups[1]


@pytest.mark.parametrize("kind", ["enum", "times", "zoned times"])
def test_names_as_they_print_are_found_too(kind):
    """Older certificates hold those."""
    names = column_of(kind)
    out = certified(by=list(map(str, names))).decide(SCORES, by=names)
    assert out.sign.equal(certified(by=PLACE).decide(SCORES, by=PLACE).sign)


@pytest.mark.parametrize("last", [90, np.inf])
def test_ranges_survive_one_missing_value(last):
    ages = pd.Series(20.0 + 25 * PLACE)
    certificate = certified(by=pd.cut(ages, [17, 40, 60, last]))
    later = pd.cut(ages.mask(ages.index == 0), [17, 40, 60, last])
    with one_warning("never seen"):
        out = certificate.decide(SCORES, by=later)
    assert out.accepted.tolist() == [False] + [True] * 899


@pytest.mark.parametrize("kind", ["numbers", "fractions", "days"])
def test_names_that_were_read_back_in_another_type_are_found(kind, tmp_path):
    names = column_of(kind)
    texts = list(map(str, names))
    pairs = [(names, texts), (texts, names)]
    if kind != "days":
        pairs += [(names, np.float32(names)), (names, [str(float(name)) for name in names])]
    for first, later in pairs:
        certified(by=first).save(tmp_path)
        certificate = Certificate.load(tmp_path)
        out, monitor = certificate.decide(SCORES, by=later), Monitor(certificate)
        monitor.update(out, LABELS, by=later)
        assert out.accepted.all() and monitor._state.watches.passed.sum() == 900


def test_names_that_are_spelled_alike_stay_apart():
    certificate = certified(by=np.array(["1", "1.0", "01"])[PLACE])
    assert len(certificate.subgroups) == 3
    with one_warning("never seen"):
        assert not certificate.decide(SCORES, by=1).accepted.any()
    with one_warning("never seen"):
        upper = certificate.decide(SCORES[:3], by=["1", "1.0", None]).band.upper
    assert upper.tolist() == [*(certificate.subgroups[n].upper for n in ("1", "1.0")), np.inf]


def test_a_gap_in_one_of_a_models_batches_is_refused():
    batches = [
        {"input": torch.tensor(SCORES[rows]), "labels": LABELS[rows], "site": site}
        for rows, site in ((slice(800), ["north"] * 800), (slice(800, 900), [np.nan] * 100))
    ]
    with pytest.raises(ValueError, match="by has missing values"):
        SelectiveClassifier(nn.Identity()).certify(batches, miss_rate=0.2, by="site")


def test_a_list_of_labels_may_have_gaps_only_in_a_pool():
    (logits, truth), classes = class_rows(2000, 3), ["cat", "dog", "bird"]
    names = [classes[label] for label in truth]
    with pytest.raises(ValueError, match="missing values"):
        certify(logits, [np.nan, *names[1:]], risk=0.3, classes=classes)
    with pytest.raises(ValueError, match="missing values"):
        certify(SCORES, ["ill" if ill else np.nan for ill in LABELS], pos_label="ill", risk=0.3)

    options, found = {"risk": 0.3, "budget": 100, "classes": classes}, []
    for container in (list, pd.Series):
        column = [np.nan] * 2000
        while len(rows := rows_to_label(logits, container(column), **options)):
            for row in rows:
                column[row] = names[row]
        found.append(certify(logits, container(column), **options))
    assert found[0] == found[1]


def test_an_audit_in_numbers_of_classes_that_were_certified_as_text():
    (logits, indices), classes = class_rows(3000, 11), sorted(map(str, range(1, 12)))
    texts = np.array(classes)[indices]
    certificate = certify(logits, texts, risk=0.3, classes=classes)
    rows = torch.from_numpy(~np.isin(texts, ["1", "11"]))  # so that they could all be either
    out, monitor = certificate.decide(logits[rows]), Monitor(certificate)
    for audit in (monitor.update, summarize):
        with pytest.raises(ValueError, match="Pass the labels as text"):
            audit(out, texts[rows].astype(int))
    with one_warning("read as an index"):
        assert summarize(out, indices[rows]) == summarize(out, texts[rows])


def test_classes_that_were_certified_by_index_are_audited_so_even_row_by_row():
    (logits, indices), stars = class_rows(600, 5), list("12345")
    model = SelectiveClassifier(nn.Identity(), num_classes=5)
    for certificate in (
        certify(logits, indices, risk=0.3, classes=stars),
        model.certify([(logits, indices)], risk=0.3, classes=stars),
    ):
        monitor = Monitor(certificate)
        for row in range(60):
            monitor.update(certificate.decide(logits[[row]]), indices[[row]])
        assert monitor._state.watches.passed[0] == 60 and not monitor.alarm


def test_labels_in_another_order_than_the_decided_scores_are_refused():
    scores, labels, certificate = pd.Series(SCORES), pd.Series(LABELS), certified()
    frame, shuffled = (
        pd.DataFrame({0: 0 * scores, 1: scores}),
        labels.sample(frac=1, random_state=0),
    )
    estimator = CutoffClassifier(LogisticRegression(), coverage=0.9).fit(frame, labels)
    for out in (
        certificate.decide(scores),
        Band(1, 2).decide(scores),
        ClassRule([0.0, 0.0]).decide(frame - [0, 4]),
        estimator.decide(frame),
    ):
        assert summarize(out, shuffled.sort_index()) == summarize(out, LABELS)
        for call in (
            lambda out=out: summarize(out, shuffled),
            lambda out=out: summarize(out, LABELS, by=shuffled),
            lambda out=out: Monitor({"risk": 0.1}).update(out, shuffled),
            lambda out=out: Monitor({"risk": 0.1}).update(out, LABELS, groups=shuffled),
        ):
            with pytest.raises(ValueError, match="same rows in another order"):
                call()
    with pytest.raises(ValueError, match="same rows in another order"):
        SelectiveMetrics(certificate).update(scores, shuffled)


def test_a_promise_about_subgroups_is_tested_in_each_and_never_on_all_together():
    certificate = certified(by=PLACE)
    out = certificate.decide(SCORES - 0.7 * (PLACE == 0), by=PLACE)
    assert not summarize(out, LABELS).contradicts(certificate.target)
    for others in (summarize(out, LABELS), summarize(out, LABELS, by=PLACE + 7)[7]):
        with pytest.raises(ValueError, match="summarize with by="):
            others.contradicts(certificate)
    each = summarize(out, LABELS, by=PLACE).values()
    assert [summary.contradicts(certificate) for summary in each] == [True, False, False]
