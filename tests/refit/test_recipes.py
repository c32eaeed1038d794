"""The refits that choose their own rows: the widest gap, and the suspects."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from torch import nn
from torch.utils.data import Subset, TensorDataset

from examples.paper.study3_data import study3_data
from torch_cutoff import refit
from torch_cutoff._runtime import notices
from torch_cutoff.sklearn import CutoffClassifier

RECIPES = ["band", "suspects"]
NAMES = np.array(["owl", "cat", "emu", "bat"])


def blobs(classes, flipped=0.2, size=400, seed=0):
    """Inputs, their true classes, and labels of which some are wrong."""
    rng = np.random.default_rng(seed)
    truth = np.arange(size) % classes
    inputs = rng.normal(size=(size, classes)) + 4 * np.eye(classes)[truth]
    shift = rng.integers(1, classes, size) * (rng.random(size) < flipped)
    return inputs, truth, (truth + shift) % classes


def study3(seed, strays=100):
    return study3_data(np.random.default_rng(seed), strays)


def w1(estimator):
    return -estimator.coef_[0, 0] / np.linalg.norm(estimator.coef_)


def nearest_mean(inputs, labels):
    """A torch training function, quick and without chance."""
    inputs = torch.stack([row for row, _ in inputs]) if isinstance(inputs, Subset) else inputs
    means = torch.stack([inputs[labels == k].mean(0) for k in range(int(labels.max()) + 1)])
    scorer = nn.Linear(*means.T.shape, dtype=means.dtype)
    scorer.weight.data, scorer.bias.data = means, -means.square().sum(1) / 2
    return scorer


def test_the_band_finds_the_line_that_strays_hid():
    inputs, labels = study3(1)
    result = refit(SVC(kernel="linear"), inputs, labels)
    scorer, band, (only,) = result
    assert w1(SVC(kernel="linear").fit(inputs, labels)) < 0.4
    assert w1(scorer.estimator) == pytest.approx(0.981, abs=0.03)
    assert result.refitted and result.reason.startswith("Kept the refit") and result.fits == 22
    assert result.dropped.tolist() == (~only.kept).nonzero()[:, 0].tolist()
    by_hand = SVC(kernel="linear").fit(inputs[only.kept], labels[only.kept])
    np.testing.assert_allclose(scorer.estimator.coef_, by_hand.coef_)
    coverage = band.decide(scorer(inputs)).accepted.double().mean()
    assert coverage == pytest.approx(only.summary.coverage, abs=0.001)


@pytest.mark.parametrize("seed", range(3))
def test_without_strays_the_first_fit_stays(seed):
    inputs, labels = study3(seed, strays=0)
    result = refit(SVC(kernel="linear"), inputs, labels)
    assert w1(result.scorer.estimator) == w1(SVC(kernel="linear").fit(inputs, labels))
    assert not result.refitted and result.rounds == () and len(result.dropped) == 0
    assert result.band.decide(result.scorer(inputs)).accepted.all()


def test_giving_up_a_rare_class_opens_no_gap():
    labels = np.arange(400) % 10 == 0
    scores = np.random.default_rng(0).normal(size=400) + 2 * labels - 2

    def fit(inputs, _):
        return (lambda x: x) if len(inputs) == 400 else (lambda x: 0.01 * x - 5)

    assert not refit(fit, scores, labels).refitted


@pytest.mark.parametrize("classes", [2, 4])
def test_suspects_are_the_flipped_rows_and_a_memoriser_gains(classes):
    inputs, truth, labels = blobs(classes)
    memoriser = KNeighborsClassifier(5, weights="distance")
    result = refit(memoriser, inputs, labels, drop="suspects")
    assert result.refitted and result.fits == 22 and "nested folds" in str(result)
    assert (labels != truth)[result.suspects].mean() > 0.7
    assert sorted(result.suspects) == result.dropped.tolist()
    new_inputs, new_truth, _ = blobs(classes, seed=1)
    guesses = result.band.decide(result.scorer(new_inputs)).label.numpy()
    assert np.mean(guesses == new_truth) > memoriser.fit(inputs, labels).score(
        new_inputs, new_truth
    )


def test_suspects_come_worst_first_even_if_the_refit_is_not_kept():
    inputs, truth, labels = blobs(4)
    result = refit(lambda *_: lambda x: x, inputs, labels, drop="suspects")
    slack = (inputs.max(1) - inputs[np.arange(400), labels])[result.suspects]
    assert len(slack) > 50 and slack.tolist() == sorted(slack, reverse=True) and slack[-1] > 0
    assert np.mean(result.suggested == truth[result.suspects]) > 0.95
    assert not result.refitted and len(result.dropped) == 0
    assert result.reason.startswith("Kept the plain fit")


def test_no_fold_helps_to_choose_the_rows_of_the_model_that_it_judges():
    inputs, _, labels = blobs(2, size=150)
    inputs = np.c_[inputs, np.arange(150)]

    def refitted_rows(inputs):
        """For the last three models before the final one: the rows judged, and those fitted on."""
        calls = []

        def fit(rows, own_labels):
            model = GaussianNB().fit(rows[:, :2], own_labels)

            def score(new):
                calls.append((frozenset(new[:, 2]), set(rows[:, 2])))
                return model.predict_proba(new[:, :2])[:, 1]

            return score

        assert refit(fit, inputs, labels, drop="suspects", folds=3).fits in (10, 11)
        return dict(calls[-3:])

    before = refitted_rows(inputs)
    fold = next(iter(before))
    inputs[np.array(list(fold), int), :2] += [2, -2]
    after = refitted_rows(inputs)
    assert len(before[fold]) < 100 and after[fold] == before[fold]
    assert after != before


@pytest.mark.parametrize(
    ("options", "words"),
    [({"drop": "suspects"}, "No row is surely wrong"), ({"coverage": 1}, "dropped nothing")],
)
def test_dropping_nothing_is_said(options, words):
    inputs, truth, _ = blobs(3)
    result = refit(GaussianNB(), inputs + 9 * np.eye(3)[truth], truth, **options)
    assert words in result.reason and not result.refitted and result.fits <= 6


def test_a_band_that_ties_leave_empty_is_said():
    labels = np.arange(100) % 2
    result = refit(lambda *_: lambda x: x, 2.0 * labels - 1, labels)
    assert "dropped nothing" in result.reason and result.fits == 1


def test_no_recipe_loses_a_class_silently():
    inputs, _, labels = blobs(3)
    labels, inputs = NAMES[labels], np.c_[inputs[:, 1], inputs[:, 2], inputs[:, 0]]
    labels[:6] = "ant"  # the columns are now those of ant, cat, emu and owl

    def scorer(rows):
        return np.c_[np.full(len(rows), -9.0), rows]

    result = refit(lambda *_: scorer, inputs, labels, drop="suspects")
    assert "lose the whole of the class 'ant'" in result.reason
    assert set(result.suspects[:6]) == set(range(6))

    inputs[:6] = 0  # so that any band holds them
    assert (
        "whole of the class 'ant' were not tried" in refit(lambda *_: scorer, inputs, labels).reason
    )
    with pytest.warns(UserWarning, match="lost the whole of the class 'ant'"):
        assert "'ant'" in refit(lambda *_: scorer, inputs, labels, coverage=0.9).reason


def test_a_class_that_no_other_fold_holds_is_no_suspect():
    inputs, _, labels = blobs(3)
    labels[0] = 3
    result = refit(LogisticRegression(), inputs, labels, drop="suspects", folds=3)
    assert len(result.suspects) > 50 and 0 not in result.suspects


@pytest.mark.parametrize("drop", RECIPES)
@pytest.mark.parametrize("classes", [2, 4])
def test_a_torch_function_on_tensors_a_dataset_and_names(drop, classes):
    inputs, _, labels = map(torch.from_numpy, blobs(classes, size=200))
    names, options = NAMES[labels].tolist(), {"drop": drop, "classes": NAMES[:classes]}
    plain = refit(nearest_mean, inputs, labels, drop=drop)
    named = refit(nearest_mean, TensorDataset(inputs, labels), names, **options)
    assert named.reason == plain.reason and named.classes == tuple(NAMES[:classes])
    torch.testing.assert_close(named.scorer.weight, plain.scorer.weight)
    if drop == "suspects":
        assert named.suggested.tolist() == NAMES[plain.suggested].tolist() != []


@pytest.mark.parametrize("names", [NAMES, NAMES[:2], np.array([2, 1]), np.array([2021, 7, 1999])])
@pytest.mark.parametrize("is_told", [False, True])
def test_an_estimator_keeps_its_own_labels(names, is_told):
    inputs, truth, labels = blobs(len(names))
    frame, column = pd.DataFrame(inputs), pd.Series(names[labels])
    options = {"drop": "suspects", "folds": 3, "classes": names if is_told else None}
    result = refit(GaussianNB(), frame, column, **options)
    assert result.classes == tuple(names if is_told else sorted(names))
    assert np.mean(result.suggested == names[truth][result.suspects]) > 0.95
    guesses = result.band.decide(result.scorer(frame)).label.long()
    assert (np.array(result.classes)[guesses] == result.scorer.estimator.predict(frame)).all()


def test_columns_in_another_order_get_a_warning():
    inputs, _, labels = blobs(4)
    with pytest.warns(UserWarning, match="no better than chance"):
        refit(lambda *_: lambda x: x, np.roll(inputs, 1, 1), labels, drop="suspects")


@pytest.mark.parametrize("classes", [2, 4])
def test_probabilities_find_what_their_logits_do(classes):
    inputs, _, labels = map(torch.from_numpy, blobs(classes))
    as_chances = (lambda z: z.softmax(1)) if classes > 2 else (lambda z: z.softmax(1)[:, 1])
    found = [
        refit(lambda *_, scorer=scorer: scorer, inputs, labels, drop="suspects").suspects.tolist()
        for scorer in (lambda z: z, as_chances)
    ]
    assert found[0] == found[1] != []


def test_scores_without_a_boundary_are_refused_unless_told():
    labels = np.arange(100) % 2
    with pytest.raises(ValueError, match="Return logits or probabilities"):
        refit(lambda *_: lambda x: x, labels + 3.0, labels)
    assert refit(lambda *_: lambda x: x, labels + 3.0, labels, scale="logits").band == (0, 0)


@pytest.mark.parametrize("drop", RECIPES)
def test_no_model_judges_a_group_that_it_was_fitted_on(drop):
    inputs, _, labels = blobs(2, size=200)
    groups, overlaps = np.arange(200) // 4, []

    def fit(rows, _):
        def score(new):
            overlaps.append(set(rows[:, 2]) & set(new[:, 2]))
            return new[:, :2]

        return score

    result = refit(fit, np.c_[inputs, groups], labels, drop=drop, groups=groups)
    assert result.fits > 20 and not any(overlaps[: result.fits - 1])


@pytest.mark.parametrize("options", [{}, {"drop": "suspects"}, {"coverage": 0.8, "folds": 3}])
def test_a_precomputed_kernel_does_as_its_inputs(options):
    inputs, _, labels = blobs(3, size=120)
    linear = refit(SVC(kernel="linear"), inputs, labels, **options)
    result = refit(SVC(kernel="precomputed"), inputs @ inputs.T, labels, **options)
    scorer = pickle.loads(pickle.dumps(result.scorer))
    assert result.dropped.tolist() == linear.dropped.tolist()
    np.testing.assert_allclose(scorer(inputs[:9] @ inputs.T), linear.scorer(inputs[:9]), atol=1e-3)
    with pytest.raises(ValueError, match="needs 120 columns"):
        refit(SVC(kernel="precomputed"), inputs, labels, **options)


def test_the_result_keeps_its_attributes_when_it_is_copied():
    inputs, _, labels = blobs(2)
    result = refit(GaussianNB(), inputs, labels, drop="suspects", folds=3)
    assert len(result) == 3 and result._fields == ("scorer", "band", "rounds")
    for other in (pickle.loads(pickle.dumps(result)), copy.copy(result), result._replace(band=1)):
        assert str(other) == str(result) and other.suspects.tolist() == result.suspects.tolist()


def test_one_bar_counts_the_fits(monkeypatch, capsys):
    inputs, _, labels = blobs(2)
    monkeypatch.setattr(notices, "DELAY_SECONDS", 0)
    refit(GaussianNB(), inputs, labels, drop="suspects", progress=False)
    assert capsys.readouterr().err == ""
    refit(GaussianNB(), inputs, labels, drop="suspects")
    assert "refitting" in capsys.readouterr().err


@pytest.mark.parametrize("pos_label", ["cat", "owl"])
def test_an_estimator_with_two_steps_takes_either_recipe(pos_label):
    inputs, _, labels = blobs(2)
    options, estimator = {"drop": "suspects", "folds": 3}, KNeighborsClassifier(5)
    model = CutoffClassifier(estimator, coverage=0.9, cv=2, two_step=options, pos_label=pos_label)
    fitted_on = model.fit(inputs, NAMES[labels]).estimator_.n_samples_fit_
    assert 300 < fitted_on < 360


SHARED = nn.Linear(2, 1, dtype=torch.float64)
X, _, Y = blobs(2, size=60)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drop": "errors"}, 'drop must be "band" or "suspects"'),
        ({"drop": "suspects", "risk": 0.1}, "takes no target"),
        ({"drop": "suspects", "folds": 2}, "at least 3 folds"),
        ({"drop": "suspects", "labels": np.arange(60) < 2}, "leaves one class"),
        ({"groups": Y + 2 * (np.arange(60) % 9) * (1 - Y)}, "leaves one class"),
        ({"rounds": 2}, "rounds repeats"),
        ({"scale": "odds"}, "scale must be"),
        ({"prevalence": 0.1}, "exactly one target"),
        ({"confidence": None}, "unexpected keyword"),
        ({"labels": ["a"] * 60}, "at least two classes"),
        ({"labels": [None, *NAMES[Y[1:]]]}, "labels has missing"),
        ({"labels": np.where(Y, -100, 0)}, "cannot tell fit to ignore"),
        ({"labels": NAMES[Y], "classes": ["owl", "emu"]}, r"\['cat'\], which are not among"),
        ({"labels": NAMES[Y], "classes": NAMES[:2], "pos_label": "cat"}, "not both"),
        ({"labels": NAMES[Y], "miss_rate": 0.1}, "pos_label"),
        ({"fit": lambda *_: SHARED, "inputs": torch.tensor(X), "scale": "logits"}, "same model"),
        ({"fit": lambda *_: lambda x: x * np.nan}, "Fit number 1 gives scores that are NaN"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"fit": lambda *_: pytest.fail("fitted"), "inputs": X, "labels": Y, **changes}
    with pytest.raises((ValueError, TypeError), match=message):
        refit(**arguments)
