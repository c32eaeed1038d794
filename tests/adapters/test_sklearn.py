import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMClassifier
from sklearn import model_selection
from sklearn.datasets import load_iris, make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.catalogue import one_warning
from torch_cutoff import calibrate, refit, summarize
from torch_cutoff.sklearn import CutoffClassifier

EXCEPTIONS = {
    "check_classifiers_one_label_sample_weights": "Weights that leave one class define no band.",
    "check_sample_weight_equivalence_on_dense_data": "Repeating rows changes the folds.",
    "check_classifiers_train": "predict follows the band's centre, not the estimator's own 0.",
}


def table(classes, size=1200):
    inputs, labels = make_classification(
        size, 6, n_informative=4, n_classes=classes, class_sep=1.5, random_state=0
    )
    return pd.DataFrame(inputs).add_prefix("x"), pd.Series(
        np.array(["ill", "well", "worse"])[labels]
    )


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [CutoffClassifier(LogisticRegression(), coverage=0.8, cv=2)],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("estimator", [LinearSVC(), RandomForestClassifier(10, random_state=0)])
@pytest.mark.parametrize("options", [{}, {"two_step": {"coverage": 0.9}, "cv": 2}])
def test_frames_and_string_labels(classes, estimator, options):
    inputs, labels = table(classes)
    model = CutoffClassifier(estimator, coverage=0.7, **options).fit(inputs[:800], labels[:800])
    right, accepted = model.predict(inputs[800:]) == labels[800:], model.accepts(inputs[800:])
    assert 0.6 < accepted.mean() < 0.97
    assert right[accepted].mean() > right.mean() > 0.7


def test_it_never_calibrates_on_rows_that_the_scorer_saw():
    inputs, labels = table(2)
    labels = labels.sample(frac=1, random_state=0).to_numpy()
    memoriser = KNeighborsClassifier(5, weights="distance")
    with pytest.raises(ValueError, match="Cannot certify"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_cutoff._input.mistakes.warn", lambda _: None)
        CutoffClassifier(memoriser, risk=0.1, confidence=0.9, random_state=0).fit(inputs, labels)
    with pytest.raises(ValueError, match="one split and no refit"):
        CutoffClassifier(memoriser, risk=0.1, confidence=0.9, cv=5).fit(inputs, labels)


def test_a_fitted_estimator_and_a_named_positive_class():
    inputs, labels = table(2)
    fitted, target = (
        LogisticRegression().fit(inputs[:400], labels[:400]),
        {"miss_rate": 0.05, "confidence": 0.9},
    )
    inputs, labels = inputs[400:], labels[400:]
    model = CutoffClassifier(fitted, cv="prefit", pos_label="ill", **target).fit(inputs, labels)
    assert model.estimator_ is fitted
    assert model.band_ == calibrate(
        -fitted.decision_function(inputs), labels, pos_label="ill", **target
    )
    assert 0.95 < (model.predict(inputs)[labels == "ill"] == "ill").mean() < 1


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(
        StandardScaler(), CutoffClassifier(LogisticRegression(), coverage=0.8, cv=2)
    )
    search = GridSearchCV(pipeline, {"cutoffclassifier__estimator__C": [1e-9, 1]}, cv=2).fit(
        *table(3)
    )
    assert search.best_params_ == {"cutoffclassifier__estimator__C": 1}


def test_named_labels_elsewhere():
    inputs, labels = table(2)
    named, plain = (
        refit(LinearSVC(), inputs, *given, coverage=0.8, pos_label=name)
        for *given, name in ((labels, "ill"), (labels == "ill", None))
    )
    assert named.band == plain.band
    with pytest.raises(TypeError, match="pos_label="):
        calibrate(inputs.x0, labels, coverage=0.8)
    with pytest.raises(ValueError, match="one of two classes"):
        calibrate(inputs.x0, labels, coverage=0.8, pos_label="Ill")


def arrays(classes, size=600):
    return make_classification(
        size, 6, n_informative=4, n_classes=classes, class_sep=1.5, random_state=0
    )


def edges_of(model):
    return model.band_.tolist() if len(model.classes_) == 2 else model.band_.edge.tolist()


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
@pytest.mark.parametrize(
    "cv",
    [
        [(np.arange(0, 600, 2), np.arange(1, 600, 2))],
        [(np.arange(600) % 2 == 0, np.arange(600) % 2 == 1)],
        model_selection.ShuffleSplit(1, random_state=0),
        model_selection.KFold(3, shuffle=True, random_state=0),
    ],
)
def test_groups_on_both_sides_of_a_split_are_refused(cv):
    rows, groups = arrays(2), np.arange(600) // 3
    with pytest.raises(ValueError, match=r"groups on both sides.*GroupShuffleSplit\(1\)"):
        CutoffClassifier(GaussianNB(), coverage=0.8, cv=cv).fit(*rows, groups=groups)
    for advised in (None, 0.5, model_selection.GroupShuffleSplit(1, random_state=0)):
        model = CutoffClassifier(
            GaussianNB(), miss_rate=0.3, confidence=0.8, cv=advised, random_state=0
        )
        assert model.fit(*rows, groups=groups).accepts(rows[0]).any()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda svc: svc,
        lambda svc: make_pipeline(StandardScaler(), svc),
        lambda svc: GridSearchCV(svc, {"C": [1]}, cv=2),
    ],
)
def test_scores_for_pairs_of_classes_are_refused(wrap):
    inputs, labels = load_iris(return_X_y=True)
    pairs, classes = (wrap(SVC(decision_function_shape=shape)) for shape in ("ovo", "ovr"))
    with pytest.raises(ValueError, match='decision_function_shape="ovr"'):
        CutoffClassifier(pairs, coverage=0.8).fit(inputs, labels)
    with pytest.raises(ValueError, match='decision_function_shape="ovr"'):
        refit(pairs, inputs, labels, coverage=0.8)
    assert CutoffClassifier(classes, coverage=0.8).fit(inputs, labels).score(inputs, labels) > 0.95


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("kind", [LogisticRegression, GaussianNB])
def test_a_fitted_estimator_whose_classes_are_not_sorted(classes, kind):
    inputs, codes = arrays(classes)
    names = np.array(["well", "ill", "poorly"])[:classes]
    fitted, ordinary = kind().fit(inputs, codes), kind().fit(inputs, names[codes])
    fitted.classes_ = names
    model, expected = (
        CutoffClassifier(e, cv="prefit", coverage=0.8, rank_by="fitted").fit(inputs, names[codes])
        for e in (fitted, ordinary)
    )
    assert (model.predict(inputs) == expected.predict(inputs)).mean() > 0.99
    assert model.score(inputs, names[codes]) > 0.7
    np.testing.assert_allclose(
        model.predict_proba(inputs), expected.predict_proba(inputs), atol=1e-3
    )


