import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from torch.utils.data import Dataset, Subset

from tests.catalogue import logistic_rows, mlp
from torch_cutoff import RefitError, calibrate, refit

INPUTS, LABELS = logistic_rows(300)
X, Y = INPUTS.double().numpy(), LABELS.numpy()


@pytest.mark.parametrize("container", ["array", "frame", "list", "signs"])
def test_equals_the_two_steps_by_hand(container):
    first = LogisticRegression().fit(X, Y).decision_function(X)
    band = calibrate(first, Y, coverage=0.8)
    kept = band.decide(first).accepted.numpy()
    second = LogisticRegression().fit(X[kept], Y[kept])
    index = np.arange(300)[::-1]
    inputs, labels = {
        "array": (X, Y),
        "frame": (pd.DataFrame(X, index), pd.Series(Y, index)),
        "list": (X.tolist(), Y.tolist()),
        "signs": (X, 2 * Y - 1),
    }[container]
    estimator = LogisticRegression()
    result = pickle.loads(pickle.dumps(refit(estimator, inputs, labels, coverage=0.8)))
    (only,) = result.rounds
    assert only.kept.tolist() == kept.tolist()
    assert only.summary.coverage == kept.mean()
    torch.testing.assert_close(only.band, band)
    np.testing.assert_allclose(result.scorer.estimator.coef_, second.coef_)
    assert result.band == calibrate(result.scorer(inputs), Y, coverage=0.8)
    assert not hasattr(estimator, "coef_")


def test_a_dataset_is_subset_by_index_and_scored_in_batches_in_eval_mode():
    class Lazy(Dataset):
        def __len__(self):
            return 300

        def __getitem__(self, index):
            return INPUTS[index], LABELS[index]

    fitted, calls = [], []

    def fit(inputs, labels):
        fitted.append((inputs, labels))
        scorer = torch.nn.Linear(5, 2)
        scorer.weight.data = torch.tensor([[0.0, 1, 0, 0, 0], [1, 0, 0, 0, 0]])
        scorer.bias.data.zero_()
        scorer.register_forward_pre_hook(lambda m, x: calls.append((len(x[0]), m.training)))
        return scorer

    result = refit(fit, Lazy(), LABELS, error_rate=0.1, batch_size=64)
    subset, labels = fitted[1]
    assert isinstance(subset, Subset)
    assert subset.indices == result.rounds[0].kept.nonzero()[:, 0].tolist()
    assert torch.equal(labels, LABELS[subset.indices])
    assert set(calls) == {(64, False), (44, False)}
    assert result.scorer.training
    assert result.band == refit(fit, INPUTS, LABELS, error_rate=0.1).band


def test_cross_fitting_rejects_what_a_memoriser_would_keep():
    memoriser = KNeighborsClassifier(15, weights="distance")
    assert refit(memoriser, X, Y, error_rate=0.06).rounds[0].kept.all()
    kept = refit(memoriser, X, Y, error_rate=0.06, folds=5).rounds[0].kept
    margin = (INPUTS[:, 0] - INPUTS[:, 1]).abs()
    assert 0.3 < kept.float().mean() < 0.8
    assert margin[kept].mean() > 1.5 * margin[~kept].mean()


def test_no_fold_scores_a_group_that_it_was_fitted_on():
    groups, overlaps = np.arange(300) // 3, []

    def fit(inputs, _):
        def score(rows):
            if len(rows) < 300:
                overlaps.append(set(inputs[:, 5]) & set(rows[:, 5]))
            return rows[:, 0]

        return score

    refit(fit, np.c_[X, groups], Y, coverage=0.8, folds=4, groups=groups)
    assert overlaps == [set()] * 4


def test_stops_when_the_kept_rows_stay_the_same():
    sizes = []

    def fit(inputs, _):
        sizes.append(len(inputs))
        return lambda rows: rows[:, 0]

    result = refit(fit, X, Y, coverage=0.8, rounds=9)
    assert len(result.rounds) == 2
    assert sizes == [300, result.rounds[0].kept.sum()]


@pytest.mark.parametrize("left", ["one class", "no class"])
def test_a_band_that_leaves_too_little_keeps_the_earlier_rounds(left):
    later = np.zeros(300)
    later[Y.argmax()] = left == "one class"
    scorers = [lambda rows: rows[:, 0], lambda rows: later]
    pending = iter(scorers)
    with pytest.raises(RefitError, match=f"after 1 completed round.*{left}") as caught:
        refit(lambda *_: next(pending), X, Y, error_rate=0.1, rounds=3)
    assert "decides more rows" in str(caught.value)
    error = pickle.loads(pickle.dumps(RefitError("message", 1, caught.value.rounds)))
    assert len(error.rounds) == 1
    assert caught.value.scorer is scorers[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": Y[:10]}, "300 rows"),
        ({"labels": Y + 1}, "labels must be bool"),
        ({"rounds": 0}, "rounds"),
        ({"folds": 1}, "folds"),
        ({"groups": Y}, "Pass folds"),
        ({"fit": mlp()}, "fit must be a function"),
        ({"inputs": iter(X)}, "indexable"),
        ({"fit": lambda *_: None}, "fit must return"),
        ({"fit": lambda *_: lambda rows: rows[:5, 0]}, "one score for each row"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"fit": lambda *_: pytest.fail("fitted"), "inputs": X, "labels": Y, **changes}
    with pytest.raises((ValueError, TypeError), match=message):
        refit(**arguments, coverage=0.8)
