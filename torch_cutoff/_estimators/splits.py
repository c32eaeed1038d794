"""Split rows into those that fit an estimator and those that calibrate its band."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from sklearn import model_selection

from torch_cutoff._input.groups import read_groups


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
