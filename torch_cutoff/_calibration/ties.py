"""Keep a certificate's edges clear of tied scores, which rounding could carry across them whole.

The votes of ten trees give 0.3 to many rows. That is 0.30000001 in float32, and a sum may make it
0.30000000000000004. So scores that differ only by rounding are calibrated as one, and each edge is
then moved a few roundings away from its neighbours. No calibration row changes sides by that.
"""

import bisect
import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.by_subgroup import DIGITS, Calibrated
from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.sample import chunks, like_scores, rounded, samples
from torch_cutoff._input.arrays import fits_half_precision
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule

# All three are relative to the size of a score.
CLEARANCE = 4 * float(np.finfo(np.float32).eps)
WIDEST_TIE, LEAST_GAP = 1e-5, 1e-3
LEAST_ROWS = 3  # of a tie that rounding has spread; two scores often lie so close by chance
LEAST_CLEARANCE = float(np.finfo(np.float32).tiny)


class Cleared(NamedTuple):
    """An edge, and each number of digits with which it prints so as to decide the scores alike."""

    edge: float
    digits: frozenset[int]


class Ties:
    """The scores that one band, or the edges of one rule, must keep clear of.

    Attributes:
        ascending: The scores.
        minds_lone_scores: A promise about new rows must also clear a score that came only once,
            since that may be a rare tie.
        unit: The least size that a score counts as having. Where scores have both signs, those
            near 0 are differences of larger numbers, and carry their rounding.
        lowest, middle, highest: The scores of each tie that rounding has spread. Such a tie is
            narrow, and has a wide gap on both sides. The very surest scores never form one, since
            probabilities crowd near 0 and 1 without being equal.
    """

    def __init__(self, scores: np.ndarray, minds_lone_scores: bool) -> None:
        self.ascending = ascending = np.sort(scores)
        self.minds_lone_scores = minds_lone_scores
        self.unit = min(-float(scores.min(initial=0)), float(scores.max(initial=0)), 1.0)
        with np.errstate(all="ignore"):  # scores that are not finite are refused later
            starts = self._after_wide_gaps()
            first, last = starts[:-1], starts[1:] - 1
            width = ascending[last] - ascending[first]
            is_narrow = (width > 0) & (width <= WIDEST_TIE * self._size(ascending[last]))
        is_tie = is_narrow & (last - first + 1 >= LEAST_ROWS)
        ranks = first, (first + last) // 2, last
        self.lowest, self.middle, self.highest = (ascending[rank[is_tie]] for rank in ranks)

    def merged(self, scores: np.ndarray) -> np.ndarray:
        """With one value for each tie. It is the same array if rounding has spread none."""
        if not len(self.middle):
            return scores
        tie = self.highest.searchsorted(scores).clip(max=len(self.highest) - 1)
        is_tied = (self.lowest[tie] <= scores) & (scores <= self.highest[tie])
        return np.where(is_tied, self.middle[tie], scores)

    def are_split_by(self, upper: float) -> bool:
        return bool(((self.lowest <= upper) & (upper < self.highest)).any())

    def cleared(self, edge: float, dtype: torch.dtype, is_lower: bool) -> Cleared:
        """An edge that decides the scores as this one does the merged ones, with room to spare."""
        search = bisect.bisect_left if is_lower else bisect.bisect_right
        place = search(range(len(self.ascending)), edge, key=self._merged_at)
        below, above = self._at(place - 1), self._at(place)
        most_room = above / 2 - below / 2
        room_below = min(self._clearance(place - 1, place - 2), most_room)
        room_above = min(self._clearance(place, place + 1), most_room)

        # No cast changes a score such as 0.5 or 3. But in float32, it may itself have been rounded.
        is_exact = self.ascending.dtype == np.float64 and fits_half_precision(edge)
        if math.isfinite(edge) and not (is_exact and edge == (above if is_lower else below)):
            wanted = min(max(edge, below + room_below), above - room_above)
            moved = rounded(wanted, dtype).item()
            edge = moved if below < moved < above else edge
        return Cleared(edge, _digits_within(edge, below + room_below / 2, above - room_above / 2))

    def _after_wide_gaps(self) -> np.ndarray:
        """The place of each score that lies well above the one before."""
        before, after = self.ascending[:-1], self.ascending[1:]
        places = [np.empty(0, np.int64)]
        for chunk in chunks(len(after)):
            is_wide = after[chunk] - before[chunk] > LEAST_GAP * self._size(after[chunk])
            places.append(chunk.start + 1 + np.flatnonzero(is_wide))
        return np.concatenate(places)

    def _size(self, scores: Any) -> Any:
        return np.maximum(np.abs(scores), self.unit)

    def _at(self, place: int) -> float:
        if 0 <= place < len(self.ascending):
            return float(self.ascending[place])
        return -math.inf if place < 0 else math.inf

    def _merged_at(self, place: int) -> float:
        return float(self.merged(self.ascending[place]))

    def _clearance(self, place: int, next_place: int) -> float:
        score = self._at(place)
        is_repeated = abs(score - self._at(next_place)) <= WIDEST_TIE * self._size(score)
        if math.isinf(score) or not (is_repeated or self.minds_lone_scores):
            return 0.0
        return max(CLEARANCE * float(self._size(score)), LEAST_CLEARANCE)


