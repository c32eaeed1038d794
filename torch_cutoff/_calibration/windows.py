"""The paper's 0-1 problem, solved exactly by sliding a window over the distinct scores.

Cut ``a`` lies just before the a-th distinct score. The window ``(a, b)`` calls the scores before
cut ``a`` negative, those from cut ``b`` on positive, and abstains on the rest.
"""

import numpy as np

from torch_cutoff._input.sample import Sample, outside, rounded

ROUNDING = 1e-12  # so that 80% of ten rows is eight


class Cuts:
    """The weight of rows, misses and false alarms that each cut leaves."""

    def __init__(self, sample: Sample) -> None:
        order = sample.scores.argsort()
        scores, labels = sample.scores[order], sample.labels[order]
        weight = np.ones(len(order)) if sample.weight is None else sample.weight[order]
        starts = np.flatnonzero(np.r_[True, scores[1:] != scores[:-1], True])
        self.values = scores[starts[:-1]]
        self.rows = np.r_[0, weight.cumsum()][starts]
        self.misses = np.r_[0, (weight * labels).cumsum()][starts]
        self.alarms = np.r_[(weight * ~labels)[::-1].cumsum()[::-1], 0][starts]
        self.total = self.rows[-1]
        self.slack = ROUNDING * self.total

        # An empty window needs a number between two scores, and adjacent floats have none.
        below, above = outside(self.values, sample.dtype)
        middles = self.values[:-1] / 2 + self.values[1:] / 2
        self.points = rounded(np.r_[below, middles, above], sample.dtype)
        fits = (np.r_[-np.inf, self.values] < self.points) & (
            self.points < np.r_[self.values, np.inf]
        )
        self.starts = np.arange(len(starts))
        self.first_end = self.starts + ~fits

    def edges(self, start: int, end: int) -> tuple[float, float]:
        if start == end:
            return self.points[start], self.points[start]
        return self.values[start], self.values[end - 1]


def least_error_band(sample: Sample, coverage: float) -> tuple[float, float]:
    """The fewest errors at this coverage or more; among equals, the most coverage."""
    cuts = Cuts(sample)
    reach = cuts.rows + (1 - coverage) * cuts.total + cuts.slack
    widest = cuts.rows.searchsorted(reach, "right") - 1
    errors = np.where(widest >= cuts.first_end, cuts.misses + cuts.alarms[widest], np.inf)
    start = np.flatnonzero(errors <= errors.min() + cuts.slack)
    # Give back the positives at the top of each window: deciding them costs nothing.
    end = np.maximum(
        (-cuts.alarms).searchsorted(-cuts.alarms[widest[start]]), cuts.first_end[start]
    )
    best = (cuts.rows[end] - cuts.rows[start]).argmin()
    return cuts.edges(start[best], end[best])


def most_coverage_band(sample: Sample, risk: float) -> tuple[float, float]:
    """The most coverage at this selective risk or less; among equals, the fewest errors."""
    cuts = Cuts(sample)
    # errors <= risk * decided splits into a term for each end of the window.
    spare = risk * cuts.rows - cuts.misses + cuts.slack
    excess = cuts.alarms - risk * (cuts.total - cuts.rows)
    end = _first_at_most(excess, cuts.first_end, spare)
    start = np.flatnonzero(end < len(excess))
    end = end[start]
    decided = cuts.rows[start] + (cuts.total - cuts.rows[end])
    if not decided.max() > 0:
        raise ValueError(
            f"risk={risk} cannot be reached: every band that decides a row is wrong more often. "
            f"The least reachable risk is {_least_risk(cuts):.4g}. Raise risk above that."
        )
    errors = cuts.misses[start] + cuts.alarms[end]
    best = np.where(decided >= decided.max() - cuts.slack, errors, np.inf).argmin()
    return cuts.edges(start[best], end[best])


def _least_risk(cuts: Cuts) -> float:
    """A band's risk is a mean of its two sides', so a one-sided band has the least."""
    below = cuts.misses[1:] / cuts.rows[1:]
    above = cuts.alarms[:-1] / (cuts.total - cuts.rows[:-1])
    return min(below.min(), above.min())


def _first_at_most(values: np.ndarray, starts: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each start and limit, the first place from there with ``values <= limit``, or the end.

    All queries walk one tree of range minima together: O(n log n) time and O(n) memory.
    """
    height = len(values).bit_length()
    size = 1 << height
    tree = np.full(2 * size, -np.inf)  # the padding ends every search
    tree[size : size + len(values)] = values
    for level in reversed(range(height)):
        children = tree[2 << level : 4 << level]
        tree[1 << level : 2 << level] = np.minimum(children[::2], children[1::2])

    node = starts + size
    climbing = np.arange(len(node))
    while len(climbing := climbing[tree[node[climbing]] > limits[climbing]]):
        after = node[climbing] + 1
        node[climbing] = after // (after & -after)  # the largest range that starts there
    descending = np.arange(len(node))
    while len(descending := descending[node[descending] < size]):
        left = 2 * node[descending]
        node[descending] = left + (tree[left] > limits[descending])
    return node - size