def test_a_summary_needs_the_same_pos_label():
    inputs, labels = arrays(2)
    model = CutoffClassifier(GaussianNB(), coverage=0.8, pos_label=0).fit(inputs, labels)
    with one_warning("wrong way.*pos_label="):
        summarize(model.decide(inputs), labels)
    wrong = (model.predict(inputs) != labels)[model.accepts(inputs)]
    assert summarize(model.decide(inputs), labels, pos_label=0).risk == pytest.approx(wrong.mean())


@pytest.mark.parametrize("classes", [2, 3])
def test_a_row_that_several_splits_score_counts_once(classes):
    rows = arrays(classes)
    splits = list(model_selection.KFold(3).split(*rows))
    once, repeated = (
        CutoffClassifier(GaussianNB(), gamma=0.07, cv=cv).fit(*rows) for cv in (splits, splits * 10)
    )
    assert edges_of(repeated) == pytest.approx(edges_of(once))
    twice = [(splits[0][0], splits[0][1].repeat(2))]
    with pytest.raises(ValueError, match="count once"):
        CutoffClassifier(GaussianNB(), risk=0.3, confidence=0.9, cv=twice).fit(*rows)


def test_each_label_of_a_multi_output_classifier_follows_its_band():
    inputs, labels = arrays(3)
    tags = labels[:, None] == np.arange(3)
    model = MultiOutputClassifier(CutoffClassifier(GaussianNB(), miss_rate=0.01)).fit(inputs, tags)
    assert model.predict(inputs)[tags].mean() > 0.98


