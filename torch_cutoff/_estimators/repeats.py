"""Rows that several splits have scored, as ``RepeatedKFold``'s do, still count once."""

from typing import Any

import numpy as np

from torch_cutoff._calibration.calibrate import calibrate
from torch_cutoff._decisions.rule import ClassRule


def count_each_once(rows: np.ndarray, weight: np.ndarray | None) -> np.ndarray | None:
    """The weights of the scored ``rows``. One that several splits scored shares its weight."""
    times = np.bincount(rows)[rows]
    if weight is None:
        return None if times.max() == 1 else 1 / times
    return weight[rows] if times.max() == 1 else weight[rows] / times


def fit_rule_to_repeats(
    logits: np.ndarray, labels: np.ndarray, rows: np.ndarray, options: dict[str, Any]
) -> ClassRule:
    """The confidence is fitted to one score of each row, since repeats would pass for evidence."""
    first = np.unique(rows, return_index=True)[1]
    ranking = calibrate(logits[first], labels[first], coverage=1)
    assert isinstance(ranking, ClassRule)
    rule = calibrate(logits, labels, rank_by=lambda z: ranking.rank(z)[0], **options)
    return ClassRule(rule.edge, ranking.weights)
