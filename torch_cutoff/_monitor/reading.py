"""Read the arguments of ``Monitor.update``."""

import hashlib
from typing import Any

import numpy as np

from torch_cutoff._evaluation.counts import Outcomes
from torch_cutoff._input.arrays import Values, as_names
from torch_cutoff._input.columns import column_names
from torch_cutoff._input.groups import are_named, groups_of_rows
from torch_cutoff._input.labels import Unknown, as_indices_or_unknown, read_unknown
from torch_cutoff._monitor.promise import Columns, Promise
from torch_cutoff._rules.decisions import AnyDecision, is_dense

REMEMBERED_GROUPS = 1000


def read_labels(labels: Any, promise: Promise) -> tuple[Values, Unknown | None]:
    """As numbers, by the names that the certificate holds."""
    names, columns, unknown = promise.names, promise.columns, read_unknown(promise.unknown_label)
    if columns is not None and columns.are_several_tasks:
        return _in_task_order(labels, promise), unknown
    if names is None and as_names(labels).dtype.kind in "US":
        raise TypeError("The promise names no classes, so pass each row's class as an index.")
    indices, unknown = as_indices_or_unknown(labels, names, unknown)
    if indices is not labels:
        return indices, unknown
    # Which of the two the numbers are must not change from one batch to the next.
    if names is not None and not all(isinstance(name, str) for name in names):
        raise ValueError(f"labels must be among the certificate's classes, {list(names)[:12]}.")
    return labels, None if isinstance(promise.unknown_label, str) else unknown


def _in_task_order(labels: Any, promise: Promise) -> Values:
    given = column_names(labels)
    if given is None or promise.names is None or set(given) != set(promise.names):
        return labels
    return labels.iloc[:, [given.index(name) for name in promise.names]]


def read_columns(outcomes: Outcomes, has_classes: bool, expected: Columns | None) -> Columns:
    tasks = outcomes.truth.shape[:-1].numel()
    found = Columns(outcomes.classes if has_classes else tasks, has_classes)
    if expected not in (None, found):
        raise ValueError(
            f"The monitor is for {expected}, got a decision for {found}. Pass the decisions of "
            "the certified rule."
        )
    return found


def number_groups(
    groups: Any, decision: AnyDecision, rows: int, promise: Promise
) -> np.ndarray | None:
    """Each row's group, numbered in their order of arrival. None if the rows are independent."""
    if groups is None and promise.has_groups and not is_dense(decision):
        raise ValueError(
            "The promise is averaged over groups, so pass groups=, with an identifier for each "
            "row. If every row is from a different group, pass groups=False."
        )
    codes = groups_of_rows(groups, [(len(decision.score), rows)], least=0)
    if codes is None:
        return None
    _, first_rows, codes = np.unique(codes, return_index=True, return_inverse=True)
    return first_rows.argsort().argsort()[codes]


def with_new_groups(recent: list[str], groups: Any) -> list[str]:
    """Digests of the latest groups' names. A group that came in pieces would count twice."""
    if not are_named(groups):
        return recent
    names, known = dict.fromkeys(as_names(groups).ravel().tolist()), set(recent)
    digests = [hashlib.sha256(str(name).encode()).hexdigest()[:16] for name in names]
    for name, digest in zip(names, digests, strict=True):
        if digest in known:
            raise ValueError(
                f"The group {name!r} was in an earlier update too. Pass all the rows of a group "
                "in one call, and give every group an identifier of its own."
            )
    return (recent + digests)[-REMEMBERED_GROUPS:]
