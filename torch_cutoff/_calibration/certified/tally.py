"""Count what a ladder's bands make of the rows that test them."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from torch_cutoff._calibration.certified.evidence import Bets, Counts, Evidence
from torch_cutoff._calibration.sample import Sample, chunks, count_decisions

AT_ONCE = 1 << 19


def tally(rows: Sample, lower: np.ndarray, upper: np.ndarray) -> Evidence:
    """For nested bands, from the widest inwards."""
    if rows.groups is not None:
        return _bets_on_groups(rows, rows.groups, lower, upper)
    if rows.classes is not None:
        return _bets_on_rows(rows, rows.classes, lower, upper)
    decided, errors = count_decisions(*rows.sorted_classes, lower, upper)
    return Counts(errors, decided)


def _bets_on_rows(rows: Sample, classes: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Bets:
    """The rows of one class that are decided rightly are all alike, and so are the wrong ones."""
    weight = rows.class_weight
    assert weight is not None
    cells, counts = _count_cells(classes, rows, lower, upper)
    label, band, is_wrong = _read_cells(cells, len(lower))
    kinds = label + len(weight) * is_wrong
    arrivals = sparse.csr_array((counts, (kinds, band)), (2 * len(weight), len(lower)))
    wrong = weight.clip(max=1)  # a heavier class is never wrong
    return Bets(np.r_[0 * weight, wrong], np.r_[weight, wrong], arrivals)


def _bets_on_groups(rows: Sample, groups: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Bets:
    """A group changes its kind at each band that decides more of its rows."""
    assert rows.group_share is not None
    row_weight = rows.group_share
    if rows.class_weight is not None and len(groups):
        classes = rows.unit_classes()
        row_weight = row_weight[: len(classes)] * rows.class_weight[classes]

    cells, counts = _count_cells(groups, rows, lower, upper)
    blocks = _blocks_of_whole_owners(cells, len(lower))
    parts = [_steps_as_bets(cells[each], counts[each], row_weight, len(lower)) for each in blocks]
    errors, decided, arrivals = zip(*parts, strict=True)
    return Bets(np.concatenate(errors), np.concatenate(decided), sparse.vstack(arrivals, "csr"))


def _steps_as_bets(
    cells: np.ndarray, counts: np.ndarray, row_weight: np.ndarray, bands: int
) -> Bets:
    """Each cell is a step, at which its group leaves one kind for another."""
    group, band, is_wrong = _read_cells(cells, bands)
    is_first = np.diff(group, prepend=-1) > 0
    first_step = np.flatnonzero(is_first)[is_first.cumsum() - 1]

    def weight_so_far(added: np.ndarray) -> np.ndarray:
        totals = added.cumsum()
        return row_weight[group] * (totals - (totals - added)[first_step])

    errors, decided = weight_so_far(counts * is_wrong), weight_so_far(counts)
    some_errors, error_kind = np.unique(errors, return_inverse=True)
    some_decided, decided_kind = np.unique(decided, return_inverse=True)
    pairs, kind = np.unique(error_kind * len(some_decided) + decided_kind, return_inverse=True)
    later, shape = np.flatnonzero(~is_first), (len(pairs), bands)
    enters = sparse.csr_array((np.ones(len(kind)), (kind, band)), shape)
    leaves = sparse.csr_array((np.ones(len(later)), (kind[later - 1], band[later])), shape)
    error_kind, decided_kind = np.divmod(pairs, max(len(some_decided), 1))
    return Bets(some_errors[error_kind], some_decided[decided_kind], enters - leaves)


def _count_cells(
    owners: np.ndarray, rows: Sample, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells of the decided rows, ascending, and the rows in each. A cell may come repeatedly.

    A row's cell is one number for its owner, the first band that decides it, and whether wrongly.
    """
    found = [(np.empty(0, np.int64), np.empty(0, np.int64))]
    for chunk in chunks(len(owners), AT_ONCE):
        first_below = lower.searchsorted(rows.scores[chunk], "right")
        first_above = (-upper).searchsorted(-rows.scores[chunk], "right")
        band = np.minimum(first_below, first_above)
        is_wrong = (first_above <= first_below) != rows.labels[chunk]
        cells = (owners[chunk].astype(np.int64) * len(lower) + band) * 2 + is_wrong
        found.append(np.unique(cells[band < len(lower)], return_counts=True))
    cells, counts = map(np.concatenate, zip(*found, strict=True))
    order = cells.argsort(kind="stable")
    return cells[order], counts[order]


def _read_cells(cells: np.ndarray, bands: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rest, is_wrong = np.divmod(cells, 2)
    owner, band = np.divmod(rest, bands)
    return owner, band, is_wrong


def _blocks_of_whole_owners(cells: np.ndarray, bands: int) -> Iterator[slice]:
    """At least one, though it may be empty."""
    first_owners = _read_cells(cells[AT_ONCE::AT_ONCE], bands)[0]
    ends = [0, *cells.searchsorted(first_owners * bands * 2), len(cells)]
    return map(slice, ends, ends[1:])
