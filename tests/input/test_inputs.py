import inspect

import numpy as np
import pandas as pd
import pytest
import torch

from torch_cutoff import (
    Band,
    CutoffLayer,
    SelectiveClassifier,
    aurc,
    bootstrap,
    calibrate,
    cutoff_interval,
    dual_weights,
    refit,
    risk_coverage_curve,
    summarize,
)

SCORES, LABELS = [1, 2, 3, 4, 5, 6], [0, 1, 0, 1, 0, 1]
READ_ONLY = np.broadcast_to(np.array(SCORES, float), (6,))


@pytest.mark.parametrize(
    "scores",
    [
        SCORES,
        tuple(SCORES),
        READ_ONLY,
        np.array(SCORES[::-1])[::-1],
        np.array(SCORES, ">f4"),
        np.array(SCORES, np.uint32),
        pd.Series(SCORES, index=range(9, 3, -1)),
        pd.Series(SCORES, dtype="Int64"),
        pd.DataFrame({"score": SCORES}, dtype="Float64"),
        torch.tensor(SCORES)[:, None],
        torch.tensor(SCORES, dtype=torch.bfloat16),
    ],
)
def test_scores_in_any_form(scores):
    assert tuple(cutoff_interval(scores, LABELS, gamma=1)) == (2, 5)
    assert tuple(calibrate(scores, LABELS, gamma=1)) == (2, 5)


@pytest.mark.parametrize(
    "labels",
    [
        [bool(label) for label in LABELS],
        2 * np.array(LABELS) - 1,
        2.0 * torch.tensor(LABELS)[:, None] - 1,
        pd.Series(LABELS, dtype="category"),
        pd.Series(LABELS).astype("boolean"),
        torch.tensor(LABELS, dtype=torch.uint8),
        torch.tensor(LABELS, dtype=torch.bfloat16),
    ],
)
@pytest.mark.parametrize("validate_args", [True, False])
def test_labels_in_any_form(labels, validate_args):
    assert tuple(cutoff_interval(SCORES, labels, gamma=1, validate_args=validate_args)) == (2, 5)


def test_large_integers_stay_distinct():
    assert cutoff_interval(np.array(SCORES) + 10**12, LABELS, gamma=1).lower == 10**12 + 2


@pytest.mark.parametrize("temperature", [0.0, 0.5])
def test_a_masked_row_may_hold_anything(temperature):
    scores = torch.tensor([*SCORES, torch.nan], requires_grad=True)
    options = {"gamma": 1, "temperature": temperature}
    band = cutoff_interval(scores, [*LABELS, -100], weight=[1] * 6 + [0], **options)
    torch.testing.assert_close(band, cutoff_interval(scores[:6], LABELS, **options))
    band.half_width.backward()
    assert scores.grad[6] == 0


