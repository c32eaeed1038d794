"""What test rows make of the bands that a pilot laid out."""

import numpy as np

from torch_cutoff._calibration.certified.evidence import Bets, Counts, Evidence
from torch_cutoff._calibration.certified.pilot import Path
from torch_cutoff._calibration.sample import Sample, chunks, count_decisions, group_sizes


def tally(rows: Sample, path: Path) -> Evidence:
    if rows.groups is not None:
        return _bets_on_groups(rows, rows.groups, path)
    if rows.classes is not None:
        return _bets_on_rows(rows, rows.classes, path)
    decided, errors = count_decisions(*rows.sorted_classes, path.lower, path.upper)
    return Counts(errors, decided)


def _bets_on_groups(rows: Sample, groups: np.ndarray, path: Path) -> Bets:
    assert rows.group_share is not None
    errors, decided, present = _count_by(groups, rows, path)
    row_weight = rows.group_share[present, None]
    if rows.class_weight is not None:
        row_weight = row_weight * rows.class_weight[rows.unit_classes()[present], None]
    return Bets(row_weight * errors, row_weight * decided, np.ones_like(row_weight))


def _bets_on_rows(rows: Sample, classes: np.ndarray, path: Path) -> Bets:
    """The rows of one class that are decided rightly are all alike, and so are the wrong ones."""
    assert rows.class_weight is not None
    errors, decided, present = _count_by(classes, rows, path)
    right = rows.class_weight[present, None]
    wrong = right.clip(max=1)  # a heavier class is never wrong
    return Bets(np.r_[0 * right, wrong], np.r_[right, wrong], np.r_[decided - errors, errors])


def _count_by(
    owners: np.ndarray, rows: Sample, path: Path
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The errors and decisions, ``(owners, bands)``, of the owners that have rows; and which do."""
    is_present, width = group_sizes(owners) > 0, len(path.lower) + 1
    place = is_present.cumsum() - 1
    # The rows that each band is the first to decide. The last column is none's.
    errors, decided = np.zeros((2, np.count_nonzero(is_present) * width), np.int64)
    for chunk in chunks(len(rows.scores)):
        first_below = path.lower.searchsorted(rows.scores[chunk], "right")
        first_above = (-path.upper).searchsorted(-rows.scores[chunk], "right")
        says_positive = first_above <= first_below
        cell = place[owners[chunk]] * width + np.minimum(first_below, first_above)
        np.add.at(decided, cell, 1)
        np.add.at(errors, cell[says_positive != rows.labels[chunk]], 1)

    def by_band(firsts: np.ndarray) -> np.ndarray:
        return firsts.reshape(-1, width).cumsum(1)[:, :-1]

    return by_band(errors), by_band(decided), np.flatnonzero(is_present)
