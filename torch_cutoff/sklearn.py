"""A reject option for any scikit-learn classifier."""

from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import logit

from torch_cutoff._calibration.calibrators import Options, calibrate_arrays
from torch_cutoff._certificate.certificate import Certificate, common_rule, table_for
from torch_cutoff._certificate.certify import certificate_of
from torch_cutoff._certificate.decide import decide_scores
from torch_cutoff._certificate.score_format import Form, with_scale
from torch_cutoff._input.arrays import as_floats, as_names, note_order, require_same_order
from torch_cutoff._input.columns import plain_name
from torch_cutoff._input.groups import read_subgroups
from torch_cutoff._input.scales import take_survey
from torch_cutoff._input.targets import NAMES, Target, read_target, require_one_population
from torch_cutoff._refit.adapters import LEAST_CHANCE, EstimatorScorer
from torch_cutoff._refit.recipes import refit
from torch_cutoff._rules.band import Decision
from torch_cutoff._rules.class_rule import ClassDecision, ClassRule
from torch_cutoff._runtime.notices import each_warning_once, needs_extra, warn, warn_of_unused

with needs_extra("sklearn", "scikit-learn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.metrics import accuracy_score
    from sklearn.utils import _safe_indexing, get_tags, indexable
    from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import (
        check_array,
        check_is_fitted,
        column_or_1d,
        has_fit_parameter,
    )

    from torch_cutoff._estimators import (
        FittedEstimator,
        RowScorer,
        Split,
        calibration_weight,
        count_each_once,
        fit_rule_to_repeats,
        is_weight,
        make_splits,
        params_for,
        routed_groups,
        routed_params,
    )

__all__ = ["CutoffClassifier"]

HELD_OUT = 0.3


def _estimator_has(method: str) -> Any:
    return available_if(lambda self: hasattr(getattr(self, "estimator_", self.estimator), method))


class CutoffClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Fit a classifier, and calibrate its band on scores of rows that it was not fitted on.

    Pass one target. Each means what it does to ``torch_cutoff.calibrate``.

    Args:
        estimator: A classifier with ``decision_function`` or ``predict_proba``.
        coverage: The least share of rows to decide.
        risk: The greatest share of decided rows that may be wrong.
        miss_rate: The greatest share of positives that may be decided negative.
        false_alarm_rate: The greatest share of negatives that may be decided positive.
        npv: The least share of negative answers that must be right.
        ppv: The least share of positive answers that must be right.
        costs: The cost of each kind of error, and of abstaining.
        error_rate: The greatest share of all rows that may be decided wrongly.
        gamma: The penalty of the paper's linear program.
        prevalence: The classes' shares where the rule will be used.
        confidence: The confidence level at which the target must hold on new rows.
        cv: A number of folds, a splitter, the share of rows to hold out, or ``"prefit"`` for a
            fitted estimator and new rows. By default five folds, or with ``confidence`` a share of
            0.3: a guarantee holds only for the estimator whose scores were calibrated.
        refit: Whether to fit the final estimator on all rows. By default, unless there is a
            ``confidence``.
        two_step: Keywords for ``torch_cutoff.refit``, which then makes each fit: a target such as
            ``dict(coverage=0.9)``, ``dict(drop="band")`` or ``dict(drop="suspects")``.
        pos_label: Of two classes, the positive one. By default the later in sorted order.
        rank_by: With more than two classes, the confidence score, as in ``calibrate``.
        random_state: It fixes which rows are held out.
        seed: With a ``confidence``, it draws any of the held-out rows that are set aside, as for
            ``certify``. Choose it at random, and only once, and the guarantee is exact.

    Attributes:
        estimator_: The fitted estimator.
        band_: The ``Band``, or with more than two classes the ``ClassRule``. After a ``fit`` with
            ``by``, a dict of those by subgroup, with None for one that abstains.
        certificate_: The ``Certificate`` of that rule. Its ``decide`` takes scores like those in
            ``decide(X).score``.
        classes_: The labels, sorted.

    Examples:
        >>> from sklearn.naive_bayes import GaussianNB
        >>> inputs, labels = np.arange(20.0)[:, None], [0] * 8 + [1, 0, 1, 0] + [1] * 8
        >>> model = CutoffClassifier(GaussianNB(), coverage=0.8).fit(inputs, labels)
        >>> model.accepts([[0.0], [9.5], [19.0]]).tolist()
        [True, False, True]
    """

    # Under metadata routing it asks for these by default, since calibration always uses them.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "groups": True, "by": True}
    __metadata_request__predict: ClassVar = {"by": True}
    __metadata_request__score: ClassVar = {"by": True}
    seed: int | None = None  # older pickles lack it
    _columns: np.ndarray | None = None
    band_: Any
    certificate_: Certificate
    classes_: np.ndarray
    estimator_: Any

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
        prevalence: Any = None,
        confidence: float | None = None,
        cv: Any = None,
        refit: bool | None = None,
        two_step: dict[str, Any] | None = None,
        pos_label: Any = None,
        rank_by: Any = "fitted",
        random_state: Any = None,
        seed: int | None = None,
    ) -> None:
        # scikit-learn reads its parameters from this signature, so the targets are spelled out.
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    @each_warning_once()
    def fit(self, X: Any, y: Any, groups: Any = None, *, by: Any = None, **params: Any) -> Self:
        """Fit the estimator, and calibrate its band.

        Args:
            X: The rows, as the estimator takes them.
            y: Their labels.
            groups: An identifier for each row. Each group stays on one side of every split. Under
                metadata routing, they also go to an estimator that asks for them.
            by: Each row's subgroup, such as its site. Each gets its own edges, and the target holds
                in all of them at once. The methods that decide then need ``by`` too.
            **params: They go to the estimator's ``fit``. A ``sample_weight``, or a pipeline's
                ``step__sample_weight``, also weighs the calibration.

        Returns:
            This classifier.
        """
        target = read_target({name: getattr(self, name) for name in NAMES}, seed=self.seed)
        if by is not None and has_fit_parameter(self.estimator, "by"):
            warn("by= goes to the estimator, whose fit takes it. No subgroups are certified.")
            params, by = params | {"by": by}, None
        require_one_population(target, by)
        if y is None:
            raise ValueError("CutoffClassifier requires y to be passed, but the target y is None.")
        require_same_order(**params | {"X": X, "y": y, "groups": groups, "by": by})
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        X, y, groups = indexable(X, y, groups)
        if by is not None:
            read_subgroups(by, [(len(y), len(y))])  # so that a bad column wastes no fit
        routed = routed_params(self, params) | routed_groups(self.estimator, groups)
        weight = calibration_weight(params if any(map(is_weight, params)) else routed, len(y))

        is_prefit = isinstance(self.cv, str) and self.cv == "prefit"
        if is_prefit or isinstance(self.estimator, FrozenEstimator):
            classes = self._check_fitted_estimator(y, groups, params)
            final, rows = FittedEstimator(self.estimator), np.arange(len(y))
            scores = self._scores(final, X, classes)
        else:
            classes = self._classes(np.unique(y))
            final, rows, scores = self._cross_fit(X, y, groups, classes, routed)
        if len(classes) == 2 and self.rank_by != "fitted":
            warn_of_unused("rank_by", "two classes have one score")

        labels = self._encoded(y[rows], classes)
        certificate = self._certify(scores, labels, rows, classes, target, weight, groups, by)
        band = certificate.subgroups or certificate.rule
        fitted: dict[str, Any] = {"certificate_": certificate, "band_": band}
        fitted |= {"classes_": classes, "estimator_": final.estimator, "_columns": final.columns}
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(final.estimator, name):
                fitted[name] = getattr(final.estimator, name)
        if final.columns is not None:
            fitted["n_features_in_"] = len(y)
        self.__dict__.update(fitted)  # in one step, so that an interruption mixes no two fits
        return self

    def decide(self, X: Any, *, by: Any = None) -> Decision | ClassDecision:
        """Decide each row.

        Args:
            X: The rows, as the estimator takes them.
            by: If ``fit`` had subgroups, each row's, or one name for all the rows.

        Returns:
            A ``ClassDecision``, whose labels index ``classes_``. With two classes it is a
            ``Decision``, whose labels say whether a row is positive, so give ``summarize`` the same
            ``pos_label``.
        """
        scores = self._scores(self._final(), X, self.classes_)
        if by is None and not isinstance(self.band_, dict):
            decision = self.band_.decide(scores)
        else:  # these scores are the estimator's own, and need no test of their scale
            require_same_order(X=X, by=by)
            rule, table = common_rule(self.certificate_), table_for(self.certificate_, by)
            dim = 1 if isinstance(rule, ClassRule) else None
            decision = decide_scores(rule, as_floats(scores, "scores"), dim, table, by)
        note_order(decision.accepted, X)
        return decision

    def predict(self, X: Any, *, by: Any = None) -> np.ndarray:
        """Guess every row, whether it is decided or not.

        Args:
            X: The rows, as the estimator takes them.
            by: If ``fit`` had subgroups, each row's, or one name for all the rows.

        Returns:
            The guesses, in your own labels.
        """
        guess = self.decide(X, by=by).label.numpy().astype(int)
        return self.classes_[1 - guess if self._is_flipped(self.classes_) else guess]

    def accepts(self, X: Any, *, by: Any = None) -> np.ndarray:
        """Tell which rows are decided.

        Args:
            X: The rows, as the estimator takes them.
            by: If ``fit`` had subgroups, each row's, or one name for all the rows.

        Returns:
            A bool for each row.
        """
        return self.decide(X, by=by).accepted.numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, by: Any = None) -> float:
        """Find the accuracy of ``predict`` on all the rows, whether they are decided or not.

        Args:
            X: The rows, as the estimator takes them.
            y: Their labels.
            sample_weight: How many rows each row counts for.
            by: If ``fit`` had subgroups, each row's, or one name for all the rows.

        Returns:
            The share of right guesses.
        """
        return accuracy_score(y, self.predict(X, by=by), sample_weight=sample_weight)

    @_estimator_has("predict_proba")
    def predict_proba(self, X: Any) -> np.ndarray:
        """Call the estimator's own, which knows nothing of the band.

        Args:
            X: The rows, as the estimator takes them.

        Returns:
            The probabilities, in the order of ``classes_``.
        """
        final = self._final()
        return self._in_sorted_order(final.estimator.predict_proba(final.inputs(X)))

    @_estimator_has("decision_function")
    def decision_function(self, X: Any) -> np.ndarray:
        """Call the estimator's own, which knows nothing of the band.

        Args:
            X: The rows, as the estimator takes them.

        Returns:
            The scores, in the order of ``classes_``.
        """
        final = self._final()
        return self._in_sorted_order(final.estimator.decision_function(final.inputs(X)))

    def get_metadata_routing(self) -> MetadataRouter:
        """Ask for what calibration uses, and for what the estimator's ``fit`` asks for."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        mapping = MethodMapping().add(caller="fit", callee="fit")
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def _certify(
        self,
        scores: np.ndarray,
        labels: np.ndarray,
        rows: np.ndarray,
        classes: np.ndarray,
        target: Target,
        weight: np.ndarray | None,
        groups: Any,
        by: Any,
    ) -> Certificate:
        """From the scores and encoded labels of the held-out ``rows``, which may repeat."""
        groups = None if groups is None or self.confidence is None else as_names(groups)[rows]
        weight, by = count_each_once(rows, weight), None if by is None else as_names(by)[rows]
        values, names = as_floats(scores, "scores"), tuple(map(plain_name, classes.tolist()))
        if len(classes) > 2 and self.rank_by == "fitted" and len(np.unique(rows)) < len(rows):
            calibrated = fit_rule_to_repeats(values, labels, rows, target, weight, names, by)
        else:
            options = Options(is_for_certificate=True)
            if len(classes) > 2:
                options = options._replace(kind="classes", rank_by=self.rank_by, names=names)
            calibrated = calibrate_arrays(options, values, labels, target, weight, groups, by=by)
        names = names[::-1] if self._is_flipped(classes) else names
        has_classes = len(classes) > 2
        survey = take_survey(values.reshape(len(values), -1), has_classes)
        form = with_scale(Form(classes=names), None, survey, has_classes)
        # With many classes the rule took them as they are, whatever they look like.
        form = form._replace(scale="logits") if has_classes else form
        return certificate_of(calibrated, form, groups)

    def _final(self) -> FittedEstimator:
        check_is_fitted(self, "band_")
        return FittedEstimator(self.estimator_, self._columns, getattr(self, "n_features_in_", 0))

    def _in_sorted_order(self, scores: np.ndarray) -> np.ndarray:
        order = np.argsort(getattr(self.estimator_, "classes_", self.classes_))
        if (order[:-1] < order[1:]).all():
            return scores
        return -scores if scores.ndim == 1 else scores[:, order]

    def _check_fitted_estimator(
        self, y: np.ndarray, groups: Any, params: dict[str, Any]
    ) -> np.ndarray:
        """Its classes, sorted."""
        check_is_fitted(self.estimator)
        if self.two_step is not None or self.refit:
            raise ValueError("A fitted estimator cannot be refitted: leave out two_step and refit.")
        for name, value in params.items():
            if value is not None and not is_weight(name):
                warn_of_unused(name, "the estimator is already fitted")
        if not (self.cv is None or isinstance(self.cv, str)):
            warn_of_unused("cv", "the estimator is frozen, so every row calibrates")
        if groups is not None and self.confidence is None:
            warn_of_unused("groups", "there is no split, and no confidence")
        classes = self._classes(np.sort(self.estimator.classes_))
        if unknown := set(y.tolist()) - set(classes.tolist()):
            raise ValueError(f"y holds labels that the estimator was not fitted on: {unknown}.")
        return classes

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

    def _scores(self, fitted: FittedEstimator, X: Any, classes: np.ndarray) -> np.ndarray:
        scorer = EstimatorScorer(fitted.estimator, classes)
        scores = np.asarray(scorer(fitted.inputs(X)), np.float64)
        return -scores if self._is_flipped(classes) else scores

    def _refits(self) -> bool:
        return self.confidence is None if self.refit is None else self.refit

    def _splits(self, X: Any, y: np.ndarray, groups: Any) -> list[Split]:
        cv = self.cv if self.cv is not None else (5 if self._refits() else HELD_OUT)
        splits = make_splits(cv, X, y, groups, self.random_state)
        repeats_rows = len(np.unique(splits[0].test)) < len(splits[0].test)
        if self.confidence is not None and (self._refits() or len(splits) > 1 or repeats_rows):
            raise ValueError(
                "A confidence holds only for the estimator whose scores were calibrated, on rows "
                'that count once, so it needs one split and no refit. Pass cv=0.3 or cv="prefit", '
                "and leave out refit."
            )
        if len(splits) > 1 and not self._refits():
            raise ValueError(
                "With several folds, the final estimator must be refitted: leave out refit."
            )
        return splits

    def _cross_fit(
        self, X: Any, y: np.ndarray, groups: Any, classes: np.ndarray, params: dict[str, Any]
    ) -> tuple[FittedEstimator, np.ndarray, np.ndarray]:
        """The final estimator, the rows that were held out, and their scores."""
        is_kernel = get_tags(self.estimator).input_tags.pairwise

        def fit(rows: np.ndarray) -> FittedEstimator:
            fitted = FittedEstimator(clone(self.estimator), rows if is_kernel else None, len(y))
            inputs = fitted.inputs(_safe_indexing(X, rows))
            fitted.estimator.fit(inputs, y[rows], **params_for(rows, params, len(y)))
            return fitted

        def score(fitted: FittedEstimator, rows: np.ndarray) -> np.ndarray:
            return self._scores(fitted, _safe_indexing(X, rows), classes)

        def logits(fitted: FittedEstimator, rows: np.ndarray) -> np.ndarray:
            order = classes[::-1] if self._is_flipped(classes) else classes
            scorer = EstimatorScorer(fitted.estimator, order)
            scores = scorer(fitted.inputs(_safe_indexing(X, rows)))
            if scorer.scale == "logits":
                return scores
            return logit(scores.astype(np.float64).clip(LEAST_CHANCE, 1 - LEAST_CHANCE))

        def fit_in_steps(rows: np.ndarray) -> FittedEstimator:
            if self.two_step is None:
                return fit(rows)
            options = {"progress": False, **self.two_step}
            has_target = any(options.get(name) is not None for name in NAMES)
            if groups is not None and (options.get("folds") is not None or not has_target):
                options["groups"] = as_names(groups)[rows]
            if not has_target:
                options.setdefault("scale", "logits")
            scorer = score if has_target else logits
            labels = self._encoded(y[rows], classes)
            result = refit(lambda kept, _: RowScorer(fit(kept), scorer), rows, labels, **options)
            return result.scorer.fitted

        splits = self._splits(X, y, groups)
        models = [fit_in_steps(split.train) for split in splits]
        scores = [score(model, split.test) for model, split in zip(models, splits, strict=True)]
        final = fit_in_steps(np.arange(len(y))) if self._refits() else models[0]
        return final, np.concatenate([split.test for split in splits]), np.concatenate(scores)
