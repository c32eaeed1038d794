"""A refusal says what to do, and doing that works."""

import pickle
import re

import numpy as np
import pytest
from scipy.special import expit

from tests.catalogue import class_rows
from torch_cutoff import UncertifiableError, calibrate


def two_classes(size, seed, spread=2.5):
    rng = np.random.default_rng(seed)
    scores = rng.normal(0, spread, size)
    return {"scores": scores, "labels": rng.random(size) < expit(scores)}


def many_classes(size, seed):
    return dict(zip(("scores", "labels"), class_rows(size, 5, seed), strict=True))


def groups(size, seed):
    return two_classes(4 * size, seed) | {"groups": np.arange(4 * size) // 4}


def refusal_of(rows, **target):
    try:
        calibrate(**rows, **target, confidence=0.95)
    except UncertifiableError as error:
        return error
    return None


@pytest.mark.parametrize(
    ("draw", "target"),
    [
        (two_classes, {"risk": 0.05}),
        (two_classes, {"ppv": 0.95}),
        (two_classes, {"miss_rate": 0.005, "false_alarm_rate": 0.01}),
        (many_classes, {"risk": 0.06}),
        (many_classes, {"ppv": 0.88}),
        (groups, {"npv": 0.95}),
        (groups, {"miss_rate": 0.005}),
    ],
)
def test_the_advised_number_of_rows_usually_does(draw, target):
    errors = [error for seed in range(14) if (error := refusal_of(draw(400, seed), **target))]
    advised = [error for error in errors if error.rows_needed]
    assert len(advised) >= max(len(errors) - 2, 6)
    assert all("too few" in str(error) and error.rows_needed < 40_000 for error in advised)
    again = [refusal_of(draw(e.rows_needed, 99 + i), **target) for i, e in enumerate(advised)]
    assert again.count(None) > len(again) / 2


@pytest.mark.parametrize("target", [{"risk": 0.05}, {"npv": 0.95}])
def test_a_poor_scorer_is_not_blamed_on_the_rows(target):
    (name,) = target
    for seed in range(10):
        rows = two_classes(3000, seed, spread=0.5)
        error = refusal_of(rows, **target)
        assert error.rows_needed is None
        assert "scorer is not good enough" in str(error)
        assert "too few" not in str(error)
        reachable = float(re.search(rf"can certify {name}=([\d.]+\d)", str(error))[1])
        assert refusal_of(rows, **{name: reachable}) is None


def test_no_number_of_rows_certifies_no_errors():
    for target in ({"risk": 0}, {"ppv": 1}, {"miss_rate": 0}):
        error = refusal_of(two_classes(500, 0), **target)
        assert "No number of rows" in str(error)
        assert error.rows_needed is None


@pytest.mark.filterwarnings("ignore:scores run the wrong way")
@pytest.mark.parametrize("size", [2, 3, 5, 12])
def test_a_handful_of_rows_is_too_few(size):
    rows = {"scores": np.arange(size), "labels": np.arange(size) > 0}
    for target in ({"risk": 0.05}, {"ppv": 0.95}, {"npv": 0.95}):
        assert refusal_of(rows, **target).rows_needed >= 59


def test_it_is_a_value_error_that_crosses_processes():
    error = refusal_of(two_classes(100, 0), miss_rate=0.01)
    copy = pickle.loads(pickle.dumps(error))
    assert isinstance(copy, ValueError)
    assert (str(copy), copy.rows_needed) == (str(error), error.rows_needed)
