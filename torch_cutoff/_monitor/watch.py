"""Evidence that a rate has risen above its bound: an e-process that restarts at every row."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torch_cutoff._calibration.sample import chunks

ODDS = np.array([[1.25], [1.75], [3.0], [8.0]])  # by how much a change may raise an error's odds
HORIZON = 1000  # half of the purse is staked on a change within this many rows
MOST_LOG_WEALTH = 700.0  # any more would overflow
MOST_POINTS = 256


class Point(NamedTuple):
    """The totals after some units. A unit is a row, or a group whose rows together weigh 1.

    Only those that the rate is about count. ``place`` is that of the last one among all.
    """

    units: int = 0
    at_stake: float = 0.0
    errors: float = 0.0
    evidence: float = 1.0
    place: int = 0


@dataclass
class Watch:
    """One rate, such as the risk in one task.

    Attributes:
        column: Its task or class, if there are several.
        failure: The chance of a false alarm that it may spend.
        alarm: The point at which the evidence first reached one over that.
        history: A point after every ``spacing`` units. It is thinned whenever it fills.
    """

    name: str
    column: int | None
    rate: float
    failure: float
    wealth: list[float] = field(default_factory=lambda: [0.0] * len(ODDS))
    now: Point = field(default_factory=Point)
    alarm: Point | None = None
    history: list[Point] = field(default_factory=lambda: [Point()])
    spacing: int = 1
    passed: int = 0  # units, whether the rate is about them or not

    def observe(self, at_stake: np.ndarray, errors: np.ndarray) -> None:
        """For each unit in turn: the share of it that the rate is about, and that is wrong."""
        counted = np.flatnonzero(at_stake > 0)
        for chunk in chunks(len(counted)):
            own = counted[chunk]
            self._advance(at_stake[own], errors[own], self.passed + own + 1)
        self.passed += len(at_stake)

    def _advance(self, at_stake: np.ndarray, errors: np.ndarray, places: np.ndarray) -> None:
        before = self.now
        units = before.units + np.arange(1, len(errors) + 1)
        wealth = _wealth(np.array(self.wealth), units, errors - self.rate * at_stake, self.rate)
        evidence = wealth.mean(0) + _reserve(units)
        totals = before.at_stake + at_stake.cumsum(), before.errors + errors.cumsum()
        if self.rate == 0:  # which a single error refutes
            evidence[totals[1] > 0] = math.exp(MOST_LOG_WEALTH)

        def point(index: int) -> Point:
            columns = units, *totals, evidence, places
            return Point._make(column[index].item() for column in columns)

        if self.alarm is None and (rings := evidence >= 1 / self.failure).any():
            self.alarm = point(int(rings.argmax()))
        while units[-1] >= MOST_POINTS * self.spacing:
            self.history, self.spacing = self.history[::2], 2 * self.spacing
        self.history += map(point, np.flatnonzero(units % self.spacing == 0).tolist())
        self.wealth, self.now = wealth[:, -1].tolist(), point(-1)


def _reserve(units: np.ndarray) -> np.ndarray:
    """The share of the purse that is not yet staked, after so many units."""
    return HORIZON / (units + HORIZON)


def _wealth(start: np.ndarray, units: np.ndarray, excess: np.ndarray, rate: float) -> np.ndarray:
    """Each bettor's wealth after each unit, by ``wealth = (wealth + deposit) * factor``.

    Unrolled, that is a sum of the deposits, each times the factors since it was made.
    """
    deposits = _reserve(units - 1) / (units + HORIZON)
    log_factors = np.log1p(excess * (ODDS - 1) / (1 - rate + rate * ODDS))
    growth = log_factors.cumsum(1)
    discounted = np.log(deposits) - (growth - log_factors)
    discounted[:, 0] = np.log(start + deposits[0])
    log_wealth = growth + np.logaddexp.accumulate(discounted, 1)
    return np.exp(log_wealth.clip(max=MOST_LOG_WEALTH))
