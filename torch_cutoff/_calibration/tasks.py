"""Calibrate two classes in one task or several, where one that fails must not stop the others."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._calibration.band_search import (
    Cuts,
    cheapest_band,
    least_error_band,
    most_coverage_band,
    narrowest_band,
    rule_in_ends,
    rule_out_starts,
)
from torch_cutoff._calibration.prevalence import at_prevalence
from torch_cutoff._calibration.sample import Sample, like_scores, samples
from torch_cutoff._input.columns import Names, list_of, name_of
from torch_cutoff._input.mistakes import warn_if_reversed
from torch_cutoff._input.rows import OneClassError, Rows, check_sample, require_finite, require_rows
from torch_cutoff._input.targets import REASONS_SHOWN, Target, UncertifiableError, UnreachableError
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.notices import warn
from torch_cutoff._solvers.exact import exact_band
from torch_cutoff._solvers.solver import Limits

Failures = dict[int, ValueError]
DEVIATIONS = 2  # among many tasks, a rare one's few positives may score low by chance


def calibrate_tasks(
    rows: Rows,
    target: Target,
    groups: np.ndarray | None,
    names: Names = None,
    rule: Band | None = None,
    limits: Limits | None = None,
) -> tuple[Band, Failures]:
    """The band, and why any tasks could not meet their targets. Those abstain on every row.

    A given ``rule`` is only tested. A certified band that is searched for meets the ``limits``.
    """

    def find(of_task: Rows, task: int) -> Band:
        if rule is None:
            return _calibrate_task(of_task, target.of_task(task), groups, limits)
        band = Band(*(edge.flatten()[task] for edge in rule))
        return tested_band(band, of_task, target.of_task(task), groups)

    if rows.scores.ndim == 1:
        check_sample(rows)
        warn_if_reversed(rows)
        return find(rows, 0), {}

    require_rows(rows.scores)
    require_finite(rows.scores, "scores")
    warn_if_reversed(rows, DEVIATIONS, names=names)
    edges: dict[int, Tensor] = {}
    failures: Failures = {}
    for task in range(rows.count_tasks()):
        try:
            check_sample(of_task := rows.of_task(task))
            edges[task] = torch.stack(find(of_task, task))
        except (OneClassError, UnreachableError) as error:
            failures[task] = error
    if not edges:
        message = f"None of the {len(failures)} tasks can meet the target."
        raise all_failed(f"{message} {_reasons(failures, names)}", failures.values(), target)
    shut = next(iter(edges.values())).new_tensor([-np.inf, np.inf])
    by_task = [edges.get(task, shut) for task in range(rows.count_tasks())]
    return Band(*torch.stack(by_task, 1)), failures


def tested_band(band: Band, rows: Rows, target: Target, groups: np.ndarray | None) -> Band:
    from torch_cutoff._calibration.certified.claims import check_band

    (sample,) = samples(rows, groups, target)
    check_band(sample, target, *band.tolist())
    return band


@torch.no_grad()
def _calibrate_task(
    rows: Rows, target: Target, groups: np.ndarray | None, limits: Limits | None
) -> Band:
    """For rows that ``check_sample`` has passed."""
    if target.prevalence is not None and target.confidence is None:
        rows = at_prevalence(rows, target.prevalence)
    if target.is_linear:
        return exact_band(rows, target)
    if len(target.edges) == 1:  # half precision has no numbers between its scores
        rows = rows.widened()
    (sample,) = samples(rows, groups, target)
    return Band(*like_scores(np.array(_edges(sample, target, limits), np.float64), rows.scores))


def _edges(sample: Sample, target: Target, limits: Limits | None) -> tuple[float, float]:
    if target.confidence is not None:
        from torch_cutoff._calibration.certified.procedures import certified_band

        return certified_band(sample, target, limits)
    if target.coverage is not None:
        return least_error_band(sample, target.coverage)
    if target.risk is not None:
        return most_coverage_band(sample, target.risk)
    cuts = Cuts(sample)
    if target.costs is not None:
        return cheapest_band(cuts, **target.costs)
    return narrowest_band(cuts, rule_out_starts(cuts, target), rule_in_ends(cuts, target))


def warn_of_gaps(
    rows: Rows, band: Band, target: Target, failures: Failures, names: Names = None
) -> None:
    """One warning, of the tasks that failed, that decide nothing, or that never say "positive"."""
    lowest = highest = rows.scores.detach()
    if rows.weight is not None:
        lowest = lowest.masked_fill(rows.weight == 0, np.inf)
        highest = highest.masked_fill(rows.weight == 0, -np.inf)
    rules_out, rules_in = lowest.amin(-1) < band.lower, highest.amax(-1) > band.upper
    remedy = "Allow more errors, pass more rows, or use a score with finer steps."
    if rows.scores.ndim == 1:
        if not (rules_out or rules_in):
            warn(
                f"The band for {target.keywords} decides none of these rows: it abstains on all "
                f"of them. {remedy}"
            )
        return

    def tasks_where(mask: Tensor) -> list[int]:
        return [task for task in mask.nonzero().flatten().tolist() if task not in failures]

    sentences = []
    if failures:
        sentences.append(
            f"{len(failures)} of {rows.count_tasks()} tasks cannot meet the target, and so abstain "
            f"on every row: {list_of(failures, names)}. {_reasons(failures, names)}"
        )
    if idle := tasks_where(~rules_out & ~rules_in):
        sentences.append(
            f"The band decides none of these rows in task(s) {list_of(idle, names)}. {remedy}"
        )
    if silent := tasks_where(rules_out & ~rules_in):
        sentences.append(
            f"The label of task(s) {list_of(silent, names)} is never predicted: none of these rows "
            "is decided positive. For a rare label, choose miss_rate or ppv as the target."
        )
    if sentences:
        warn(" ".join(sentences))


def all_failed(message: str, errors: Iterable[ValueError], target: Target) -> ValueError:
    """One error for parts of which any one would have done."""
    if target.confidence is None:
        return UnreachableError(message)
    needs = [getattr(error, "rows_needed", None) for error in errors]
    return UncertifiableError(message, min(filter(None, needs), default=None))


def _reasons(failures: Failures, names: Names) -> str:
    shown = list(failures.items())[:REASONS_SHOWN]
    return " ".join(f"In task {name_of(task, names)}: {error}" for task, error in shown)
