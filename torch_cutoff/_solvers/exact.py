"""Choose the exact algorithm that suits the rows."""

from torch import Tensor

from torch_cutoff._band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._runtime.tracing import is_on_host
from torch_cutoff._solvers.hard import hard_band
from torch_cutoff._solvers.hard_cpu import hard_band_cpu
from torch_cutoff._solvers.smooth import smooth_band
from torch_cutoff._solvers.smooth_cpu import smooth_band_cpu


def exact_band(rows: Rows, target: Target, temperature: float, relative: bool = False) -> Band:
    """The optimum for float32 or float64 scores. Where the LP has many, the narrowest."""
    plain = rows.scores.ndim == 1 and rows.weight is None and not isinstance(target.gamma, Tensor)
    on_cpu = plain and is_on_host(rows.scores)
    if temperature == 0:
        return hard_band_cpu(rows, target) if on_cpu else hard_band(rows, target)
    band = smooth_band_cpu(rows, target, temperature, relative) if on_cpu else None
    return band or smooth_band(rows, target, temperature, relative)
