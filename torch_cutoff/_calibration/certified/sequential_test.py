"""Certify a risk from few labels, by choosing which rows of a pool to label.

The walk tests nested cuts from the surest down, each by a sequential test, and they share their
labels. That outline is BARGAIN's (github.com/ucbepic/BARGAIN). docs/proofs.md has the proof.

A label column may rest for days, and through an upgrade. So which rows a walk asks for, given its
pool and its plan, must never change.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

NEVER = 1 << 40
ASIDE_SHARE, MOST_ASIDE = 0.2, 2000  # the rows that place the cuts
CUT_STEP = 0.01  # of coverage
EARLIEST_CUT, LATEST_CUT = 0.1, 0.4  # for a first cut that the user has not chosen
ROOM = 2  # times the fewest rows that could pass, which that first cut must hold


class Plan(NamedTuple):
    """All that must be fixed before the first label."""

    risk: float
    confidence: float
    budget: int
    first_cut: float | None


@functools.lru_cache(maxsize=16)
def boundary(risk: float, failure: float, budget: int) -> np.ndarray:
    """For each count of errors, the fewest rows with which it passes.

    Rows that are wrong with probability ``risk`` have passed by row n with a probability of at most
    ``failure * (n / budget) ** 2``.
    """
    alive = np.zeros(math.ceil(risk * budget) + 1)  # each count's chance, without having passed
    alive[0], spent = 1.0, 0.0
    rows_needed, errors = np.full(budget + 1, NEVER), 0
    for rows in range(1, budget + 1):
        alive[1:] = alive[1:] * (1 - risk) + alive[:-1] * risk
        alive[0] *= 1 - risk
        while errors < len(alive) and spent + alive[errors] <= failure * (rows / budget) ** 2:
            spent += alive[errors]
            alive[errors], rows_needed[errors] = 0, rows
            errors += 1
    return rows_needed


def count_aside(pool: int) -> int:
    return min(int(ASIDE_SHARE * pool), MOST_ASIDE)


class Walk:
    """Where it stands, which follows from the labels alone.

    Attributes:
        edges: The cuts, surest first. Each decides the rows whose confidence is above it.
        queue: The rows that it could ever ask for, in the order in which each cut reads them.
        level: For each of those, the first cut that decides it.
        passed: How many cuts have passed.
    """

    def __init__(
        self,
        confidence: np.ndarray,
        order: np.ndarray,
        is_labelled: np.ndarray,
        is_wrong: np.ndarray,
        plan: Plan,
    ) -> None:
        """``order`` shuffles the pool, and owes nothing to its labels."""
        aside, rest = np.split(order, [count_aside(len(order))])
        self.budget = min(plan.budget, len(rest))
        self.rows_needed = boundary(plan.risk, 1 - plan.confidence, self.budget)
        self.first_cut = plan.first_cut or self._default_first_cut(len(rest))
        self.edges = _place_edges(confidence[aside], self.first_cut)

        # The first cut decides the fewest rows, so it reads the farthest.
        in_first_cut = np.flatnonzero(confidence[rest] > self.edges[0])
        is_long = len(in_first_cut) > self.budget
        self.queue = rest[: in_first_cut[self.budget]] if is_long else rest
        self.level = (-self.edges).searchsorted(-confidence[self.queue], "right")
        self.is_labelled, self.is_wrong = is_labelled[self.queue], is_wrong[self.queue]

        self.is_spent = self._find_spent()
        has_strangers = self.is_labelled.sum() < is_labelled.sum()
        self.owns_its_labels = not has_strangers and self.is_spent.sum() <= self.budget
        self.passed = 0
        while self.passed < len(self.edges) and self._has_passed(self.passed):
            self.passed += 1

    def next_rows(self, size: int | None) -> np.ndarray:
        """Those that the next cut cannot pass without, and to fill a round, those of later cuts.

        There are none once that cut has failed, or needs more labels than are left.
        """
        wanted = self._wanted(self.passed) if self.passed < len(self.edges) else None
        if wanted is None or self._cost(wanted)[-1] > self.budget:
            return self.queue[:0]
        for later in range(self.passed + 1, len(self.edges)):
            if size is None or len(wanted) >= size or (more := self._wanted(later)) is None:
                break
            wanted = np.r_[wanted, more[~np.isin(more, wanted)]]
        return self.queue[wanted[self._cost(wanted) <= self.budget][:size]]

    def waiting_rows(self) -> np.ndarray:
        """Those that were asked for and passed over, and that the next cut cannot pass without."""
        passed_over = self.queue[self.is_spent & ~self.is_labelled]
        if not len(passed_over):
            return passed_over
        return np.intersect1d(self.next_rows(None), passed_over)

    def seen_in_first_cut(self) -> tuple[int, int]:
        """How many of its rows are labelled, and how many of them are wrong."""
        in_cut = self.is_labelled & (self.level == 0)
        return int(in_cut.sum()), int(self.is_wrong[in_cut].sum())

    def _default_first_cut(self, rows: int) -> float:
        """Later where labels are few, since a cut can then pass only with hardly an error."""
        fewest = self.rows_needed[0]
        usual = np.clip(fewest / self.budget, EARLIEST_CUT, LATEST_CUT)
        return float(min(max(usual, ROOM * fewest / rows), 1))

    def _wanted(self, cut: int) -> np.ndarray | None:
        """The places that lack a label, if all turn out right. None if the cut cannot pass."""
        places = np.flatnonzero(self.level <= cut)[: self.budget]
        errors = self.is_wrong[places].cumsum()
        passes = np.arange(1, len(places) + 1) >= self.rows_needed[errors]
        if not passes.any():
            return None
        read = places[: passes.argmax() + 1]
        return read[~self.is_labelled[read]]

    def _has_passed(self, cut: int) -> bool:
        wanted = self._wanted(cut)
        return wanted is not None and not len(wanted)

    def _find_spent(self) -> np.ndarray:
        """The places that were surely asked for, though a round may have been left half done.

        A cut asks for its rows in order, so a label implies every earlier row that is as sure.
        """
        labelled_levels = np.where(self.is_labelled, self.level, -1)
        return self.level <= np.maximum.accumulate(labelled_levels[::-1])[::-1]

    def _cost(self, places: np.ndarray) -> np.ndarray:
        """The labels spent, after each of these places in turn."""
        return self.is_spent.sum() + (~self.is_spent[places]).cumsum()


def _place_edges(aside: np.ndarray, first_cut: float) -> np.ndarray:
    """Midway between distinct scores, so that rounding moves no tie across them."""
    distinct, surest_first = np.unique(aside), np.sort(aside)[::-1]
    coverages = np.arange(first_cut, 1 - CUT_STEP / 2, CUT_STEP) if len(aside) else np.empty(0)
    lowest = np.unique(distinct.searchsorted(surest_first[(coverages * len(aside)).astype(int)]))
    lowest = lowest[lowest > 0][::-1]
    midway = distinct[lowest] / 2 + distinct[lowest - 1] / 2
    return np.r_[midway, -np.inf].astype(aside.dtype)
