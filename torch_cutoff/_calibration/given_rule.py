"""Read ``rule=``, a rule that was fixed beforehand. ``certified/claims.py`` tests it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import Band, read_band
from torch_cutoff._rules.class_rule import ClassRule, confidence_of, read_rule, rule_with
from torch_cutoff._rules.confidence import FeatureConfidence
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._runtime.tracing import at_least_float32
from torch_cutoff._solvers.solver import Solver

BREAKS_CONSTRAINTS = "rule= does not meet the layer's constraints. Change one of the two."


def read_given_band(rule: Any, scores: Tensor) -> Band:
    """A copy, which the user cannot change afterwards. One task has scalar edges."""
    if not isinstance(rule, Band):
        raise TypeError(
            f"With one score for each label, rule= must be a Band, got {type(rule).__name__}. For "
            "a single threshold, pass Band(threshold, threshold)."
        )
    edges = torch.stack(read_band(rule, scores)).detach().squeeze(-1)
    _require_numbers(edges)
    return Band(*edges.unbind())


def read_class_rule(rule: Any, classes: int) -> ClassRule:
    """A copy on the CPU, which holds only the confidence that it uses."""
    edge, weights, function = read_rule(rule)
    if len(edge) != classes:
        raise ValueError(f"rule= has {len(edge)} classes, but the scores have {classes}.")
    _require_numbers(edge)
    weights = None if weights is None else weights.detach().to("cpu", torch.float32, copy=True)
    copy = ClassRule(at_least_float32(edge.detach().to("cpu", copy=True)), weights, function)
    confidence = confidence_of(copy, may_wait=True)
    if isinstance(confidence, FeatureConfidence):
        raise ValueError("rule= cannot test a rule that uses features. Certify the model anew.")
    return rule_with(copy.edge, confidence)


def check_given_band(rule: Any, target: Target, tasks: int, solver: Solver | None) -> Band:
    _require_confidence(target)
    band = read_given_band(rule, torch.empty(0, dtype=torch.float64, device="cpu"))
    if band.lower.numel() != tasks:
        raise ValueError(
            f"rule= has {band.lower.numel()} task(s), but the scores have {tasks}. Give each task "
            "its own two edges."
        )
    extents = np.c_[-band.lower.double().numpy(), band.upper.double().numpy()]
    if solver is not None and not all(map(solver.limits(None, 1).allow, extents)):
        raise ValueError(BREAKS_CONSTRAINTS)
    return band


def check_given_rule(rule: Any, target: Target, classes: int, solver: Solver | None) -> None:
    _require_confidence(target)
    edge = read_class_rule(rule, classes).edge.double().numpy()
    if (edge == np.inf).all():
        raise ValueError("rule= abstains on every row, so there is nothing to certify.")
    if solver is not None and not solver.limits(classes, classes).allow(edge):
        raise ValueError(BREAKS_CONSTRAINTS)


def _require_confidence(target: Target) -> None:
    if target.confidence is None:
        raise ValueError(
            "rule= is tested at a confidence level, got confidence=None. To measure a rule on "
            "these rows, pass its decisions to summarize."
        )
    if target.seed is not None:
        warn_of_unused("seed", "a given rule is tested on all the rows")


def _require_numbers(edges: Tensor) -> None:
    if edges.isnan().any():
        raise ValueError("rule= has NaN edges, as a layer does until it is trained or calibrated.")
