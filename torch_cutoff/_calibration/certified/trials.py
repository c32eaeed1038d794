"""Certify an error rate among decided rows, with a pilot or without. See docs/proofs.md."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_cutoff._calibration.band_search import Cuts
from torch_cutoff._calibration.certified.constrained import allowed_ladder
from torch_cutoff._calibration.certified.evidence import (
    Counts,
    Evidence,
    Starts,
    fallback,
    starts_at_ranks,
)
from torch_cutoff._calibration.certified.pilot import Path, Side, lay_out
from torch_cutoff._calibration.certified.tally import tally
from torch_cutoff._calibration.sample import Sample, count_decisions
from torch_cutoff._solvers.solver import Limits

# For each path: where shares set out, relative to the coverage at which the pilot expects the
# strongest evidence, and each one's part of the failure probability.
ONE_SIDE = {0.4: 0.1, 1.0: 0.75, 1.5: 0.15}
PLANS: Mapping[Side, Mapping[Side, Mapping[float, float]]] = {
    "below": {"below": ONE_SIDE},
    "above": {"above": ONE_SIDE},
    "both": {"both": {0.4: 0.04, 1.0: 0.8, 1.5: 0.08}, "below": {0.6: 0.04}, "above": {0.6: 0.04}},
}
# If one error takes more than this coverage to outweigh, the pilot is too small to place shares.
FEW_ROWS = 0.3


class Ladder(NamedTuple):
    """Nested bands from the widest inwards, and what the test rows make of them."""

    lower: np.ndarray
    upper: np.ndarray
    evidence: Evidence


class Trial(ABC):
    """Ladders of bands, tested on the rows of a sample that its pilot left.

    If there is a pilot, a band must then pass on the whole sample too, which no draw can sway.
    ``whole`` is the sample as it is weighed for that.
    """

    ladders: dict[Side, Ladder]

    def __init__(self, sample: Sample, pilot: np.ndarray, whole: Sample | None = None) -> None:
        self.tested, self.whole = sample.take(~pilot), whole
        self._on_whole: dict[Side, Evidence] = {}

    @abstractmethod
    def starts(self, risk: float, failure: float) -> dict[Side, Starts]:
        """Those of each ladder that is to be tested."""

    def passed(self, risk: float, failure: float) -> np.ndarray:
        """The edges of the certified bands, ``(2, bands)``."""
        edges = [np.empty((2, 0), self.tested.scores.dtype)]
        for side, starts in self.starts(risk, failure).items():
            lower, upper, evidence = self.ladders[side]
            passes = fallback(evidence.p_values(risk), starts)
            if passes.any() and self.whole is not None:
                if side not in self._on_whole:
                    self._on_whole[side] = tally(self.whole, lower, upper)
                passes &= self._on_whole[side].p_values(risk) <= failure
            edges.append(np.array([lower[passes], upper[passes]]))
        return np.concatenate(edges, 1)

    def best(self, risk: float, failure: float) -> tuple[float, float] | None:
        """The certified band that decides the most rows; among equals, the last on its path."""
        lower, upper = self.passed(risk, failure)[:, ::-1]
        if not len(lower):
            return None
        best = count_decisions(*self.tested.sorted_classes, lower, upper)[0].argmax()
        return float(lower[best]), float(upper[best])


class TailTrial(Trial):
    """Every cut of one tail of independent rows. A pilot serves only to fit a confidence."""

    def __init__(
        self, sample: Sample, pilot: np.ndarray, side: Side, whole: Sample | None = None
    ) -> None:
        super().__init__(sample, pilot, whole)
        tail = _upper_tail if side == "above" else _lower_tail
        self.ladders = {side: tail(self.tested)} if self.tested.units else {}

    def starts(self, risk: float, failure: float) -> dict[Side, Starts]:
        return {
            side: starts_at_ranks(ladder.evidence, self.tested.units, risk, failure)
            for side, ladder in self.ladders.items()
        }


class PilotTrial(Trial):
    """The bands that a pilot lays out. For the other rows, they are fixed in advance."""

    def __init__(
        self,
        sample: Sample,
        pilot: np.ndarray,
        side: Side,
        whole: Sample | None = None,
        limits: Limits | None = None,
    ) -> None:
        super().__init__(sample, pilot, whole)
        self.plan = PLANS[side]
        is_split = pilot.any() and not pilot.all()
        self.paths = lay_out(sample.take(pilot), self.plan) if is_split else {}
        if limits is not None:
            for name, path in self.paths.items():
                lower, upper = allowed_ladder(path.lower, path.upper, limits, sample.take(pilot))
                self.paths[name] = path._replace(lower=lower, upper=upper)
        self.ladders = {
            name: Ladder(path.lower, path.upper, tally(self.tested, path.lower, path.upper))
            for name, path in self.paths.items()
        }

    def starts(self, risk: float, failure: float) -> dict[Side, Starts]:
        least, rows = 0.0, self.tested.units
        if "both" in self.ladders and isinstance(counts := self.ladders["both"].evidence, Counts):
            least = (3 - math.log(failure)) / max(risk * rows, 1e-9)  # outweighs one error
            if least > FEW_ROWS:
                return {"both": starts_at_ranks(counts, rows, risk, failure)}
        return {side: self._expected_starts(side, risk, failure, least) for side in self.paths}

    def _expected_starts(self, side: Side, risk: float, failure: float, least: float) -> Starts:
        path, plan = self.paths[side], self.plan[side]
        is_binomial = isinstance(self.ladders[side].evidence, Counts)
        best = max(_strongest(path, risk, is_binomial), least)
        bands = path.coverage.searchsorted([min(factor * best, 1) for factor in plan])
        return Starts(failure * np.array(list(plan.values())), bands, bands)


def needs_pilot(sample: Sample, side: Side) -> bool:
    return side == "both" or not sample.is_plain


def make_trial(
    sample: Sample, pilot: np.ndarray, side: Side, whole: Sample | None, limits: Limits | None
) -> Trial:
    """``limits`` are for a band of two sides, whose edges pass only together."""
    if needs_pilot(sample, side):
        return PilotTrial(sample, pilot, side, whole, limits)
    return TailTrial(sample, pilot, side, whole)


def _strongest(path: Path, risk: float, is_binomial: bool) -> float:
    """The coverage at which the pilot expects the strongest evidence."""
    # A bet's winnings grow with the coverage, and a binomial test's power with its root.
    evidence = (risk - path.risk) * path.coverage ** (0.5 if is_binomial else 1)
    return path.coverage[evidence.argmax()]


def _upper_tail(sample: Sample) -> Ladder:
    """A band for each distinct score, which decides it and all higher ones."""
    cuts = Cuts(sample)
    cut = np.arange(len(cuts.values))[::-1]
    points, fits = cuts.points(cut)  # midway, so that rounding moves no row across them
    upper = np.where(fits, points, np.insert(cuts.values, 0, -np.inf)[cut])
    counts = Counts(cuts.alarms[cut], cuts.total - cuts.rows[cut])
    return Ladder(np.full_like(upper, -np.inf), upper, counts)


def _lower_tail(sample: Sample) -> Ladder:
    mirrored = _upper_tail(replace(sample, scores=-sample.scores, labels=~sample.labels))
    return Ladder(-mirrored.upper, -mirrored.lower, mirrored.evidence)
