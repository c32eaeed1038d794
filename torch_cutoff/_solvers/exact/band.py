"""Choose the exact algorithm that suits the rows."""

import torch
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._rules.band import Band
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.exact.hard import hard_edges
from torch_cutoff._solvers.exact.hard_cpu import hard_edges_cpu
from torch_cutoff._solvers.exact.smooth import smooth_edges
from torch_cutoff._solvers.heat import Temperature
from torch_cutoff._solvers.problem import Solved, build_problem


def exact_edges(rows: Rows, target: Target, temperature: Temperature) -> Solved:
    """The optimum, for float32 or float64 scores. Of many, the narrowest."""
    if temperature.is_smooth():
        return smooth_edges(rows, target, temperature)
    is_plain = rows.scores.ndim == 1 and rows.labels.dtype == torch.bool
    if is_plain and is_on_host(rows.scores) and not isinstance(target.gamma, Tensor):
        edges, has_band = hard_edges_cpu(rows, target)
        return Solved(edges, torch.tensor(has_band, device="cpu"))
    with torch.no_grad():
        problem = build_problem(rows, target)
    return Solved(hard_edges(rows.scores, problem), problem.has_both_classes())


def exact_band(rows: Rows, target: Target, temperature: float = 0.0) -> Band:
    """The same as a band, in the scores' dtype."""
    edges, has_band = exact_edges(rows.widened(), target, Temperature(temperature))
    if temperature > 0:
        # A single class pushes a smooth band as far as it can go.
        positives = rows.labels if rows.weight is None else rows.labels.logical_and(rows.weight)
        farthest = torch.full_like(edges, torch.finfo(edges.dtype).max)
        edges = torch.where(has_band, edges, torch.where(positives.any(-1), -farthest, farthest))
    return Band(*edges.to(rows.scores.dtype).unbind())
