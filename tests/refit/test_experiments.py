"""What a two-step experiment compares: the first fit, weights, and fits that must stay apart."""

import copy
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from torch import nn

from tests.catalogue import one_warning
from tests.refit.test_recipes import blobs, study3
from torch_cutoff import calibrate, refit
from torch_cutoff._refit import suspects, widest_gap
from torch_cutoff._refit.judge import Verdicts

X, _, Y = blobs(2, size=200)
WEIGHT = np.random.default_rng(0).integers(1, 5, 200)
INPUTS, LABELS = torch.tensor(X).float(), torch.tensor(Y)
COMPARING = [{}, {"drop": "suspects", "folds": 3}, {"coverage": 0.8, "folds": 3}]
RECIPES = [*COMPARING, {"coverage": 0.8}]


@pytest.mark.parametrize(
    ("rows", "recipe", "is_refitted"),
    [
        (study3(1), {}, True),
        (study3(1), {"folds": 2}, True),
        (study3(1, strays=0), {}, False),
        ((X, Y), {"coverage": 0.8, "rounds": 2}, True),
        ((X, Y), {"coverage": 0.8, "folds": 3}, True),
        (blobs(2)[::2], {"drop": "suspects"}, True),
        (blobs(2, flipped=0)[::2], {"drop": "suspects", "folds": 3}, False),
    ],
)
def test_the_first_fit_is_the_plain_one(rows, recipe, is_refitted):
    estimator = KNeighborsClassifier(5) if "drop" in recipe else SVC(kernel="linear")
    result = pickle.loads(pickle.dumps(refit(estimator, *rows, **recipe)))
    plain = estimator.fit(*rows)
    scores = (
        plain.predict_proba(rows[0])[:, 1] if "drop" in recipe else plain.decision_function(rows[0])
    )
    assert (result.first(rows[0]) == scores).all()
    assert result.refitted == is_refitted == (result.first is not result.scorer)
    assert len(result) == 3


def test_weights_reach_both_fits_and_the_target():
    def fitted(rows):
        return LogisticRegression().fit(X[rows], Y[rows], sample_weight=WEIGHT[rows])

    scores = fitted(slice(None)).decision_function(X)
    kept = calibrate(scores, Y, coverage=0.7, weight=WEIGHT).decide(scores).accepted.numpy()
    for fit in (LogisticRegression(), LogisticRegression().fit):
        given = fit if hasattr(fit, "fit") else lambda *rows: LogisticRegression().fit(*rows)
        result = refit(given, X, Y, coverage=0.7, weight=pd.Series(WEIGHT))
        assert (result.first(X) == scores).all() and (
            result.scorer(X) == fitted(kept).decision_function(X)
        ).all()
        assert result.rounds[0].summary.coverage == pytest.approx(np.average(kept, weights=WEIGHT))
    assert (
        result.dropped.tolist() != refit(LogisticRegression(), X, Y, coverage=0.7).dropped.tolist()
    )


@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_every_fit_gets_its_own_rows_weights(recipe):
    def fit(inputs, labels, weight):
        assert weight.equal(inputs[:, 2].long())
        return lambda new: new[:, :2]

    inputs = torch.tensor(np.c_[X, WEIGHT])
    assert refit(fit, inputs, Y, weight=torch.tensor(WEIGHT), **recipe).fits > 1


@pytest.mark.parametrize(("rows", "recipe"), [(study3(1), {}), ((X, Y), COMPARING[1])])
def test_equal_weights_change_nothing_and_rows_that_weigh_0_have_no_say(rows, recipe):
    def outcome(inputs, labels, weight):
        result = refit(LogisticRegression(tol=1e-10), inputs, labels, **recipe, weight=weight)
        listed = result.dropped if result.suspects is None else result.suspects
        return result.reason.split(":")[0], listed[is_counted[listed]].tolist()

    (inputs, labels), is_counted = rows, np.arange(len(rows[1])) % 5 > 0
    assert outcome(*rows, np.ones(len(labels))) == outcome(*rows, None)
    garbled = np.where(is_counted[:, None], inputs, -3 * inputs)
    assert outcome(garbled, labels, is_counted) == outcome(*rows, is_counted)
    assert len(outcome(*rows, is_counted)[1]) > 10