@pytest.mark.parametrize("function", [cutoff_interval, calibrate])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": [0, 1, 2, 0, 1, 2]}, r"labels must be bool.*\[0, 1, 2\]"),
        ({"labels": [0, 1, -1, 0, 1, 1]}, "labels must be bool"),
        ({"labels": [0, 1, 0.5, 0, 1, 1]}, "labels must be bool"),
        ({"labels": [0, 1, np.nan, 0, 1, 1]}, "labels must be bool"),
        ({"labels": torch.tensor([255, 1] * 3, dtype=torch.uint8)}, "labels must be bool"),
        ({"labels": list("010101")}, "labels must be numbers"),
        ({"labels": pd.Series([0, 1, None] * 2).astype("boolean")}, "labels"),
        ({"labels": LABELS[:5]}, r"\(6,\) and \(5,\)"),
        ({"labels": [1] * 6}, "no negative row"),
        ({"scores": [], "labels": []}, "no rows"),
        ({"scores": [1, 2, 3, 4, np.inf, np.nan]}, "scores must be finite, got 2"),
        ({"scores": np.ma.masked_less(SCORES, 2)}, "masked entries"),
        ({"scores": np.ones((6, 1, 1))}, "scores must have shape"),
        ({"scores": np.ones(6, complex)}, "real numbers"),
        ({"weight": [1] * 5}, "weight must have one value"),
        ({"weight": [1] * 5 + [-1]}, "weight must not be negative"),
        ({"weight": [1] * 5 + [np.nan]}, "weight must be finite"),
        ({"weight": LABELS}, "no negative row with weight"),
        ({"gamma": None}, "exactly one target, got none"),
        ({"error_rate": 0.1}, "exactly one target"),
        ({"gamma": 0}, "gamma must be positive"),
        ({"gamma": np.nan}, "gamma must be positive"),
        ({"gamma": torch.tensor(-1.0)}, "gamma must be positive"),
        ({"gamma": torch.ones(3)}, "gamma must be one value"),
        ({"gamma": "0.1"}, "gamma must be a plain number"),
        ({"gamma": None, "error_rate": 5}, r"error_rate must be in \[0, 1\), got 5"),
    ],
)
def test_bad_input_names_its_cause(function, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(**{"scores": SCORES, "labels": LABELS, "gamma": 1, **changes})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate(SCORES, LABELS, coverage=0), "coverage must be in"),
        (lambda: calibrate(SCORES, LABELS, coverage=0.8, confidence=0.9), "confidence certifies"),
        (lambda: calibrate(SCORES, LABELS, risk=0.1, confidence=1), "confidence must be in"),
        (lambda: cutoff_interval(SCORES, LABELS, gamma=1, temperature=-1), "temperature"),
        (lambda: CutoffLayer(error_rate=0, temperature=1), "allows no errors"),
        (lambda: CutoffLayer(gamma=1e300, temperature=1), "allows no errors"),
        (lambda: CutoffLayer(gamma=1, solver="scs"), "solver must be"),
        (lambda: CutoffLayer(gamma=1, constraints=lambda band: []), "constraints need"),
        (lambda: CutoffLayer(gamma=1, num_tasks=0), "num_tasks"),
        (lambda: CutoffLayer(gamma=1, momentum=2), "momentum"),
        (lambda: cutoff_interval(np.ones((6, 2)), LABELS, gamma=1), "two-class logits"),
        (lambda: cutoff_interval(SCORES, LABELS, miss_rate=0.1), "go together"),
        (lambda: Band(2, 1).decide(SCORES), "lower <= upper"),
        (lambda: Band(torch.zeros(6), torch.ones(6)).decide(SCORES), r"shape \(n, 6\)"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scores_that_run_the_wrong_way_warn_at_the_callers_line():
    with pytest.warns(UserWarning, match="wrong way") as caught:
        calibrate(SCORES[::-1], LABELS, coverage=0.5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("function", [cutoff_interval, dual_weights, calibrate])
@pytest.mark.parametrize("size", [200, 100_000])
def test_every_solver_warns_of_reversed_scores(function, size):
    labels = torch.rand(size) < 0.3
    with pytest.warns(UserWarning, match="wrong way"):
        function(torch.randn(size) - 2 * labels, labels, error_rate=0.04)


@pytest.mark.parametrize(
    "call",
    [
        lambda moved, table: calibrate(moved, table.y, gamma=1),
        lambda moved, table: cutoff_interval(table.s, table.y, gamma=1, weight=moved),
        lambda moved, table: aurc(moved, table.y),
        lambda moved, table: bootstrap(lambda s, y: 0, table.s, table.y, groups=moved),
        lambda moved, table: refit(lambda *_: np.array, moved, table.y, gamma=1),
    ],
)
def test_pandas_rows_in_another_order_are_refused(call):
    table = pd.DataFrame({"s": SCORES, "y": LABELS})
    with pytest.raises(ValueError, match="same rows in another order"):
        call(table.s.sort_values(ascending=False), table)


@pytest.mark.parametrize(
    ("labels", "advice"),
    [
        ([0, 1, np.nan] * 2, "no label"),
        ([0, 1, -1] * 2, "no label"),
        ([1, 2] * 3, "labels == positive_class"),
        ([0, 1, 0.3] * 2, "not a probability"),
        ([0, 1, 2] * 2, "more than two classes"),
    ],
)
def test_advice_on_labels_fits_the_cause(labels, advice):
    with pytest.raises(ValueError, match=advice):
        calibrate(SCORES, labels, gamma=1)


def test_the_default_device_plays_no_part():
    labels = torch.rand(400) < 0.5
    scores = torch.randn(400) + 3 * labels
    model = SelectiveClassifier(torch.nn.Identity())
    dataset = torch.utils.data.TensorDataset(scores, labels)

    def results():
        return [
            risk_coverage_curve(scores, labels).elbow().band,
            calibrate(scores, labels, coverage=0.8),
            calibrate(scores, labels, miss_rate=0.1, false_alarm_rate=0.1, confidence=0.9),
            model.calibrate([(scores, labels)], risk=0.1, confidence=0.9),
            CutoffLayer(gamma=1, solver="cvxpylayers").to_empty(device="cpu")(scores, labels),
            refit(lambda *_: lambda x: x, scores, labels, gamma=1, folds=2).band,
            refit(lambda *_: lambda x: x, dataset, labels, gamma=1).band,
            bootstrap(lambda s, y: calibrate(s, y, gamma=1), scores, labels, resamples=3).low,
            summarize(Band(0, 1).decide(scores), labels),
            model.certificate.valid,
        ]

    expected = results()
    with torch.device("meta"):
        assert results() == expected


@pytest.mark.parametrize(
    "function", [cutoff_interval, CutoffLayer, calibrate, refit, SelectiveClassifier.calibrate]
)
def test_help_shows_the_target_keywords(function):
    assert {"gamma", "miss_rate"} <= inspect.signature(function).parameters.keys()


def test_a_target_that_a_function_does_not_take_is_named():
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'coverage'.*error_rate"):
        cutoff_interval(SCORES, LABELS, coverage=0.8)
