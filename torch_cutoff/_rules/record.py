"""A certificate's record: what a calibration promised, and what it saw.

Files, pickles and a layer's buffer hold it as plain JSON fields, which docs/formats.md describes.
The library reads those only through ``Record``. A field that was not written has its default.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torch_cutoff._rules.edge_table import EdgeTable, read_table

Fields: TypeAlias = dict[str, Any]

OUTCOMES = ("decided", "errors", "flagged", "misses")
BY_CLASS = ("class_decided", "class_errors")

UNSURE_SHARE = 0.1
FOR_TIES = 0.1  # of the chance that its bound fails, for the other sizes that ties may give it
SAME_SCORE = 1e-6  # a relative difference that rounding alone can make


class Unsure(NamedTuple):
    """An open interval that lies within two of ``rows`` independent scores, ``ranks`` apart.

    A rule's least sure rows lay there, which a monitor uses. docs/proofs.md gives the argument.
    None stands for an infinite end, which JSON lacks.
    """

    rows: int
    ranks: int
    lower: float | None
    upper: float | None

    def greatest_share(self, failure: float) -> float:
        """A bound on its true share of rows, wherever it was placed, and however ties sized it."""
        from scipy.special import betainccinv  # slow to import

        if self.ranks > self.rows:
            return 1.0
        is_usual = self.ranks == _usual_ranks(self.rows)
        failure *= 1 - FOR_TIES if is_usual else FOR_TIES / self.rows
        places = self.rows + 2 - self.ranks
        return float(betainccinv(self.ranks, self.rows + 1 - self.ranks, failure / places))


@dataclass(frozen=True)
class RowCounts:
    """Of all the calibration rows, or of one subgroup's.

    Each of the outcomes has an entry for each task, or with many classes just one.
    """

    rows: int = 0
    groups: int | None = None
    classes: tuple[Any, ...] = ()  # the rows of each class, or each task's negatives and positives
    decided: tuple[int, ...] = ()
    errors: tuple[int, ...] = ()
    flagged: tuple[int, ...] = ()
    misses: tuple[int, ...] = ()
    least_precise: tuple[int, ...] = ()  # a class, its answers, and the errors among them
    abstaining: tuple[int, ...] = ()  # the tasks that could not be certified
    unsure: tuple[Unsure, ...] = ()

    @property
    def tasks(self) -> int:
        """0 with many classes."""
        return len(self.classes) if self.classes and isinstance(self.classes[0], tuple) else 0


@dataclass(frozen=True)
class SubgroupCounts(RowCounts):
    name: Any = None
    is_certified: bool = False


class PoolCounts(NamedTuple):
    """Of a pool whose labelled rows ``rows_to_label`` chose."""

    rows: int
    decided: int
    budget: int
    first_cut: float


@dataclass(frozen=True)
class Record(RowCounts):
    fields: Fields = field(default_factory=dict)  # as they were written, to write them again
    target: Mapping[str, Any] = field(default_factory=dict)  # empty if the record was damaged
    table: EdgeTable | None = None  # the edges of its subgroups, if it has any
    class_decided: tuple[int, ...] = ()  # with many classes and no subgroups, by true class
    class_errors: tuple[int, ...] = ()
    pool: PoolCounts | None = None
    masked: int = 0
    weighted: bool = False
    constrained: bool = False
    is_given: bool = False  # whether the rule was fixed beforehand
    digits: int | None = None  # that the edges print with, if the usual ones are too few
    unknown_label: Any = None
    seed: int | None = None
    # Only a model's record has the rest.
    form: Mapping[str, Any] = field(default_factory=dict)
    autocast: str | None = None
    weights: str | None = None
    fingerprint: str | None = None
    settings: str | None = None
    probe: tuple[float, ...] | None = None
    caches: tuple[str, ...] = ()

    @cached_property  # a layer reads the record often, and never needs these
    def subgroups(self) -> tuple[SubgroupCounts, ...]:
        return tuple(
            SubgroupCounts(**_typed(each, SubgroupCounts), is_certified=bool(each["rule"]))
            for each in self.fields.get("subgroups", ())
        )

    def certified_subgroups(self) -> list[SubgroupCounts]:
        return [subgroup for subgroup in self.subgroups if subgroup.is_certified]

    def unsure_intervals(self) -> list[Unsure]:
        """Each task's, and with subgroups those of each certified one in turn."""
        parts: Sequence[RowCounts] = self.certified_subgroups() or [self]
        return [interval for part in parts for interval in part.unsure]


def read_record(fields: Fields) -> Record:
    values = _typed(fields, Record)
    if "pool" in fields:
        values["pool"] = PoolCounts(**fields["pool"])
    if subgroups := fields.get("subgroups"):
        values["table"] = read_table({each["name"]: each["rule"] for each in subgroups})
    return Record(**values, fields=fields)


def _typed(fields: Fields, kind: type[RowCounts]) -> Fields:
    """The fields that this class knows, with tuples in the place of lists."""
    values = {key: _frozen(v) for key, v in fields.items() if key in kind.__dataclass_fields__}
    values |= {key: (values[key],) for key in OUTCOMES if isinstance(values.get(key), int)}
    return values | {"unsure": tuple(map(Unsure._make, fields.get("unsure", ())))}


def _frozen(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return tuple(map(tuple, value) if value and isinstance(value[0], list) else value)


def are_unsure(scores: np.ndarray, intervals: Sequence[Unsure]) -> np.ndarray:
    """For ``(tasks, n)`` scores. True for NaN too."""
    lower = np.array([each.lower for each in intervals], float)  # None becomes NaN
    upper = np.array([each.upper for each in intervals], float)
    return ~((scores <= lower[:, None]) | (scores >= upper[:, None]))


def _usual_ranks(rows: int) -> int:
    return max(math.ceil(UNSURE_SHARE * rows), 1)


def unsure_around(center: float, scores: np.ndarray) -> Unsure:
    """It holds whole ties, and ends midway between scores, so that no rounding moves a tie out."""
    rows, ordered = len(scores), np.sort(scores).astype(np.float64)
    inside = _usual_ranks(rows) - 1
    start = np.clip(ordered.searchsorted(center) - inside // 2, 0, rows - inside)
    gaps = _gaps(ordered)
    ends = start, start + inside
    first, last = gaps[gaps.searchsorted(ends[0], "right") - 1], gaps[gaps.searchsorted(ends[1])]
    within = gaps[(gaps >= ends[0]) & (gaps <= ends[1])]
    if last - first > rows / 2 and len(within) > 1:  # so large a tie could hardly grow
        first, last = within[0], within[-1]

    def midway(gap: int) -> float:
        return float(ordered[gap - 1] / 2 + ordered[gap] / 2)

    if first == last and rows:
        end = float(ordered[min(first, rows - 1)])
        return Unsure(rows, 1, end, end)
    lower, upper = midway(first) if first else None, midway(last) if last < rows else None
    return Unsure(rows, int(last - first) + 1, lower, upper)


def _gaps(ordered: np.ndarray) -> np.ndarray:
    """How many scores lie below each gap that is wider than rounding, and 0 and all of them."""
    halves = ordered / 2  # whose differences cannot overflow
    size = np.minimum(np.abs(halves[1:]), np.ptp(halves) if len(halves) else 0)
    return np.r_[0, np.flatnonzero(np.diff(halves) > SAME_SCORE * size) + 1, len(ordered)]
