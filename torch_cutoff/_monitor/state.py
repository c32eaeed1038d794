"""All that a monitor holds, and its JSON file. docs/formats.md describes that."""

import itertools
import math
import os
from dataclasses import dataclass
from typing import Any

from torch_cutoff._certificate.json_file import Document, Format
from torch_cutoff._certificate.schema import (
    in_turn,
    is_any,
    is_bool,
    is_name,
    is_text,
    is_unsure,
    many,
    names,
    number,
    one_of,
    or_null,
    require_fields,
    whole,
)
from torch_cutoff._input.arrays import read_share
from torch_cutoff._input.naming import Naming
from torch_cutoff._monitor.rates import UNSURE, Columns, Promise, make_watches, read_shares
from torch_cutoff._monitor.watch import ODDS, Point, Watch, Watches
from torch_cutoff._rules.record import Unsure

# Version 1 has fewer fields in its promise, and longer histories.
MONITOR_FILE = Format("torch_cutoff monitor", version=2, file_name="monitor.json")
STREAMS = ("with labels", "without labels")


@dataclass
class State:
    """An update replaces it whole."""

    confidence: float
    promise: Promise
    watches: Watches
    recent_groups: dict[str, list[str]]  # digests of the latest ones, in each of the streams

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if isinstance(fields["watches"], list):  # as older pickles have them
            self.watches = Watches(fields["watches"])


def save_state(path: str | os.PathLike[str], state: State) -> None:
    promise, watches = state.promise._asdict(), list(map(vars, state.watches))
    if state.promise.subgroups is None:  # so that the releases before subgroups can read it too
        del promise["subgroups"]
        for watch in watches:
            del watch["subgroup"]
    parts = {"promise": promise, "watches": watches}
    MONITOR_FILE.save(path, vars(state) | parts)


def load_state(path: str | os.PathLike[str]) -> State:
    return MONITOR_FILE.load(path, _read_state)


def _read_state(document: Document) -> State:
    parts = {"confidence": is_any, "promise": is_any, "recent_groups": is_any}
    require_fields(document, parts | {"watches": many(is_any)})
    require_fields(document["recent_groups"], {}, dict.fromkeys(STREAMS, many(is_text)))
    confidence, saved = read_share(document["confidence"], "confidence"), document["watches"]
    promise = _read_promise(document["promise"], len(saved))
    fresh = make_watches(promise, confidence)
    if len(fresh) != len(saved):
        raise ValueError(f"its promise needs {len(fresh)} watches, and it has {len(saved)}")
    watches = Watches(list(map(_read_watch, saved, fresh)))
    return State(confidence, promise, watches, document["recent_groups"])


def _read_promise(fields: Any, watches: int) -> Promise:
    columns = fields["columns"]
    if not or_null(in_turn(whole(1), is_bool))(columns):
        raise ValueError(f"columns cannot be {columns!r}")
    size, has_classes = columns or (0, False)
    subgroups = len(fields.get("subgroups") or [None])
    has_watch_each = not has_classes or "ppv" in fields["shares"]
    if (has_watch_each and size > watches) or (has_classes and size < 2):
        raise ValueError(f"it cannot have {watches} watches for {size} columns")
    required = {
        "shares": lambda shares: shares.keys() == read_shares(shares).keys(),
        "has_groups": is_bool,
        "columns": is_any,
        "names": names(max(size, 2)),
        "answers": or_null(is_bool),
        "unknown_label": or_null(is_name),
        "unsure": or_null(many(is_unsure, (1 if has_classes else size) * subgroups)),
    }
    optional = {
        "codes": names(size if has_classes else 2, or_null(is_name)),
        "task_names": many(lambda each: each is not None and names(size)(each)),
        "is_uncertified": is_bool,
        "had_masked_rows": is_bool,
        "coverage": or_null(number(0, 1)),
        "subgroups": lambda given: many(is_name)(given) and 0 < len(set(given)) == len(given),
    }
    require_fields(fields, required, optional)
    given = Promise(**fields)
    promise = given._replace(
        shares=read_shares(given.shares),
        columns=columns and Columns(*columns),
        names=given.names and tuple(given.names),
        unsure=list(map(Unsure._make, given.unsure)) if given.unsure else None,
        subgroups=given.subgroups and tuple(given.subgroups),
        codes=given.codes and tuple(given.codes),
        task_names=tuple(map(tuple, given.task_names)),
    )
    unknown = (promise.naming() or Naming(unknown_label=promise.unknown_label)).unknown()
    if unknown is not None and not isinstance(unknown.label, str):
        unknown.require_apart_from(size if has_classes else 2)
    return promise


def _read_watch(fields: Any, fresh: Watch) -> Watch:
    """``fresh`` is the one that the promise calls for."""
    slack = 0.05 if fresh.name == UNSURE else 1e-9  # version 1 bounds that share a little lower
    is_point = in_turn(whole(), number(0), number(0), number(0), whole())
    checks = {
        "name": one_of(fresh.name),
        "column": one_of(fresh.column),
        "rate": number(fresh.rate * (1 - slack), min(fresh.rate * (1 + slack), 1)),
        "failure": lambda value: number()(value) and math.isclose(value, fresh.failure),
        "wealth": many(number(0), len(ODDS)),
        "now": is_point,
        "alarm": or_null(is_point),
        "history": many(is_point),
        "spacing": lambda value: whole(1)(value) and value.bit_count() == 1,
        "passed": whole(),
    }
    if fresh.subgroup is not None:
        checks["subgroup"] = one_of(fresh.subgroup)
    require_fields(fields, checks)
    watch = Watch(**fields)
    watch.now, watch.history = Point(*watch.now), list(map(Point._make, watch.history))
    watch.alarm = watch.alarm and Point(*watch.alarm)
    _check_points(watch)
    return watch


def _check_points(watch: Watch) -> None:
    now, alarm, history = watch.now, watch.alarm, watch.history
    is_spaced = len(history) == now.units // watch.spacing + 1 and all(
        point.units == place * watch.spacing for place, point in enumerate(history)
    )
    points = history if history[-1:] == [now] else [*history, now]
    steps = itertools.pairwise(points)
    do_rise = all(a.units < b.units and a.at_stake < b.at_stake for a, b in steps)
    has_rung = alarm is None or 0 < alarm.units <= now.units
    if not (is_spaced and history[0] == Point() and do_rise and has_rung):
        raise ValueError(f"the totals of its watch of {watch.name} do not agree")
