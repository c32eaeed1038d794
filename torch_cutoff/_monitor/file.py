"""All that a monitor holds, and its JSON file in format version 1."""

import os
from dataclasses import dataclass, field
from typing import Any

from torch_cutoff._certificate.file import Format
from torch_cutoff._certificate.record import Unsure
from torch_cutoff._monitor.promise import Columns, Promise
from torch_cutoff._monitor.watch import Point, Watch

FORMAT = Format("torch_cutoff monitor", version=1, file_name="monitor.json")


@dataclass
class State:
    confidence: float
    promise: Promise
    watches: list[Watch] = field(default_factory=list)
    # The latest groups that came "with labels", and "without labels".
    recent_groups: dict[str, list[str]] = field(default_factory=dict)


def save(path: str | os.PathLike[str], state: State) -> None:
    parts = {"promise": state.promise._asdict(), "watches": list(map(vars, state.watches))}
    FORMAT.save(path, vars(state) | parts)


def load(path: str | os.PathLike[str]) -> State:
    document = FORMAT.load(path)
    watches = list(map(_read_watch, document["watches"]))
    promise = _read_promise(document["promise"])
    return State(document["confidence"], promise, watches, document["recent_groups"])


def _read_promise(fields: dict[str, Any]) -> Promise:
    given = Promise(**fields)
    return given._replace(
        shares={name: tuple(s) if isinstance(s, list) else s for name, s in given.shares.items()},
        columns=given.columns and Columns(*given.columns),
        names=given.names and tuple(given.names),
        unsure=given.unsure and list(map(Unsure._make, given.unsure)),
    )


def _read_watch(fields: dict[str, Any]) -> Watch:
    watch = Watch(**fields)
    watch.now, watch.history = Point(*watch.now), list(map(Point._make, watch.history))
    watch.alarm = watch.alarm and Point(*watch.alarm)
    return watch
