"""The second procedure: an error rate among decided rows. See docs/guarantees.md.

The pilot lays out paths of nested bands. The other rows, for which those bands are fixed in
advance, test them from the widest inwards by the fallback procedure.
"""

import math
from collections.abc import Mapping

import numpy as np

from torch_cutoff._calibration.certified.evidence import least_rate, p_value, units_needed
from torch_cutoff._calibration.certified.pilot import Path, lay_out
from torch_cutoff._input.chunks import chunks
from torch_cutoff._input.groups import count_groups, group_sizes
from torch_cutoff._input.sample import Sample, count_decisions

# For each path: where runs of tests begin, relative to the coverage at which the pilot expects the
# strongest evidence, and each run's share of the failure probability.
Plan = Mapping[str, Mapping[float, float]]
EITHER_SIDE: Plan = {
    "both": {0.4: 0.04, 1.0: 0.8, 1.5: 0.08},
    "below": {0.6: 0.04},
    "above": {0.6: 0.04},
}
ONE_SIDE = {0.4: 0.1, 1.0: 0.75, 1.5: 0.15}
BELOW: Plan = {"below": ONE_SIDE}
ABOVE: Plan = {"above": ONE_SIDE}
# Where one error would take this much coverage to outweigh, a run that hopes for none begins at the
# least coverage that could pass, plus some slack for the pilot's error, with a share of the level.
FEW_ROWS, SLACK, FLAWLESS = 0.5, 0.06, 0.75


class Trial:
    """A pilot's bands, and what the rest of the rows make of them."""

    def __init__(self, pilot: Sample, rest: Sample, plan: Plan) -> None:
        self.rest, self.plan, self.grouped = rest, plan, rest.groups is not None
        self.units = len(rest.scores) if rest.groups is None else count_groups(rest.groups)
        self.paths = lay_out(pilot, plan) if len(pilot.scores) and self.units else {}
        self.counts = {name: self._count(path) for name, path in self.paths.items()}

    def passed(self, risk: float, failure: float) -> np.ndarray:
        """The edges of the certified bands, ``(2, bands)``."""
        edges = [np.empty((2, 0))]
        for name, path in self.paths.items():
            p_values = p_value(*self.counts[name], risk, self.grouped)
            starts, levels = self._runs(path, self.plan[name], risk, failure)
            edges.append(np.array([path.lower, path.upper])[:, _fallback(p_values, starts, levels)])
        return np.concatenate(edges, 1)

    def best(self, risk: float, failure: float) -> tuple[float, float] | None:
        """The certified band that decides the most rows; among equals, the last on its path."""
        lower, upper = self.passed(risk, failure)[:, ::-1]
        if not len(lower):
            return None
        best = count_decisions(*self.rest.sorted_classes, lower, upper)[0].argmax()
        return float(lower[best]), float(upper[best])

    def refusal(self, name: str, risk: float, failure: float) -> str:
        """Why it failed and what can be certified, in terms of ``risk`` or of its complement."""
        best = least_rate(lambda level: self.passed(level, failure).size > 0, risk)

        def as_named(level: float) -> float:
            return level if name == "risk" else round(1 - level, 12)

        asked, reached = as_named(risk), f"{name}={as_named(best)}" if best else f"no {name}"
        unit = "groups" if self.grouped else "rows"
        return (
            f"These rows can certify {reached}. Even with no "
            f"errors, {name}={asked} needs {units_needed(risk, failure, self.grouped)} decided "
            f"{unit}, of the {self.units} left to test on. Ask for less, or pass more {unit}."
        )

    def _count(self, path: Path) -> tuple[np.ndarray, np.ndarray]:
        """Each band's errors and decisions: in rows, or as shares of each group."""
        rest = self.rest
        if rest.groups is None or rest.group_share is None:
            decided, errors = count_decisions(*rest.sorted_classes, path.lower, path.upper)
            return errors, decided
        # For each group, the rows that each band is the first to decide. The last column is none's.
        is_present, width = group_sizes(rest.groups) > 0, len(path.lower) + 1
        unit = is_present.cumsum() - 1
        errors, decided = np.zeros((2, self.units * width), np.int64)
        for chunk in chunks(len(rest.scores)):
            first_below = path.lower.searchsorted(rest.scores[chunk], "right")
            first_above = (-path.upper).searchsorted(-rest.scores[chunk], "right")
            says_positive = first_above <= first_below
            cell = unit[rest.groups[chunk]] * width + np.minimum(first_below, first_above)
            np.add.at(decided, cell, 1)
            np.add.at(errors, cell[says_positive != rest.labels[chunk]], 1)
        share = rest.group_share[np.flatnonzero(is_present), None]

        def by_band(firsts: np.ndarray) -> np.ndarray:
            return share * firsts.reshape(-1, width).cumsum(1)[:, :-1]

        return by_band(errors), by_band(decided)

    def _runs(
        self, path: Path, runs: Mapping[float, float], risk: float, failure: float
    ) -> tuple[list[int], list[float]]:
        """Where runs of tests begin, and at which levels. Of the rest, only its size counts."""
        # A bet's winnings grow with the coverage, and a binomial test's power with its root.
        evidence = (risk - path.risk) * path.coverage ** (1 if self.grouped else 0.5)
        best = path.coverage[evidence.argmax()]
        # The coverage at which a test could pass with one error, and with none.
        allowed = max(risk * self.units, 1e-9)
        with_one, level = (3 - math.log(failure)) / allowed, sum(runs.values()) * failure
        with_none = -math.log(level * FLAWLESS) / allowed + SLACK
        if self.grouped or with_one < FEW_ROWS:
            best = best if self.grouped else max(best, with_one)
            begins = [(factor * best, share * failure) for factor, share in runs.items()]
        else:
            begins = [
                (with_none, level * FLAWLESS),
                (max(best, with_one, with_none), level * (1 - FLAWLESS)),
            ]
        starts, levels = zip(*begins, strict=True)
        return path.coverage.searchsorted(np.minimum(starts, 1)).tolist(), list(levels)


def _fallback(p_values: np.ndarray, starts: list[int], levels: list[float]) -> np.ndarray:
    """Which tests pass, where one that passes hands its level on, and one that fails loses it."""
    passed, level = np.zeros(len(p_values), bool), 0.0
    for start, end, own in zip(starts, [*starts[1:], len(passed)], levels, strict=True):
        level += own
        passed[start:end] = np.logical_and.accumulate(p_values[start:end] <= level)
        if not passed[start:end].all():
            level = 0.0
    return passed