def verdicts(leads):
    leads = np.array(leads, float)
    return Verdicts(np.ones(len(leads), int), (leads > 0) * 1, np.abs(leads), leads)


def test_the_gap_weighs_rows_as_repeats_do():
    leads = np.random.default_rng(0).normal(2, 1, 2000)
    weight = np.where(leads < 1.5, 3, 1)
    expected = np.quantile(every := leads.repeat(weight), 0.2) / np.sqrt(np.mean(every**2))
    assert widest_gap.measure_gap(verdicts(every), None) == pytest.approx(expected)
    assert widest_gap.measure_gap(verdicts(leads), weight) == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("leads", "weight", "is_better"),
    [
        ([4, 3, 2, 1, -0.1], None, True),
        ([4, 3, 2, 1, -9], None, False),  # fewer errors, but the surest row is one
        ([4, 3, 2, -0.2, -0.1], None, False),  # a better ranking, but as many errors
        ([4, 3, -0.1, 2, 1], None, True),
        ([4, 3, -0.1, 2, 1], np.array([1, 1, 3, 1, 1]), False),
    ],
)
def test_a_refit_is_kept_only_if_both_measures_fall(leads, weight, is_better):
    plain = verdicts([4, 3, 2, -2.5, -0.1])
    assert suspects._compare(plain, verdicts(leads), weight, 1)[0] == is_better


@pytest.mark.parametrize("is_routed", [False, True])
def test_weights_reach_the_end_of_a_pipeline(is_routed):
    with sklearn.config_context(enable_metadata_routing=is_routed):
        scaler, last = StandardScaler(), GaussianNB()
        if is_routed:
            scaler.set_fit_request(sample_weight=False), last.set_fit_request(sample_weight=True)
        pipeline = make_pipeline(scaler, last)
        given = pipeline if is_routed else GridSearchCV(pipeline, {}, cv=2)
        fitted = refit(given, X, Y, coverage=0.9, weight=WEIGHT).first.estimator
    assert getattr(fitted, "best_estimator_", fitted)[-1].class_count_.sum() == WEIGHT.sum()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weight": WEIGHT[:9]}, "one value for each row"),
        ({"weight": -WEIGHT}, "not be negative"),
        ({"weight": Y}, "at least two classes"),
        ({"weight": pd.Series(WEIGHT)[::-1], "labels": pd.Series(Y)}, "another order"),
        ({"fit": lambda inputs, labels: pytest.fail("fitted")}, "a third argument"),
        ({"fit": make_pipeline(KNeighborsClassifier())}, "KNeighborsClassifier does not take"),
    ],
)
def test_bad_weights(changes, message):
    arguments = {"fit": lambda *_: pytest.fail("fitted"), "labels": Y, "weight": WEIGHT, **changes}
    with pytest.raises((TypeError, ValueError), match=message):
        refit(inputs=X, **arguments)


def trained(network, inputs, labels):
    optimizer = torch.optim.SGD(network.parameters(), lr=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(inputs), labels).backward()
        optimizer.step()
    return network


class Experiment:
    """It notes its latest model, which only ``latest`` scores with."""

    def fit(self, inputs, labels):
        self.network = network = trained(nn.Linear(2, 2), inputs, labels)
        return lambda new: self.run(network, new)

    def run(self, network, inputs):
        return network(inputs)

    def fit_in_place(self, inputs, labels):
        self.fit(inputs, labels)
        return self.latest

    @torch.no_grad()
    def latest(self, inputs):
        return self.run(self.network, inputs)


