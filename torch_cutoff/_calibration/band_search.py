"""Each two-class target, met exactly on the rows at hand by sliding a window over their scores.

Cut ``a`` lies just before the a-th distinct score. The window ``(a, b)`` calls the scores before
cut ``a`` negative, those from cut ``b`` on positive, and abstains on the rest.
"""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from torch_cutoff._calibration.sample import Sample, chunks, outside, rounded
from torch_cutoff._input.targets import Target, UnreachableError

ROUNDING = 1e-12  # so that 80% of ten rows is eight

Windows = tuple[np.ndarray, np.ndarray]  # starts and ends
Cost = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Cuts:
    """The weight of rows, misses and false alarms that each cut leaves."""

    rows: np.ndarray

    def __init__(self, sample: Sample) -> None:
        scores, labels, weight = sample.in_order()
        cuts = np.flatnonzero(np.r_[True, scores[1:] != scores[:-1], True])
        self.values, self.dtype = scores.take(cuts[:-1]), sample.dtype
        if weight is None:
            count = np.int32 if len(scores) < 2**30 else np.int64
            self.rows, positives = cuts.astype(count), np.r_[False, labels].astype(count)
            self.misses = positives.cumsum(dtype=count, out=positives).take(cuts)
            self.alarms = self.misses - self.rows
            self.alarms -= self.alarms[-1]
        else:
            self.rows = np.r_[0, weight.cumsum()][cuts]
            self.misses = np.r_[0, (weight * labels).cumsum()][cuts]
            self.alarms = np.r_[(weight * ~labels)[::-1].cumsum()[::-1], 0][cuts]
        self.total = self.rows[-1]
        self.slack = ROUNDING * self.total if weight is not None else 0

    def chunks(self) -> list[slice]:
        return chunks(len(self.rows))

    def promising(
        self, windows: Callable[[slice], Windows], cost: Cost, bound: Callable[[slice], float]
    ) -> list[Windows]:
        """Each chunk's windows, but for chunks whose ``bound`` on the cost cannot win."""
        slices, found, least = self.chunks(), {}, np.inf
        for limit, place in sorted((bound(chunk), place) for place, chunk in enumerate(slices)):
            if limit > least + self.slack:
                break
            start, end = windows(slices[place])
            found[place] = self._least(start, end, cost)
            least = min([least, *cost(*found[place])[:1]])
        return [found[place] for place in sorted(found)]

    def points(self, cut: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number at each cut, and whether there is one: adjacent floats have none between."""
        before, after = self.values.take(cut - 1, mode="clip"), self.values.take(cut, mode="clip")
        is_first, is_last = cut == 0, cut == len(self.values)
        points = rounded(before / 2 + after / 2, self.dtype)
        points[is_first], points[is_last] = outside(self.values, self.dtype)
        lies_between = (is_first | (before < points)) & (is_last | (points < after))
        return points, lies_between & np.isfinite(points)

    def shut(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The least ends from ``end`` on that make a band with each start."""
        end, is_empty = np.maximum(start, end), end <= start
        _, has_point = self.points(start[is_empty])
        end[is_empty] += np.where(has_point, 0, 1)  # with no number at a cut, take in one score
        return end

    def errors(self, start: np.ndarray | slice, end: np.ndarray | slice) -> np.ndarray:
        return self.misses[start] + self.alarms[end]

    def width(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return self.rows[end] - self.rows[start]

    def best(
        self, windows: Iterable[Windows], first: Cost, second: Cost
    ) -> tuple[float, float] | None:
        """The edges of the window of least ``first`` cost; among equals, of least ``second``."""
        kept = (self._least(start, end, first) for start, end in windows)
        start, end = map(np.concatenate, zip(*kept, strict=True))
        start, end = self._least(start, end, first)
        if not len(start):
            return None
        best = second(start, end).argmin(0, keepdims=True)
        if start[best] == end[best]:
            return (self.points(start[best])[0].item(),) * 2
        return self.values[start[best]].item(), self.values[end[best] - 1].item()

    def required(
        self, windows: Iterable[Windows], first: Cost, second: Cost
    ) -> tuple[float, float]:
        if edges := self.best(windows, first, second):
            return edges
        raise UnreachableError(
            "No band meets the target: the scores reach the ends of their dtype."
        )

    def _least(self, start: np.ndarray, end: np.ndarray, cost: Cost) -> Windows:
        costs = cost(start, end)
        kept = costs <= costs.min() + self.slack if len(costs) else []
        return start[kept], end[kept]


def least_error_band(sample: Sample, coverage: float) -> tuple[float, float]:
    """The fewest errors at this coverage or more; among equals, the most coverage."""
    cuts = Cuts(sample)
    allowed = (1 - coverage + ROUNDING) * cuts.total
    rising_alarms = -cuts.alarms

    def widest_ends(start: slice) -> np.ndarray:
        most_rows = np.minimum(cuts.rows[start] + allowed, cuts.total).astype(cuts.rows.dtype)
        return cuts.rows.searchsorted(most_rows, "right") - 1

    def fewest_errors(chunk: slice) -> float:
        (end,) = widest_ends(slice(chunk.stop - 1, chunk.stop))
        return cuts.misses[chunk.start] + cuts.alarms[end]

    def windows(chunk: slice) -> Windows:
        start, widest = np.arange(chunk.start, chunk.stop), widest_ends(chunk)
        kept = cuts.shut(start, widest) == widest
        errors = np.where(kept, cuts.errors(chunk, widest), np.inf)
        kept &= errors <= errors.min() + cuts.slack
        # Give back the positives at the top of each window: deciding them costs nothing.
        end = rising_alarms.searchsorted(rising_alarms[widest[kept]])
        return start[kept], cuts.shut(start[kept], end)

    found = cuts.promising(windows, cuts.errors, fewest_errors)
    return cuts.required(found, cuts.errors, cuts.width)


def most_coverage_band(sample: Sample, risk: float) -> tuple[float, float]:
    """The most coverage at this selective risk or less; among equals, the fewest errors."""
    cuts = Cuts(sample)

    # errors <= risk * decided splits into a term for each end of the window.
    def spare(start: slice) -> np.ndarray:
        return risk * cuts.rows[start] - cuts.misses[start] + ROUNDING * cuts.total

    def relief(end: slice) -> np.ndarray:
        return risk * (cuts.total - cuts.rows[end]) - cuts.alarms[end]

    def empty_windows(chunk: slice) -> Windows:
        meets_risk = cuts.errors(chunk, chunk) <= (risk + ROUNDING) * cuts.total
        cut = chunk.start + np.flatnonzero(meets_risk)
        return (cut[cuts.points(cut)[1]],) * 2

    if edges := cuts.best(map(empty_windows, cuts.chunks()), cuts.errors, cuts.width):
        return edges
    most_relief = np.empty(len(cuts.rows))
    for chunk in cuts.chunks():
        most_relief[chunk] = relief(chunk)
    np.maximum.accumulate(most_relief, out=most_relief)
    tree = functools.cache(lambda: _tree_of_maxima(relief(slice(None))))

    def least_width(chunk: slice) -> float:
        end = most_relief.searchsorted(-spare(chunk).max())
        return cuts.rows[end] - cuts.rows[chunk.stop - 1] if end < len(most_relief) else np.inf

    def windows(chunk: slice) -> Windows:
        needed = -spare(chunk)
        is_possible = needed <= most_relief[-1]
        start, needed = chunk.start + np.flatnonzero(is_possible), needed[is_possible]
        end = most_relief.searchsorted(needed)
        # Rare: an empty window would do, but no number lies between its two scores.
        if (early := end <= start).any():
            end[early] = _first_at_least(tree(), start[early] + 1, needed[early])
        start, end = start[end < len(most_relief)], end[end < len(most_relief)]
        decides = (start > 0) | (end < len(cuts.values))
        return start[decides], end[decides]

    found = cuts.promising(windows, cuts.width, least_width)
    if edges := cuts.best(found, cuts.width, cuts.errors):
        return edges
    raise UnreachableError(
        f"risk={risk} cannot be reached: every band that decides a row is wrong more often. "
        f"The least reachable risk is {_least_risk(cuts):.4g}. Raise risk above that."
    )


def _least_risk(cuts: Cuts) -> float:
    """A band's risk is a mean of its two sides', so a one-sided band has the least."""
    below = cuts.misses[1:] / cuts.rows[1:]
    above = cuts.alarms[:-1] / (cuts.total - cuts.rows[:-1])
    return min(below.min(), above.min())


def _tree_of_maxima(values: np.ndarray) -> np.ndarray:
    """Node i covers nodes 2i and 2i + 1. The leaves are the values, then infinities."""
    size = 1 << len(values).bit_length()
    tree = np.full(2 * size, np.inf)
    tree[size : size + len(values)] = values
    while size := size // 2:
        tree[size : 2 * size] = tree[2 * size : 4 * size].reshape(-1, 2).max(1)
    return tree


def _first_at_least(tree: np.ndarray, starts: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """For each start and limit, the first leaf from there that reaches the limit."""
    size = len(tree) // 2
    node = starts + size
    climbing = np.arange(len(node))
    while len(climbing := climbing[tree[node[climbing]] < limits[climbing]]):
        after = node[climbing] + 1
        node[climbing] = after // (after & -after)  # the largest range that starts there
    descending = np.arange(len(node))
    while len(descending := descending[node[descending] < size]):
        left = 2 * node[descending]
        node[descending] = left + (tree[left] < limits[descending])
    return node - size


def rule_out_starts(cuts: Cuts, target: Target) -> np.ndarray | None:
    """Which cuts meet the target for the rows below them. None if there is no such target."""
    if target.miss_rate is not None:
        return cuts.misses <= (target.miss_rate + ROUNDING) * cuts.misses[-1]
    return None if target.npv is None else _precise(cuts.misses, cuts.rows, "npv", target.npv)


def rule_in_ends(cuts: Cuts, target: Target) -> np.ndarray | None:
    if target.false_alarm_rate is not None:
        return cuts.alarms <= (target.false_alarm_rate + ROUNDING) * cuts.alarms[0]
    above = cuts.total - cuts.rows
    return None if target.ppv is None else _precise(cuts.alarms, above, "ppv", target.ppv)


def narrowest_band(
    cuts: Cuts, starts: np.ndarray | None, ends: np.ndarray | None
) -> tuple[float, float]:
    """The most coverage from an allowed start and end; among equals, the fewest errors.

    With a target for one side alone, the single cut that decides the most rows on that side.
    """
    if starts is None or ends is None:
        points, fits = cuts.points(np.flatnonzero(np.asarray(ends if starts is None else starts)))
        return (float(points[fits][0 if starts is None else -1]),) * 2
    start, allowed = np.flatnonzero(starts), np.flatnonzero(ends)
    place = allowed.searchsorted(cuts.shut(start, start))
    start, place = start[place < len(allowed)], place[place < len(allowed)]
    return cuts.required([(start, allowed[place])], cuts.width, cuts.errors)


def cheapest_band(
    cuts: Cuts, miss: float, false_alarm: float, abstain: float
) -> tuple[float, float]:
    """Chow's band. Its cost splits into a term for each end; among equals, the most coverage."""
    scale = max(miss, false_alarm, abstain) or 1.0
    opening = (miss * cuts.misses - abstain * cuts.rows) / scale
    closing = (false_alarm * cuts.alarms + abstain * cuts.rows) / scale
    cuts.slack = ROUNDING * cuts.total
    # The cheapest end from any cut on is the next one that no later end undercuts.
    allowed = np.flatnonzero(closing <= np.minimum.accumulate(closing[::-1])[::-1] + cuts.slack)
    start = np.arange(len(opening))
    place = allowed.searchsorted(cuts.shut(start, start))
    windows = start[place < len(allowed)], allowed[place[place < len(allowed)]]
    return cuts.required([windows], lambda a, b: opening[a] + closing[b], cuts.width)


def _precise(errors: np.ndarray, decided: np.ndarray, name: str, share: float) -> np.ndarray:
    allowed = errors <= (1 - share + ROUNDING) * decided
    if not (allowed & (decided > 0)).any():
        best = 1 - (errors[decided > 0] / decided[decided > 0]).min()
        raise UnreachableError(
            f"{name}={share} cannot be reached: the best of any cut is {best:.4g}. Ask for less."
        )
    return allowed
