"""The evidence that a rate has risen: an e-process which restarts at every row.

A monitor may watch thousands of rates, so it keeps them as the rows of a few arrays.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torch_cutoff._calibration.sample import CHUNK, chunks

ODDS = np.array([[1.25], [1.75], [3.0], [8.0]])  # by how much a change may raise an error's odds
HORIZON = 1000  # half of the purse is staked on a change within this many rows
MOST_LOG_WEALTH = 700.0  # any more would overflow
ALL_POINTS, LEAST_POINTS, MOST_POINTS = 1 << 16, 4, 256  # in all the histories, and in each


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
    """One rate, such as the risk in one task, as a report shows it and a file holds it.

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
    subgroup: int | None = None  # its place among the promise's


class Watches:
    """Many a ``Watch``, with a row of each array for each. A point has the fields of ``Point``.

    A watch that has raised no alarm has one at 0 units, and its history ends in rows of zeros.
    """

    def __init__(self, watches: Sequence[Watch] = ()) -> None:
        self.name = np.array([watch.name for watch in watches], str)
        self.column = np.array([-1 if w.column is None else w.column for w in watches], int)
        self.subgroup = np.array([-1 if w.subgroup is None else w.subgroup for w in watches], int)
        self.rate = np.array([watch.rate for watch in watches], float)
        self.failure = np.array([watch.failure for watch in watches], float)
        self.passed = np.array([watch.passed for watch in watches], int)
        self.wealth = np.array([watch.wealth for watch in watches], float).reshape(-1, len(ODDS))
        self.now = _as_array([watch.now for watch in watches])
        self.alarm = _as_array([watch.alarm or Point() for watch in watches])
        points = np.clip(ALL_POINTS // max(len(watches), 1), LEAST_POINTS, MOST_POINTS)
        self.history = np.zeros((len(watches), points, len(Point._fields)))
        spacings = self._spacing(self.now[:, 0]).tolist()
        for history, watch, spacing in zip(self.history, watches, spacings, strict=True):
            if spacing < watch.spacing:
                raise ValueError(f"its spacing of {watch.spacing} is too wide")
            kept = watch.history[:: spacing // watch.spacing]
            history[: len(kept)] = kept

    @property
    def have_rung(self) -> np.ndarray:
        return self.alarm[:, 0] > 0

    def most_suspect(self, count: int) -> list[Watch]:
        """Those with an alarm, and then those nearest to one. If all fit, they keep their order."""
        if len(self) <= count:
            return list(self)
        nearness = self.now[:, Point._fields.index("evidence")] * self.failure
        return [self[row] for row in np.lexsort((-nearness, ~self.have_rung))[:count]]

    def copy(self) -> "Watches":
        return copy.deepcopy(self)

    def observe(self, rows: np.ndarray, at_stake: np.ndarray, errors: np.ndarray) -> None:
        """For each of these watches, each unit in turn: its share at stake, and that in error."""
        for chunk in chunks(at_stake.shape[1], max(CHUNK // len(rows), 1)):
            counts = at_stake[:, chunk] > 0
            taken = counts.sum(1)
            if (active := np.flatnonzero(taken)).size:
                # Each watch's own units come first. Those after them are padding.
                order = (~counts[active]).argsort(1, kind="stable")[:, : taken.max()]
                cells = active[:, None], chunk.start + order
                places = self.passed[rows[active], None] + chunk.start + order + 1
                self._advance(rows[active], at_stake[cells], errors[cells], places, taken[active])
        self.passed[rows] += at_stake.shape[1]

    def __len__(self) -> int:
        return len(self.name)

    def __getitem__(self, row: int) -> Watch:
        now, column = _as_point(self.now[row]), int(self.column[row])
        alarm, spacing = _as_point(self.alarm[row]), int(self._spacing(self.now[row, 0]))
        return Watch(
            str(self.name[row]),
            None if column < 0 else column,
            float(self.rate[row]),
            float(self.failure[row]),
            self.wealth[row].tolist(),
            now,
            alarm if alarm.units else None,
            list(map(_as_point, self.history[row, : now.units // spacing + 1])),
            spacing,
            int(self.passed[row]),
            None if self.subgroup[row] < 0 else int(self.subgroup[row]),
        )

    def __iter__(self) -> Iterator[Watch]:
        return map(self.__getitem__, range(len(self)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"subgroup": np.full(len(state["name"]), -1)} | state)  # older lack it

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Watches) and list(self) == list(other)

    def _spacing(self, units: np.ndarray) -> np.ndarray:
        """The least power of two at which a history has room for so many units."""
        return np.int64(1) << np.frexp(units // self.history.shape[1])[1]

    def _advance(
        self,
        rows: np.ndarray,
        at_stake: np.ndarray,
        errors: np.ndarray,
        places: np.ndarray,
        taken: np.ndarray,
    ) -> None:
        before, rate = Point._make(self.now[rows].T[:, :, None]), self.rate[rows, None]
        steps = np.arange(1, errors.shape[1] + 1)
        units, is_unit = before.units + steps, steps <= taken[:, None]
        wealth = _wealth(self.wealth[rows], units, errors - rate * at_stake, rate)
        evidence = wealth.mean(1) + _reserve(units)
        totals = before.at_stake + at_stake.cumsum(1), before.errors + errors.cumsum(1)
        evidence[(rate == 0) & (totals[1] > 0)] = math.exp(MOST_LOG_WEALTH)  # one error refutes it
        points = np.stack([units, *totals, evidence, places], -1)

        rings = is_unit & (evidence >= 1 / self.failure[rows, None])
        new = np.flatnonzero(rings.any(1) & ~self.have_rung[rows])
        self.alarm[rows[new]] = points[new, rings[new].argmax(1)]

        each, last = np.arange(len(rows)), taken - 1
        spacing = self._spacing(units[each, last])
        self._thin(rows, spacing // self._spacing(self.now[rows, 0]))
        watch, step = np.nonzero(is_unit & (units % spacing[:, None] == 0))
        slot = units[watch, step].astype(int) // spacing[watch]
        self.history[rows[watch], slot] = points[watch, step]
        self.wealth[rows], self.now[rows] = wealth[each, :, last], points[each, last]

    def _thin(self, rows: np.ndarray, factors: np.ndarray) -> None:
        for factor in np.unique(factors[factors > 1]):
            thinned = rows[factors == factor]
            kept = self.history[thinned, ::factor]
            self.history[thinned] = 0
            self.history[thinned, : kept.shape[1]] = kept


def _as_array(points: Sequence[Point]) -> np.ndarray:
    return np.array(points, float).reshape(-1, len(Point._fields))


def _as_point(values: np.ndarray) -> Point:
    units, at_stake, errors, evidence, place = values.tolist()
    return Point(int(units), at_stake, errors, evidence, int(place))


def _reserve(units: np.ndarray) -> np.ndarray:
    """The share of the purse that is not yet staked, after so many units."""
    return HORIZON / (units + HORIZON)


def _wealth(
    start: np.ndarray, units: np.ndarray, excess: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """``(watches, bettors, units)``, by ``wealth = (wealth + deposit) * factor``.

    Unrolled, that is a sum of the deposits, each times the factors since it was made.
    """
    units, excess, rate = units[:, None], excess[:, None], rate[:, None]  # alike for all bettors
    deposits = _reserve(units - 1) / (units + HORIZON)
    log_factors = np.log1p(excess * (ODDS - 1) / (1 - rate + rate * ODDS))
    growth = log_factors.cumsum(-1)
    discounted = np.log(deposits) - (growth - log_factors)
    discounted[..., 0] = np.log(start + deposits[..., 0])
    log_wealth = growth + np.logaddexp.accumulate(discounted, -1)
    return np.exp(log_wealth.clip(max=MOST_LOG_WEALTH))
