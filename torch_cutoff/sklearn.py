"""A reject option for any scikit-learn classifier."""

import numbers
from typing import Any, Self

import numpy as np
import torch

from torch_cutoff._calibration.calibrate import calibrate
from torch_cutoff._input.arrays import require_same_order
from torch_cutoff._input.targets import NAMES, read_target
from torch_cutoff._refit.adapters import EstimatorScorer
from torch_cutoff._refit.refit import refit
from torch_cutoff._runtime.extras import needs_extra

with needs_extra("sklearn", "scikit-learn"):
    from sklearn import model_selection
    from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.utils import _safe_indexing, get_tags, indexable
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d

__all__ = ["CutoffClassifier"]

HELD_OUT = 0.3


def _estimator_has(method: str) -> Any:
    return available_if(lambda self: hasattr(getattr(self, "estimator_", self.estimator), method))


class CutoffClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Fit a classifier, and calibrate its band on scores of rows that it was not fitted on.

    Pass one target of ``torch_cutoff.calibrate``.

    Args:
        estimator: Has ``decision_function`` or ``predict_proba``.
        cv: A number of folds, a splitter, the share of rows to hold out, or ``"prefit"`` for a
            fitted estimator and new rows. By default five folds, or with ``confidence`` a share of
            0.3: a guarantee holds only for the estimator whose scores were calibrated.
        refit: Whether to fit the final estimator on all rows. By default, unless there is a
            ``confidence``.
        two_step: A target for the paper's two-step fit, such as ``dict(coverage=0.9)``: each
            estimator is fitted again on the rows that this band accepts.
        pos_label: Of two classes, the positive one. By default the later in sorted order.
        random_state: Draws the held-out share.

    Attributes:
        estimator_: The fitted estimator.
        band_: The ``Band``, or with more than two classes the ``ClassRule``.
        classes_: The labels.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        coverage: float | None = None,
        risk: float | None = None,
        miss_rate: float | None = None,
        false_alarm_rate: float | None = None,
        npv: float | None = None,
        ppv: float | None = None,
        costs: dict[str, float] | None = None,
        error_rate: float | None = None,
        gamma: float | None = None,
        prevalence: float | None = None,
        confidence: float | None = None,
        cv: Any = None,
        refit: bool | None = None,
        two_step: dict[str, Any] | None = None,
        pos_label: Any = None,
        rank_by: Any = "fitted",
        random_state: Any = None,
    ) -> None:
        # scikit-learn reads its parameters from this signature, so the targets are spelled out.
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Any, y: Any, groups: Any = None, **params: Any) -> Self:
        """Each of ``groups`` stays on one side of a split. ``params`` go to the estimator."""
        target = read_target({name: getattr(self, name) for name in NAMES}).keywords
        if y is None:
            raise ValueError("CutoffClassifier requires y to be passed, but the target y is None.")
        require_same_order(X=X, y=y, groups=groups)
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        X, y, groups = indexable(X, y, groups)

        if isinstance(self.estimator, FrozenEstimator) or (
            isinstance(self.cv, str) and self.cv == "prefit"
        ):
            check_is_fitted(self.estimator)
            if self.two_step is not None or self.refit:
                raise ValueError(
                    "A fitted estimator cannot be refitted: leave out two_step and refit."
                )
            estimator, classes, rows = (
                self.estimator,
                self._classes(self.estimator.classes_),
                np.arange(len(y)),
            )
            if unknown := set(y.tolist()) - set(classes.tolist()):
                raise ValueError(f"y holds labels that the estimator was not fitted on: {unknown}.")
            scores = self._scores(estimator, X, classes)
        else:
            classes, splits = self._classes(np.unique(y)), self._splits(X, y, groups)
            models = [self._fit_on(train, X, y, classes, params) for train, _ in splits]
            rows = np.concatenate([test for _, test in splits])
            scores = np.concatenate(
                [
                    self._scores(m, _safe_indexing(X, test), classes)
                    for m, (_, test) in zip(models, splits, strict=True)
                ]
            )
            estimator = (
                self._fit_on(np.arange(len(y)), X, y, classes, params)
                if self._refits()
                else models[0]
            )

        weight = params.get("sample_weight")
        self.band_ = calibrate(
            scores,
            self._encoded(y[rows], classes),
            weight=None if weight is None else np.asarray(weight)[rows],
            groups=None if groups is None else np.asarray(groups)[rows],
            rank_by=self.rank_by if len(classes) > 2 else "fitted",
            **target,
        )
        self.estimator_, self.classes_ = estimator, classes
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        return self

    def decide(self, X: Any) -> Any:
        """The ``Decision``, for ``summarize``. Its labels index ``classes_``, or say "positive"."""
        check_is_fitted(self, "band_")
        return self.band_.decide(self._scores(self.estimator_, X, self.classes_))

    def predict(self, X: Any) -> np.ndarray:
        """The best guess for every row, in your labels."""
        guess = self.decide(X).label.numpy().astype(int)
        return self.classes_[1 - guess if self._is_flipped(self.classes_) else guess]

    def accepts(self, X: Any) -> np.ndarray:
        """Which rows are decided."""
        return self.decide(X).accepted.numpy()

    @_estimator_has("predict_proba")
    def predict_proba(self, X: Any) -> np.ndarray:
        """The estimator's own."""
        check_is_fitted(self, "band_")
        return self.estimator_.predict_proba(X)

    @_estimator_has("decision_function")
    def decision_function(self, X: Any) -> np.ndarray:
        """The estimator's own."""
        check_is_fitted(self, "band_")
        return self.estimator_.decision_function(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def _classes(self, classes: np.ndarray) -> np.ndarray:
        if len(classes) < 2:
            raise ValueError(f"y must hold at least two classes, got {len(classes)} class.")
        if self.pos_label is not None and (
            len(classes) > 2 or self.pos_label not in classes.tolist()
        ):
            raise ValueError(
                f"pos_label must be one of two classes, got {self.pos_label!r} for {classes}."
            )
        return classes

    def _is_flipped(self, classes: np.ndarray) -> bool:
        return self.pos_label is not None and bool(self.pos_label == classes[0])

    def _encoded(self, y: np.ndarray, classes: np.ndarray) -> np.ndarray:
        return (y == classes[0]) if self._is_flipped(classes) else classes.searchsorted(y)

    def _scores(self, estimator: Any, X: Any, classes: np.ndarray) -> np.ndarray:
        scores = np.asarray(EstimatorScorer(estimator, classes)(X), np.float64)
        return -scores if self._is_flipped(classes) else scores

    def _refits(self) -> bool:
        return self.confidence is None if self.refit is None else self.refit

    def _splits(self, X: Any, y: np.ndarray, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        cv = self.cv if self.cv is not None else (5 if self._refits() else HELD_OUT)
        if isinstance(cv, float):
            kind = (
                model_selection.StratifiedShuffleSplit
                if groups is None
                else model_selection.GroupShuffleSplit
            )
            cv = kind(1, test_size=cv, random_state=self.random_state)
        elif isinstance(cv, numbers.Integral) and groups is not None:
            cv = model_selection.StratifiedGroupKFold(cv)
        splits = list(model_selection.check_cv(cv, y, classifier=True).split(X, y, groups))
        if self.confidence is not None and (self._refits() or len(splits) > 1):
            raise ValueError(
                "A confidence holds only for the estimator whose scores were calibrated, so it "
                'needs one split and no refit. Pass cv=0.3 or cv="prefit".'
            )
        if len(splits) > 1 and not self._refits():
            raise ValueError(
                "With several folds, the final estimator must be refitted: leave out refit."
            )
        if any(np.intersect1d(*split).size for split in splits):
            raise ValueError("cv must not test on rows that it trains on.")
        return splits

    def _fit_on(
        self, rows: np.ndarray, X: Any, y: np.ndarray, classes: np.ndarray, params: dict[str, Any]
    ) -> Any:
        def fit(rows: np.ndarray) -> Any:
            own = {
                name: _safe_indexing(value, rows) if np.shape(value)[:1] == y.shape else value
                for name, value in params.items()
            }
            return clone(self.estimator).fit(_safe_indexing(X, rows), y[rows], **own)

        if self.two_step is None:
            return fit(rows)

        def fit_scorer(kept: np.ndarray, _: Any) -> Any:
            def scorer(scored: np.ndarray) -> torch.Tensor:
                return torch.from_numpy(self._scores(model, _safe_indexing(X, scored), classes))

            model = scorer.model = fit(kept)  # type: ignore[attr-defined]
            return scorer

        return refit(
            fit_scorer, rows, self._encoded(y[rows], classes), progress=False, **self.two_step
        ).scorer.model
