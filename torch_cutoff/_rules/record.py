"""A certificate's record: what a calibration promised, and what it saw.

Files, pickles and a layer's buffer hold it as plain JSON fields, which docs/formats.md describes.
The library reads those only through ``Record``. A field that was not written has its default.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from torch_cutoff._rules.edge_table import EdgeTable, read_table
from torch_cutoff._rules.unsure import Unsure

Fields: TypeAlias = dict[str, Any]

OUTCOMES = ("decided", "errors", "flagged", "misses")
BY_CLASS = ("class_decided", "class_errors")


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
    subgroups: tuple[SubgroupCounts, ...] = ()
    table: EdgeTable | None = None  # their edges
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
        values["subgroups"] = tuple(
            SubgroupCounts(**_typed(each, SubgroupCounts), is_certified=bool(each["rule"]))
            for each in subgroups
        )
    return Record(**values, fields=fields)


def _typed(fields: Fields, kind: type[RowCounts]) -> Fields:
    """The fields that this class knows, with tuples in the place of lists."""
    values = {key: _frozen(v) for key, v in fields.items() if key in kind.__dataclass_fields__}
    values |= {key: (values[key],) for key in OUTCOMES if isinstance(values.get(key), int)}
    return values | {"unsure": tuple(map(Unsure._make, fields.get("unsure", ())))}


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
