"""The default problems, which suit ``CutoffLoss``, and what stands in where a batch has no band."""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import widest_float
from torch_cutoff._solvers.exact.band import exact_edges
from torch_cutoff._solvers.exact.classes import class_edges
from torch_cutoff._solvers.heat import Temperature
from torch_cutoff._solvers.rivals import pose_rivals

TWO_CLASS_ERROR_RATE, MANY_CLASS_ERROR_RATE = 0.04, 0.02
TEMPERATURE = Temperature(0.4, relative=True)


def default_layer(has_classes: bool) -> dict[str, Any]:
    """The options of a ``CutoffLayer`` that solves them."""
    rate = MANY_CLASS_ERROR_RATE if has_classes else TWO_CLASS_ERROR_RATE
    return {"error_rate": rate, "temperature": TEMPERATURE.value, "relative": TEMPERATURE.relative}


def default_band(rows: Rows) -> Tensor:
    """The stacked edges, for float32 or float64 scores."""
    edges, has_band = exact_edges(rows, Target(error_rate=TWO_CLASS_ERROR_RATE), TEMPERATURE)
    return settled(edges, has_band, 0.0, is_finite(rows.scores))


def default_edge(rivals: Rows, classes: int) -> Tensor:
    """Each class's edge. ``rivals`` holds each row's best wrong class."""
    assert rivals.weight is not None
    total = rivals.weight.sum(dtype=widest_float(rivals.scores.device))
    problem = pose_rivals(rivals, total, Target(error_rate=MANY_CLASS_ERROR_RATE), classes, False)
    edge = class_edges(problem, TEMPERATURE).expand(classes)
    return settled(edge, total > 0, 0.0, is_finite(rivals.scores))


def is_finite(scores: Tensor) -> Tensor:
    return scores.detach().abs().amax() < torch.inf


def settled(edges: Tensor, has_band: Tensor, otherwise: Tensor | float, finite: Tensor) -> Tensor:
    """An overflow must reach the gradient too, so that a GradScaler skips the step."""
    return torch.where(has_band, edges, otherwise) * torch.where(finite, 1.0, torch.nan)