@pytest.mark.parametrize(
    "route", ["step", "own request", "estimator's request", "alias", "declined"]
)
def test_weights_reach_calibration_by_every_route(route):
    inputs, labels = arrays(2)
    weight, options = np.where(labels, 20.0, 1.0), {"error_rate": 0.1, "cv": 2}
    expected = CutoffClassifier(GaussianNB(), **options).fit(inputs, labels, sample_weight=weight)
    if route == "step":
        model = CutoffClassifier(make_pipeline(GaussianNB()), **options)
        model.fit(inputs, labels, gaussiannb__sample_weight=weight)
    else:
        with sklearn.config_context(enable_metadata_routing=True):
            model = CutoffClassifier(GaussianNB(), **options)
            if route == "own request":
                model.set_fit_request(sample_weight=True)
            else:
                request = {"alias": "alias", "declined": False}.get(route, True)
                model.estimator.set_fit_request(sample_weight=request)
            name = "alias" if route == "alias" else "sample_weight"
            make_pipeline(model).fit(inputs, labels, **{name: weight})
    if route == "declined":
        unweighted = CutoffClassifier(GaussianNB(), **options).fit(inputs, labels)
        assert (model.estimator_.class_prior_ == unweighted.estimator_.class_prior_).all()
        assert edges_of(model) != edges_of(unweighted)
    else:
        assert edges_of(model) == edges_of(expected)


@pytest.mark.filterwarnings("ignore:.*(valid feature names|eval_set)")
def test_a_fit_parameter_that_is_not_by_row_arrives_whole():
    inputs, labels = arrays(2)
    model = CutoffClassifier(LGBMClassifier(n_estimators=5, verbose=-1, n_jobs=1), coverage=0.8)
    model.fit(inputs, labels, eval_set=[(inputs, labels)], sample_weight=[1.0] * 600)
    assert len(*model.estimator_.evals_result_.values()) == 1
    assert model.score(inputs, labels) > 0.8


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options", [{}, {"cv": 0.4, "refit": False}, {"cv": 2, "two_step": {"coverage": 0.9}}]
)
def test_a_precomputed_kernel_gives_what_the_same_kernel_does(classes, options):
    inputs, labels = arrays(classes, 300)
    known, new, options = inputs[:200], inputs[200:], options | {"coverage": 0.8, "random_state": 0}
    plain = CutoffClassifier(SVC(kernel="linear"), **options).fit(known, labels[:200])
    model = CutoffClassifier(SVC(kernel="precomputed"), **options).fit(
        known @ known.T, labels[:200]
    )
    np.testing.assert_allclose(
        model.decision_function(new @ known.T), plain.decision_function(new), atol=0.02
    )
    assert (model.accepts(new @ known.T) == plain.accepts(new)).mean() > 0.97
    with pytest.raises(ValueError, match="200 columns"):
        model.predict(new @ inputs.T)


def test_a_split_that_trains_on_one_class_names_its_cause():
    inputs, labels = arrays(2)
    inputs, labels = inputs[labels.argsort()][:400], np.sort(labels)[:400]
    with pytest.raises(ValueError, match=r"one class to train on.*StratifiedKFold"):
        CutoffClassifier(GaussianNB(), coverage=0.8, cv=model_selection.KFold(2)).fit(
            inputs, labels
        )
    model = CutoffClassifier(GaussianNB(), coverage=0.8, cv=model_selection.StratifiedKFold(2))
    assert model.fit(inputs, labels).score(inputs, labels) > 0.8


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"cv": 3}, {}),
        ({"rank_by": "softmax"}, {}),
        ({}, {"epochs": 3}),
        ({}, {"groups": range(600)}),
    ],
)
def test_an_option_without_effect_warns(options, params):
    rows = arrays(2)
    model = CutoffClassifier(FrozenEstimator(GaussianNB().fit(*rows)), coverage=0.8, **options)
    with one_warning(f"{next(iter(options | params))} has no effect"):
        model.fit(*rows, **params)


def test_routed_groups_reach_a_search_that_splits_by_them():
    seen = []

    class Splitter(model_selection.GroupKFold):
        def split(self, X, y=None, groups=None):
            seen.append((X[:, 0] == groups).all())
            return super().split(X, y, groups)

    groups = np.arange(300) // 5
    inputs = np.c_[groups, np.random.default_rng(0).normal(size=300)]
    with sklearn.config_context(enable_metadata_routing=True):
        search = model_selection.GridSearchCV(LogisticRegression(), {"C": [1, 2]}, cv=Splitter(2))
        for estimator in (search, LogisticRegression()):
            CutoffClassifier(estimator, coverage=0.9, cv=2).fit(inputs, inputs[:, 1] > 0, groups)
    assert seen == [True] * 3
