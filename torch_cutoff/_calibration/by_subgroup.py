"""A rule with all that a certificate says about it, for all the rows or for each subgroup."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_cutoff._calibration.ranked_rows import RankedRows
from torch_cutoff._calibration.sample import varies_within_groups
from torch_cutoff._calibration.tasks import all_failed
from torch_cutoff._input.groups import Partition
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.rows import OneClassError, Rows, require_rows
from torch_cutoff._input.targets import REASONS_SHOWN, Target, UnreachableError
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.edge_table import abstaining_rule
from torch_cutoff._runtime.notices import warn, warnings_about

DIGITS = frozenset(range(6, 18))  # that an edge may be printed with; 17 print any float exactly


class Calibrated(NamedTuple):
    """A rule, with all that a certificate says about it."""

    rule: Band | ClassRule
    target: Target
    rows: Rows | RankedRows  # the latter ranked as the rule ranks
    groups: np.ndarray | None
    abstaining: Sequence[int] = ()  # the tasks that could not meet their target
    unknown: Unknown | None = None
    is_given: bool = False  # whether the user fixed the rule beforehand
    subgroups: "Sequence[Subgroup]" = ()  # if there are any, the rule above abstains on every row
    digits: frozenset[int] = DIGITS  # those with which the printed rule decides these rows alike


class Subgroup(NamedTuple):
    name: Any
    calibrated: Calibrated
    is_certified: bool


def find_in_subgroups(
    find: Callable[[Any, Target, np.ndarray | None], Calibrated],
    rows: Rows | RankedRows,
    target: Target,
    groups: np.ndarray | None,
    partition: Partition,
) -> Calibrated:
    """Each subgroup that has rows gets an equal share of the failure probability."""
    names, codes = partition
    counted = counted_rows(rows)
    present = np.unique(codes[counted]).tolist()
    require_rows(torch.empty(len(present)))
    if groups is not None and target.confidence is not None:
        _require_whole_groups(groups[counted], codes[counted])
    stricter = target
    if target.confidence is not None and len(present) > 1:
        confidence = 1 - (1 - target.confidence) / len(present)
        stricter = Target(**target.keywords | {"confidence": confidence})

    def part(code: int) -> tuple[Any, Target, np.ndarray | None]:
        mask = codes == code
        return rows.take(mask), stricter, None if groups is None else groups[mask]

    calibrated: dict[int, Calibrated] = {}
    failures: dict[Any, ValueError] = {}
    for code in present:
        try:
            with warnings_about(f"In the subgroup {names[code]!r}: "):
                calibrated[code] = find(*part(code))
        except (OneClassError, UnreachableError) as error:
            failures[names[code]] = error
    if not calibrated:
        raise _all_failed(failures, target)
    if failures:
        warn(
            f"{len(failures)} of {len(present)} subgroups cannot meet the target, and so abstain "
            f"on every row: {list(failures)}. {_reasons(failures, target)}"
        )

    common = next(iter(calibrated.values()))._replace(abstaining=())
    digits = DIGITS.intersection(*(each.digits for each in calibrated.values()))
    common = common._replace(rule=abstaining_rule(common.rule), digits=digits)

    def subgroup(code: int) -> Subgroup:
        if code in calibrated:
            return Subgroup(names[code], calibrated[code], True)
        its_rows, _, its_groups = part(code)
        return Subgroup(names[code], common._replace(rows=its_rows, groups=its_groups), False)

    subgroups = list(map(subgroup, present))
    return common._replace(target=target, rows=rows, groups=groups, subgroups=subgroups)


def counted_rows(rows: Rows | RankedRows) -> np.ndarray:
    """The mask of those that count, in any task."""
    if isinstance(rows, RankedRows):
        return rows.counted
    if rows.weight is None:
        return np.ones(rows.scores.shape[-1], bool)
    return torch.atleast_2d(rows.weight > 0).any(0).numpy(force=True)


def _require_whole_groups(groups: np.ndarray, codes: np.ndarray) -> None:
    """Or the number of subgroups would depend on the very groups that test one of them."""
    if varies_within_groups(codes, groups):
        raise ValueError(
            "With by=, each group must lie within one subgroup, got one that spans several. Give "
            "all of a group's rows one subgroup, such as a patient's age at the first visit."
        )


def _all_failed(failures: dict[Any, ValueError], target: Target) -> ValueError:
    message = f"None of the {len(failures)} subgroups can meet the target."
    return all_failed(f"{message} {_reasons(failures, target)}", failures.values(), target)


def _reasons(failures: dict[Any, ValueError], target: Target) -> str:
    shown = list(failures.items())[:REASONS_SHOWN]
    reasons = " ".join(f"In the subgroup {name!r}: {error}" for name, error in shown)
    if target.confidence is None:
        return reasons
    return f"The subgroups share the failure probability, so each needs a higher level. {reasons}"
