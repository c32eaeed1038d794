"""A scikit-learn estimator as a training function, and a fitted one as a scorer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.scales import NOISE, Scale
from torch_cutoff._input.scorer import accepts

LEAST_CHANCE = 1e-12


def is_estimator(fit: Any) -> bool:
    return hasattr(fit, "fit") and hasattr(fit, "get_params")


def takes_kernel(fit: Any) -> bool:
    """Whether it is an estimator whose inputs have a column for each row that it is fitted on."""
    return hasattr(fit, "__sklearn_tags__") and fit.__sklearn_tags__().input_tags.pairwise


def as_fit(fit: Any, has_weight: bool) -> Callable[..., Any]:
    """A training function, from one or from a scikit-learn estimator, which is left unfitted."""
    if is_estimator(fit):
        from sklearn.base import clone  # present, since the caller holds an estimator

        if not has_weight:
            return lambda inputs, labels: clone(fit).fit(inputs, labels)
        name = _weight_keyword(fit)
        return lambda inputs, labels, w: clone(fit).fit(inputs, labels, **{name: as_names(w)})
    if isinstance(fit, nn.Module) or not callable(fit):
        raise TypeError(
            f"fit must be a function fit(inputs, labels) that returns a scorer, or a scikit-learn "
            f"estimator, got {type(fit).__name__}."
        )
    if has_weight and not accepts(fit, "inputs", "labels", "weight"):
        raise TypeError(
            "With weight=, fit must take a third argument: fit(inputs, labels, weight)."
        )
    return fit


def _weight_keyword(estimator: Any) -> str:
    """Without metadata routing, a pipeline passes weights only to the step that they name."""
    from sklearn import get_config

    if not get_config()["enable_metadata_routing"]:
        if hasattr(estimator, "steps"):
            name, last = estimator.steps[-1]
            return f"{name}__{_weight_keyword(last)}"
        if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
            return _weight_keyword(estimator.estimator)
    if not accepts(estimator.fit, "inputs", "labels", sample_weight=None):
        raise TypeError(
            f"weight= goes to the estimator as sample_weight, which {type(estimator).__name__} "
            "does not take. Choose another, or leave out weight."
        )
    return "sample_weight"


class KernelColumns(NamedTuple):
    """Of a precomputed kernel with ``width`` columns, those of the rows that were fitted on."""

    fitted: np.ndarray
    width: int

    def of(self, inputs: Any) -> Any:
        from sklearn.utils import check_array  # present, since only estimators take kernels

        kernel = check_array(inputs, accept_sparse=["csr", "csc"])
        if kernel.shape[1] != self.width:
            raise ValueError(
                f"A precomputed kernel needs {self.width} columns, one for each row that was "
                f"given to fit, got {kernel.shape[1]}."
            )
        return kernel[:, self.fitted]


class EstimatorScorer:
    """A fitted estimator as a function: its ``decision_function``, else P(positive).

    With more than two ``classes``, its log-probabilities if it has them, with minus infinity for a
    class that it never saw. Of two ``classes``, the second is positive.
    """

    classes: np.ndarray | None = None
    columns: KernelColumns | None = None

    def __init__(
        self,
        estimator: Any,
        classes: np.ndarray | None = None,
        columns: KernelColumns | None = None,
    ) -> None:
        self.estimator, self.classes, self.columns = estimator, classes, columns

    def __call__(self, inputs: Any) -> np.ndarray:
        if self.columns is not None:
            inputs = self.columns.of(inputs)
        if self.classes is None or len(self.classes) == 2:
            return self._scores(inputs)
        found, order = self._logits(inputs), self.classes.argsort()
        logits = np.full((len(found), len(self.classes)), -np.inf)
        logits[:, order[self.classes.searchsorted(self.estimator.classes_, sorter=order)]] = found
        return logits

    @property
    def scale(self) -> Scale:
        has_one_score = self.classes is None or len(self.classes) == 2
        gives_chances = has_one_score and not hasattr(self.estimator, "decision_function")
        return "probabilities" if gives_chances else "logits"

    def _scores(self, inputs: Any) -> np.ndarray:
        fitted_order = getattr(self.estimator, "classes_", None)
        is_reversed = _descends(fitted_order) != _descends(self.classes)
        if hasattr(self.estimator, "decision_function"):
            scores = self.estimator.decision_function(inputs)
            return -scores if is_reversed else scores
        return self.estimator.predict_proba(inputs)[:, 0 if is_reversed else 1]

    def _logits(self, inputs: Any) -> np.ndarray:
        """A column for each of the estimator's own classes."""
        if hasattr(self.estimator, "predict_proba"):
            chances = np.asarray(self.estimator.predict_proba(inputs))
            if (chances < -NOISE).any():
                raise ValueError(
                    f"The estimator's predict_proba gives {np.nanmin(chances):.3g}, as if it gave "
                    "logits or log-probabilities. Make it give probabilities: for a skorch "
                    "net, pass predict_nonlinearity=torch.nn.Softmax(-1)."
                )
            # A forest's chance of 0 is an estimate, and must not swamp the other logits.
            return np.log(np.maximum(chances, LEAST_CHANCE))
        found = self.estimator.decision_function(inputs)
        if found.ndim == 1:
            return np.c_[np.zeros(len(found)), found]
        if _scores_pairs(self.estimator) or found.shape[1] != len(self.estimator.classes_):
            raise ValueError(
                "The estimator's decision_function must have a column for each class, not for "
                'each pair of classes. Build it with decision_function_shape="ovr".'
            )
        return found


def _descends(classes: Any) -> bool:
    return classes is not None and len(classes) == 2 and bool(classes[0] > classes[1])


def _scores_pairs(estimator: Any) -> bool:
    """With three classes there are three pairs, so the shape of the scores cannot tell."""
    if hasattr(estimator, "steps"):
        return _scores_pairs(estimator.steps[-1][1])
    for name in ("best_estimator_", "final_estimator_", "estimator_"):
        if hasattr(estimator, name):
            return _scores_pairs(getattr(estimator, name))
    return getattr(estimator, "decision_function_shape", None) == "ovo"


def as_scorer(
    fitted: Any, classes: np.ndarray, columns: KernelColumns | None
) -> Callable[[Any], Any]:
    """``classes`` are those that ``fitted`` knows, in the order that its scores should take."""
    if hasattr(fitted, "decision_function") or hasattr(fitted, "predict_proba"):
        return EstimatorScorer(fitted, classes, columns)
    if not callable(fitted):
        raise TypeError(
            "fit must return a callable that maps inputs to scores, or an estimator with "
            f"decision_function or predict_proba, got {type(fitted).__name__}."
        )
    return fitted
