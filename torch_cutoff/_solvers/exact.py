"""Choose the exact algorithm that suits the rows."""

import torch
from torch import Tensor

from torch_cutoff._band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.hard import hard_edges
from torch_cutoff._solvers.hard_cpu import hard_edges_cpu
from torch_cutoff._solvers.problem import build_problem
from torch_cutoff._solvers.smooth import smooth_edges


def exact_edges(
    rows: Rows, target: Target, temperature: float | Tensor = 0.0, relative: bool = False
) -> Tensor:
    """The optimum's edges, stacked, for float32 or float64 scores. Of many, the narrowest."""
    if isinstance(temperature, Tensor) or temperature > 0:
        return smooth_edges(rows, build_problem(rows, target), temperature, relative)
    is_plain = rows.scores.ndim == 1 and rows.labels.dtype == torch.bool
    if is_plain and is_on_host(rows.scores) and not isinstance(target.gamma, Tensor):
        return hard_edges_cpu(rows, target)
    with torch.no_grad():
        problem = build_problem(rows, target)
    return hard_edges(rows.scores, problem)


def exact_band(rows: Rows, target: Target, temperature: float = 0.0) -> Band:
    """The same as a band, in the scores' dtype."""
    return Band(*exact_edges(rows.widened(), target, temperature).to(rows.scores.dtype).unbind())
