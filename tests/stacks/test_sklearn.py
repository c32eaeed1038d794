import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_classification
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_cutoff import calibrate, refit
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