def _digits_within(edge: float, least: float, most: float) -> frozenset[int]:
    """Those with which the edge prints exactly, or as a number between these two."""
    printed = {digits: float(f"{edge:.{digits}g}") for digits in DIGITS}
    return frozenset(d for d, value in printed.items() if value == edge or least < value < most)


def find_clear_of_ties(
    find: Callable[[Any, Target, np.ndarray | None], Calibrated],
    rows: Rows | RankedRows,
    target: Target,
    groups: np.ndarray | None,
) -> Calibrated:
    """The rule that ``find`` gives once the ties are merged, with its edges cleared."""
    is_promise = target.confidence is not None
    rule: Band | ClassRule
    if isinstance(rows, RankedRows):
        ties, merged = Ties(rows.confidence, is_promise), copy.copy(rows)
        merged.confidence = ties.merged(rows.confidence)
        calibrated = find(merged, target, groups)
        assert isinstance(calibrated.rule, ClassRule)
        edge, digits = _cleared(calibrated.rule.edge, [ties] * rows.classes, is_lower=False)
        rule = calibrated.rule._replace(edge=edge)
    else:
        by_task = [Ties(sample.scores, is_promise) for sample in samples(rows)]
        calibrated = find(_merged(rows, by_task), target, groups)
        assert isinstance(calibrated.rule, Band)
        lower, lower_digits = _cleared(calibrated.rule.lower, by_task, is_lower=True)
        upper, upper_digits = _cleared(calibrated.rule.upper, by_task, is_lower=False)
        rule, digits = Band(lower, upper), lower_digits & upper_digits
    return calibrated._replace(rule=rule, rows=rows, digits=digits)


def _merged(rows: Rows, by_task: list[Ties]) -> Rows:
    if not any(len(ties.middle) for ties in by_task):
        return rows
    scores = torch.atleast_2d(rows.widened().scores).numpy(force=True)
    merged = np.stack([ties.merged(task) for ties, task in zip(by_task, scores, strict=True)])
    return rows._replace(scores=like_scores(merged, rows.scores).view_as(rows.scores))


def _cleared(edges: Tensor, by_edge: list[Ties], is_lower: bool) -> tuple[Tensor, frozenset[int]]:
    """Also the digits that they all print with."""
    pairs = list(zip(by_edge, edges.flatten().tolist(), strict=True))
    cleared = {
        (ties, edge): ties.cleared(edge, edges.dtype, is_lower)
        for ties, edge in set(pairs)  # many classes may share one
    }
    moved, digits = zip(*(cleared[pair] for pair in pairs), strict=True)
    return like_scores(moved, edges).view_as(edges), frozenset.intersection(*digits)
