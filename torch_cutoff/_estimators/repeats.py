"""Rows that several splits have scored, as ``RepeatedKFold``'s do, still count once."""

import numpy as np
from torch import Tensor

from torch_cutoff._calibration.calibrate import calibrate
from torch_cutoff._calibration.calibrators import ClassCalibrator, Found, Options, calibrate_arrays
from torch_cutoff._input.columns import Names
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.class_rule import ClassRule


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
) -> Found:
    """The confidence is fitted to one score of each row, since repeats would pass for evidence."""
    first = np.unique(rows, return_index=True)[1]
    ranking = calibrate(logits[first], labels[first], coverage=1)
    assert isinstance(ranking, ClassRule)
    calibrator = ClassCalibrator(Options(lambda z: ranking.rank(z)[0], names=names))
    found = calibrate_arrays(calibrator, logits, labels, target, weight)
    return found._replace(band=ranking._replace(edge=found.band[0]))