def sharing_fits():
    estimator, tree, scaler = SVC(), DecisionTreeClassifier(max_depth=4), StandardScaler()
    backbone, slope = nn.Linear(2, 2), np.zeros(2)

    def in_an_array(inputs, labels):
        slope[:] = (inputs[labels == 1].mean(0) - inputs[labels == 0].mean(0)).numpy()
        return lambda new: new.numpy() @ slope

    def in_a_closure(inputs, labels):
        head = nn.Linear(2, 2)
        trained(nn.Sequential(backbone, head), inputs, labels)
        return functools.partial(lambda own, new: own(backbone(new)), head)

    class Head(nn.Linear):
        def forward(self, inputs):
            return super().forward(backbone(inputs))

    def in_a_forward(inputs, labels):
        trained(backbone, inputs, labels)
        return trained(Head(2, 2), inputs, labels)

    return {
        "forward": in_a_forward,
        "method": lambda x, y: estimator.fit(x, y).decision_function,
        "lambda": lambda x, y: (tree.fit(x, y), lambda new: tree.predict_proba(new)[:, 1])[1],
        "step": lambda x, y: make_pipeline(scaler, SVC()).fit(x, y),
        "backbone": lambda x, y: trained(nn.Sequential(backbone, nn.Linear(2, 2)), x, y),
        "closure": in_a_closure,
        "array": in_an_array,
        "attribute": Experiment().fit_in_place,
    }


@pytest.mark.filterwarnings("ignore:__array__")
@pytest.mark.parametrize("recipe", COMPARING, ids=str)
@pytest.mark.parametrize("name", sharing_fits())
def test_fits_that_train_the_same_part_are_refused(name, recipe):
    with pytest.raises(ValueError, match="second fit changed the scorer of the first"):
        refit(sharing_fits()[name], INPUTS, LABELS, **recipe)


def test_a_target_may_go_on_training_one_model_but_then_has_no_first_fit():
    network = nn.Linear(2, 2)
    with one_warning("result.first is None"):
        result = refit(functools.partial(trained, network), INPUTS, LABELS, coverage=0.8)
    assert result.scorer is network and result.first is None and result.refitted


@pytest.mark.filterwarnings("ignore:Out of fold")
@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_a_frozen_backbone_a_copy_and_a_log_of_the_latest_fit_are_allowed(recipe):
    backbone = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8)).requires_grad_(False).eval()
    whole = nn.Linear(2, 2)
    for fit in (
        lambda x, y: trained(nn.Sequential(backbone, nn.Linear(8, 2)), x, y),
        lambda x, y: trained(copy.deepcopy(whole), x, y),
        Experiment().fit,
    ):
        assert refit(fit, INPUTS, LABELS, **recipe).first(INPUTS).shape == (200, 2)
    backbone.train()
    with one_warning("Keep that module in eval mode"):
        refit(
            lambda x, y: trained(nn.Sequential(backbone, nn.Linear(8, 2)), x, y),
            INPUTS,
            LABELS,
            **recipe,
        )


@pytest.mark.filterwarnings("ignore:__array__")
def test_a_model_that_is_returned_as_it_is_was_not_out_of_fold():
    tree, boundary = DecisionTreeClassifier().fit(X, Y), SVC(gamma=1e4, C=1e3).fit(X, Y)
    for fit in (
        lambda *_: lambda x: tree.predict_proba(x)[:, 1],
        lambda *_: copy.deepcopy(boundary),
    ):
        reason = refit(fit, X, Y, drop="suspects", folds=3).reason
        assert "were not out of fold" in reason and "No row is surely wrong" not in reason
    honest = refit(DecisionTreeClassifier(), X + 9 * np.eye(2)[Y], Y, drop="suspects", folds=3)
    assert honest.reason.endswith("No row is surely wrong out of fold.")
    assert "out of fold" not in refit(GaussianNB(), X, Y, drop="suspects", folds=3).reason
