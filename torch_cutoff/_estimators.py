"""The parts of ``CutoffClassifier``: its splits, the keywords of its ``fit``, and repeated rows.

A row that several splits have scored, as ``RepeatedKFold``'s do, still counts once. This file needs
scikit-learn.
"""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config, model_selection
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import get_routing_for_object, process_routing
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import Calibrated
from torch_cutoff._calibration.calibrate import calibrate
from torch_cutoff._calibration.calibrators import Options, calibrate_arrays
from torch_cutoff._input.columns import Names
from torch_cutoff._input.groups import read_groups
from torch_cutoff._input.targets import Target
from torch_cutoff._refit.adapters import KernelColumns
from torch_cutoff._rules.class_rule import ClassRule


class FittedEstimator(NamedTuple):
    """An estimator, and for a precomputed kernel, which of all the rows it was fitted on."""

    estimator: Any
    columns: np.ndarray | None = None
    width: int = 0

    def inputs(self, X: Any) -> Any:
        if self.columns is None:
            return X
        return KernelColumns(self.columns, self.width).of(X)


class RowScorer(NamedTuple):
    """What ``refit`` gets of one fit: a function from row numbers to their scores."""

    fitted: FittedEstimator
    score: Callable[[FittedEstimator, np.ndarray], np.ndarray]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.score(self.fitted, rows)


class Split(NamedTuple):
    train: np.ndarray
    test: np.ndarray


def make_splits(cv: Any, X: Any, y: np.ndarray, groups: Any, random_state: Any) -> list[Split]:
    """No row, and no group, lies on both sides of one."""
    if isinstance(cv, float) and groups is None:
        cv = model_selection.StratifiedShuffleSplit(1, test_size=cv, random_state=random_state)
    elif isinstance(cv, float):
        cv = model_selection.GroupShuffleSplit(1, test_size=cv, random_state=random_state)
    elif isinstance(cv, numbers.Integral) and groups is not None:
        cv = model_selection.StratifiedGroupKFold(cv)
    rows, group = np.arange(len(y)), read_groups(groups, len(y))
    splitter = model_selection.check_cv(cv, y, classifier=True)
    splits = [Split(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]
    for train, test in splits:
        if np.intersect1d(train, test).size:
            raise ValueError("cv must not test on rows that it trains on.")
        if shared := np.intersect1d(group[train], group[test]).size:
            raise ValueError(
                f"cv puts {shared} groups on both sides of a split, so the band would be "
                "calibrated on groups that the estimator has seen. Leave cv out, or pass a number "
                "or a splitter of groups, such as GroupShuffleSplit(1)."
            )
        if len(np.unique(y[train])) < 2:
            raise ValueError(
                "cv leaves one class to train on in some split. Pass a stratified splitter, such "
                "as StratifiedKFold, and at least two rows or groups of each class."
            )
    return splits


def is_weight(name: str) -> bool:
    """A pipeline's steps take theirs as ``step__sample_weight``."""
    return name.rpartition("__")[2] == "sample_weight"


def calibration_weight(params: dict[str, Any], size: int) -> np.ndarray | None:
    given = {name: np.asarray(w) for name, w in params.items() if is_weight(name) and w is not None}
    if not given:
        return None
    weight, *others = given.values()
    if any(not np.array_equal(weight, other) for other in others):
        raise ValueError(
            f"{' and '.join(given)} differ, so it is not clear which should weigh the calibration "
            "rows. Give every step the same weights."
        )
    if weight.shape != (size,):
        raise ValueError(f"sample_weight must weigh each of {size} rows, got shape {weight.shape}.")
    return weight


def routed_params(router: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Under metadata routing, those that the estimator asks for. One that has not said gets all."""
    if not get_config()["enable_metadata_routing"]:
        return params
    try:
        return dict(process_routing(router, "fit", **params).estimator.fit)
    except (UnsetMetadataPassedError, TypeError):
        return params


def routed_groups(estimator: Any, groups: Any) -> dict[str, Any]:
    """Under metadata routing, the groups for an estimator that asks, as a search's splitter may."""
    is_routed = groups is not None and get_config()["enable_metadata_routing"]
    is_wanted = is_routed and get_routing_for_object(estimator).consumes("fit", ["groups"])
    return {"groups": groups} if is_wanted else {}


def params_for(rows: np.ndarray, params: dict[str, Any], size: int) -> dict[str, Any]:
    """Cut those with a value for each of ``size`` rows. Others, like ``eval_set``, stay whole."""

    def has_rows(value: Any) -> bool:
        if isinstance(value, list | tuple | range):
            return len(value) == size
        return tuple(getattr(value, "shape", ()))[:1] == (size,)

    return {
        name: _safe_indexing(value, rows) if has_rows(value) else value
        for name, value in params.items()
    }


def count_each_once(rows: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
    """The weights of the scored ``rows``. One that several splits scored shares its weight."""
    times = np.bincount(rows)[rows]
    if weight is None:
        return None if times.max() == 1 else 1 / times
    return weight[rows] if times.max() == 1 else weight[rows] / times


def fit_rule_to_repeats(
    logits: Tensor,
    labels: np.ndarray,
    rows: np.ndarray,
    target: Target,
    weight: np.ndarray | None,
    names: Names,
    by: Any,
) -> Calibrated:
    """The confidence is fitted to one score of each row, since repeats would pass for evidence."""
    first = np.unique(rows, return_index=True)[1]
    ranking = calibrate(logits[first], labels[first], coverage=1)
    assert isinstance(ranking, ClassRule)
    options = Options("classes", lambda z: ranking.rank(z)[0], names=names, is_for_certificate=True)
    calibrated = calibrate_arrays(options, logits, labels, target, weight, by=by)
    return calibrated._replace(rule=ranking._replace(edge=calibrated.rule[0]))
