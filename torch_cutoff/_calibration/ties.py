"""Keep a certificate's edges clear of tied scores, which rounding could carry across them whole.

The votes of ten trees give 0.3 to many rows. That is 0.30000001 in float32, and a sum may make it
0.30000000000000004. So scores that differ only by rounding are calibrated as one, and each edge is
then moved a few roundings away from its neighbours. No calibration row changes sides by that.
"""

import bisect
import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.found import Found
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
DIGITS = 8  # of an edge that was moved, so that it prints briefly


class Ties:
    """The scores that one band, or the edges of one rule, must keep clear of.

    Attributes:
        ascending: The scores.
        unit: The least size that a score counts as having. Where scores have both signs, those
            near 0 are differences of larger numbers, and carry their rounding.
        lowest, middle, highest: The scores of each tie that rounding has spread. Such a tie is
            narrow, and has a wide gap on both sides. The very surest scores never form one, since
            probabilities crowd near 0 and 1 without being equal.
    """

    def __init__(self, scores: np.ndarray) -> None:
        self.ascending = ascending = np.sort(scores)
        self.unit = min(-float(scores.min(initial=0)), float(scores.max(initial=0)), 1.0)
        with np.errstate(all="ignore"):  # scores that are not finite are refused later
            starts = self._after_wide_gaps()
            first, last = starts[:-1], starts[1:] - 1
            width = ascending[last] - ascending[first]
            is_narrow = (width > 0) & (width <= WIDEST_TIE * self._size(ascending[last]))
        is_tie = is_narrow & (last - first + 1 >= LEAST_ROWS)
        self.lowest, self.middle, self.highest = (
            ascending[places[is_tie]] for places in (first, (first + last) // 2, last)
        )

    def merged(self, scores: np.ndarray) -> np.ndarray:
        """With one value for each tie. It is the same array if rounding has spread none."""
        if not len(self.middle):
            return scores
        tie = self.highest.searchsorted(scores).clip(max=len(self.highest) - 1)
        is_tied = (self.lowest[tie] <= scores) & (scores <= self.highest[tie])
        return np.where(is_tied, self.middle[tie], scores)

    def are_split_by(self, upper: float) -> bool:
        return bool(((self.lowest <= upper) & (upper < self.highest)).any())

    def cleared(self, edge: float, dtype: torch.dtype, is_lower: bool, any_score: bool) -> float:
        """An edge that decides the scores as this one decides the merged ones, with room to spare.

        Without ``any_score``, it keeps clear only of scores that are repeated.
        """
        search = bisect.bisect_left if is_lower else bisect.bisect_right
        place = search(range(len(self.ascending)), edge, key=self._merged_at)
        below, above = self._at(place - 1), self._at(place)
        is_on_exact_score = edge == (above if is_lower else below) and fits_half_precision(edge)
        if math.isinf(edge) or is_on_exact_score:  # the band holds that score in every precision
            return edge

        least = below + self._clearance(place - 1, place - 2, any_score)
        most = above - self._clearance(place, place + 1, any_score)
        wanted = min(max(edge, least), most) if least <= most else below / 2 + above / 2
        if wanted == edge:
            return edge
        choices = rounded([float(f"{wanted:.{DIGITS}g}"), wanted], dtype).tolist()
        return next((choice for choice in choices if below < choice < above), edge)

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

    def _clearance(self, place: int, next_place: int, any_score: bool) -> float:
        score = self._at(place)
        is_repeated = abs(score - self._at(next_place)) <= WIDEST_TIE * self._size(score)
        if math.isinf(score) or not (any_score or is_repeated):
            return 0.0
        return max(CLEARANCE * float(self._size(score)), LEAST_CLEARANCE)


def find_clear_of_ties(
    find: Callable[[Any, Target, np.ndarray | None], Found],
    rows: Rows | RankedRows,
    target: Target,
    groups: np.ndarray | None,
) -> Found:
    """The rule that ``find`` gives once the ties are merged, with its edges cleared.

    A promise about new rows must also clear a score that came once, which may be a rare tie.
    """
    any_score = target.confidence is not None
    rule: Band | ClassRule
    if isinstance(rows, RankedRows):
        ties, merged = Ties(rows.confidence), copy.copy(rows)
        merged.confidence = ties.merged(rows.confidence)
        found = find(merged, target, groups)
        assert isinstance(found.band, ClassRule)
        edge = _cleared(found.band.edge, [ties] * rows.classes, False, any_score)
        rule = found.band._replace(edge=edge)
    else:
        by_task = [Ties(sample.scores) for sample in samples(rows)]
        found = find(_merged(rows, by_task), target, groups)
        assert isinstance(found.band, Band)
        lower = _cleared(found.band.lower, by_task, True, any_score)
        rule = Band(lower, _cleared(found.band.upper, by_task, False, any_score))
    return found._replace(band=rule, rows=rows)


def _merged(rows: Rows, by_task: list[Ties]) -> Rows:
    if not any(len(ties.middle) for ties in by_task):
        return rows
    scores = torch.atleast_2d(rows.widened().scores).numpy(force=True)
    merged = np.stack([ties.merged(own) for ties, own in zip(by_task, scores, strict=True)])
    return rows._replace(scores=like_scores(merged, rows.scores).view_as(rows.scores))


def _cleared(edges: Tensor, by_edge: list[Ties], is_lower: bool, any_score: bool) -> Tensor:
    pairs = list(zip(by_edge, edges.flatten().tolist(), strict=True))
    moved = {
        (ties, edge): ties.cleared(edge, edges.dtype, is_lower, any_score)
        for ties, edge in set(pairs)  # many classes may share one
    }
    return like_scores([moved[pair] for pair in pairs], edges).view_as(edges)
