"""Find the band to refit outside of: the one whose refit opens the widest gap between classes.

Held-out errors cannot choose it, since a fit that stray rows pull off course errs less on rows that
hold strays too. docs/formulas.md gives the method.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_cutoff._evaluation.summary import summarize
from torch_cutoff._refit.judge import Judge, Verdicts, verdict_table
from torch_cutoff._refit.result import Outcome, Round
from torch_cutoff._refit.scoring import Scorer
from torch_cutoff._refit.trainer import TooFewClassesError, count_folds, require_two_classes_left

STEP = 0.005  # of the rows, between one band and the next
STRIDE, LAST_STEP = 4, 60  # every fourth step is tried first, and then those beside the best
MOST_BANDS = LAST_STEP // STRIDE + 2 * (STRIDE - 1)
INNER_SHARE = 0.2  # of each class, which may lie within the gap
LEAST_GAP, LEAST_GAIN = 0.5, 0.1


class Attempt(NamedTuple):
    step: int
    kept: np.ndarray
    scorer: Scorer | None  # None if its rows were judged by other models, fold by fold
    logits: Tensor
    verdicts: Verdicts
    gap: float


def refit_to_widest_gap(judge: Judge, fold: np.ndarray | None) -> Outcome:
    if fold is not None:
        require_two_classes_left(judge.trainer.labels, fold, held_out=1)
    attempts = 1 + MOST_BANDS
    judge.trainer.expect(attempts if fold is None else attempts * count_folds(fold) + 2)
    search = Search(judge, fold)
    search.try_steps(range(STRIDE, LAST_STEP + 1, STRIDE))
    coarse = search.best.step
    search.try_steps(range(max(coarse - STRIDE + 1, 1), coarse + STRIDE))

    first, best = search.first, search.best
    is_clearly_better = best.gap > LEAST_GAP and best.gap - first.gap > LEAST_GAIN
    chosen = best if is_clearly_better else first
    if fold is not None:  # the models so far have each seen only some of the folds
        chosen = search.attempt(chosen.step, chosen.kept, fold=None)
    reason = search.explain(is_clearly_better)
    if not is_clearly_better:
        return Outcome(chosen.scorer, chosen.scorer, judge.rule_for_scorer(), first.kept, reason)
    plain = first.scorer if fold is None else judge.trainer.fit(first.kept)
    band = judge.rule_for_scorer(search.edge(chosen.verdicts, best.step))
    return Outcome(chosen.scorer, plain, band, best.kept, reason, (search.round(),))


def measure_gap(verdicts: Verdicts, weight: np.ndarray | None) -> float:
    """The lead that four fifths of a class exceed, over the root mean square of the leads.

    Each class counts alike, or a scorer could open a gap by giving up a rare one.
    """
    weight = np.ones(len(verdicts.lead)) if weight is None else weight
    order = np.flatnonzero(weight)
    order = order[np.lexsort((verdicts.lead[order], verdicts.label[order]))]
    inner, squares = [], []
    for rows in np.split(order, np.flatnonzero(np.diff(verdicts.label[order])) + 1):
        inner.append(_quantile(verdicts.lead[rows], weight[rows], INNER_SHARE))
        squares.append(np.average(verdicts.lead[rows] ** 2, weights=weight[rows]))
    spread = np.sqrt(np.mean(squares))
    return float(np.mean(inner) / spread) if spread else 0.0


def _quantile(ascending: np.ndarray, weight: np.ndarray, share: float) -> float:
    """Each value lies at the middle of its weight. With equal weights, this is NumPy's quantile."""
    places = weight.cumsum() - weight / 2
    return float(np.interp(places[0] + share * (places[-1] - places[0]), places, ascending))


class Search:
    """It holds the first fit and the best refit, and lets the other models go."""

    def __init__(self, judge: Judge, fold: np.ndarray | None) -> None:
        self.judge, self.fold, self.labels = judge, fold, judge.trainer.labels
        self.first = self.best = self.attempt(0, judge.trainer.everyone, fold)
        self.sizes_tried = {len(self.first.kept)}  # the bands are nested, so a size names one
        self.refits = 0
        self.lost_classes: set[int] = set()

    def try_steps(self, steps: Iterable[int]) -> None:
        for step in steps:
            kept = self.first.verdicts.confidence > self.edge(self.first.verdicts, step)
            if (size := int(kept.sum())) in self.sizes_tried or size == 0:
                continue
            self.sizes_tried.add(size)
            if len(lost := self.labels.lost_by(kept)):
                self.lost_classes.update(lost.tolist())
                continue
            try:
                attempt = self.attempt(step, kept, self.fold)
            except TooFewClassesError:  # in one of the folds
                continue
            self.refits += 1
            if attempt.gap > self.best.gap:
                self.best = attempt

    def attempt(self, step: int, kept: np.ndarray, fold: np.ndarray | None) -> Attempt:
        judge, trainer = self.judge, self.judge.trainer
        if fold is None:
            scorer = trainer.fit(kept)
            logits = judge.logits(scorer, trainer.everyone)
        else:
            scorer, logits = None, trainer.cross_fit(kept, fold, judge.logits)
        verdicts = Verdicts.of(verdict_table(logits, self.labels.indices))
        gap = measure_gap(verdicts, self.labels.weight)
        return Attempt(step, kept, scorer, logits, verdicts, gap)

    def edge(self, verdicts: Verdicts, step: int) -> float:
        """The confidence that so many steps of the rows do not pass."""
        return float(np.quantile(verdicts.confidence[self.labels.counted], step * STEP))

    def round(self) -> Round:
        """The rejection that led to the best refit."""
        edge = self.edge(self.first.verdicts, self.best.step)
        decision = self.judge.rule(edge).decide(self.first.logits)
        summary = summarize(decision, self.labels.indices, self.labels.weight)
        return Round(self.judge.rule_for_scorer(edge), decision.accepted, summary)

    def explain(self, is_refitted: bool) -> str:
        first, best = self.first, self.best
        gaps = f"from {first.gap:.2f} to {best.gap:.2f}"
        if is_refitted:
            finding = (
                f"Kept the refit: dropping the {np.sum(~best.kept):,} rows nearest to the boundary "
                f"widened the gap between the classes {gaps}."
            )
        elif not self.refits:
            finding = "Kept the first fit, and dropped nothing: no band left rows to refit on."
        elif best is first:
            finding = "Kept the first fit: no refit widened the gap between the classes."
        else:
            finding = (
                f"Kept the first fit: the best refit widened the gap between the classes only "
                f"{gaps}. It must gain {LEAST_GAIN}, and pass {LEAST_GAP}."
            )
        if not self.lost_classes:
            return finding
        lost = self.labels.in_words(np.array(sorted(self.lost_classes)))
        return f"{finding} Bands that would lose the whole of {lost} were not tried."
