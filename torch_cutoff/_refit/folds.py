"""Folds for cross-fitting."""

from typing import Any

import numpy as np

from torch_cutoff._input.arrays import read_count
from torch_cutoff._input.groups import read_groups


def assign_folds(labels: np.ndarray, folds: int, groups: Any, seed: int) -> np.ndarray:
    """Each row's fold. Groups stay whole, and are dealt in order of their share of positives."""
    folds = read_count(folds, "folds", least=2)
    group = read_groups(groups, len(labels))
    share = np.bincount(group, labels) / np.bincount(group)
    if folds > len(share):
        raise ValueError(f"folds must be at most the {len(share)} rows or groups, got {folds}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(share)), share))
    return (order.argsort() % folds)[group]
