"""The band of scores to abstain on, and the decisions that it makes."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, note_order
from torch_cutoff._runtime.tracing import is_readable, register_result, sent, widest_float

# The library's edges are tensors. Any lets a user type plain numbers too, as in ``Band(0, 1)``.
Edge: TypeAlias = Tensor | Any


class Band(NamedTuple):
    """The closed interval of scores to abstain on.

    A row below it is decided negative, and a row above it positive.

    Attributes:
        lower: The lower edge: a scalar for one task, and ``(tasks,)`` for several.
        upper: The upper edge, of the same shape.

    Examples:
        >>> import torch
        >>> band = Band(torch.tensor(-1.0), torch.tensor(2.0))
        >>> band.decide([-3.0, -1.0, 1.0, 2.5]).sign
        tensor([-1,  0,  0,  1])
    """

    lower: Edge
    upper: Edge

    @property
    def center(self) -> Tensor:
        """The middle of the band, which the paper calls c."""
        return midpoint(self.lower, self.upper)

    @property
    def half_width(self) -> Tensor:
        """Half of the band's width, which the paper calls d."""
        return self.upper / 2 - self.lower / 2

    def tolist(self) -> list[Any]:
        """The edges as plain numbers, for instance for pandas' ``between``.

        Returns:
            ``[lower, upper]``. With several tasks, each is a list.
        """
        return [edge.tolist() if isinstance(edge, Tensor) else edge for edge in self]

    def decide(self, scores: Values) -> "Decision":
        """Decide each score.

        Args:
            scores: Of any shape for one task, and ``(n, tasks)`` for several.

        Returns:
            A ``Decision``, on the scores' device and in their shape.
        """
        score = as_floats(scores, "scores")
        band = read_band(self, score)
        find_task_dim(score, band.lower.numel())
        decision = decide(score, band, is_bounded=False)
        note_order(decision.accepted, scores)
        return decision


class Decision(NamedTuple):
    """What a band makes of some scores.

    Attributes:
        score: The scores.
        label: The best guess for every row: whether its score is above the band's centre, or
            above 0 if an edge is infinite or missing.
        accepted: False on the closed band, and for NaN.
        band: The band that decided.
    """

    score: Tensor
    label: Tensor
    accepted: Tensor
    band: Band

    @property
    def sign(self) -> Tensor:
        """-1 for negative, +1 for positive and 0 for abstention."""
        return (2 * self.label - 1) * self.accepted

    def numpy(self) -> "Decision":
        """Convert it to NumPy arrays, which can index a data frame.

        Returns:
            A ``Decision`` whose fields are arrays.
        """
        return Decision._make([*as_arrays(self[:3]), Band(*as_arrays(self.band))])


def find_task_dim(score: Tensor, tasks: int) -> int | None:
    """Several tasks need a column each. One takes scores of any shape."""
    if tasks > 1 and (score.ndim != 2 or score.shape[1] != tasks):
        raise ValueError(
            f"scores must have shape (n, {tasks}) for a band of {tasks} tasks, got "
            f"{tuple(score.shape)}. Pass one column for each task."
        )
    return 1 if tasks > 1 else None


def midpoint(low: Tensor, high: Tensor) -> Tensor:
    """Halving first avoids overflow; the clamp undoes its rounding of subnormal numbers."""
    return torch.add(low * 0.5, high, alpha=0.5).clamp(low, high)


def decide(score: Tensor, band: Band, is_bounded: bool) -> Decision:
    """Decide scores that match the band in device and shape. A bounded band has a finite width."""
    lower, upper = band
    compared = score
    if score.dtype != lower.dtype:
        # Left alone, torch would round a scalar edge to the scores' dtype.
        dtype = torch.promote_types(score.dtype, lower.dtype)
        compared = score.to(dtype)
    accepted = (compared < lower) | (compared > upper)
    center = lower.lerp(upper, 0.5)
    if not is_bounded:
        # An infinite or missing edge has no middle, so guess by the band's point nearest to 0.
        nearest_zero = midpoint(lower, upper).nan_to_num(0, 0, 0)
        nearest_zero = lower.where(lower > nearest_zero, nearest_zero)  # ONNX has no fmax
        nearest_zero = upper.where(upper < nearest_zero, nearest_zero)
        center = center.where((upper - lower).isfinite(), nearest_zero)
    return Decision(score, compared > center, accepted, band)


def round_outwards(edges: Tensor) -> Tensor:
    """The narrowest float32 band that holds these stacked edges."""
    lower, upper = edges.float()
    infinity = torch.full_like(lower, torch.inf)
    lower = lower.nextafter(-infinity).where(lower > edges[0], lower)
    return torch.stack([lower, upper.nextafter(infinity).where(upper < edges[1], upper)])


def moved_edges(edges: Tensor, device: torch.device) -> Tensor:
    too_wide = edges.dtype == torch.float64 and widest_float(device) != torch.float64
    return sent(round_outwards(edges) if too_wide else edges, device)


def read_band(band: Band, like: Tensor) -> Band:
    """The band as tensors on ``like``'s device. Edges that are plain numbers take its dtype."""
    dtype = like.dtype if like.dtype == torch.float32 else torch.float64
    lower, upper = (_read_edge(edge, dtype) for edge in band)
    if lower.shape != upper.shape or lower.ndim > 1:
        raise ValueError(
            f"band must have two scalar edges, or two of shape (tasks,), got shapes "
            f"{tuple(lower.shape)} and {tuple(upper.shape)}."
        )
    edges = torch.stack([lower, upper.to(lower.device)])
    swapped = torch.gt(*edges.unbind())
    if not (edges.is_cpu and is_readable(edges)):
        edges = edges.masked_fill(swapped, torch.nan)  # abstain, rather than wait for the device
    elif swapped.any():
        raise ValueError(
            f"band must have lower <= upper, got {lower.tolist()} and {upper.tolist()}. "
            "Swap the edges."
        )
    return Band(*moved_edges(edges, like.device).unbind())


def _read_edge(edge: Edge, plain_dtype: torch.dtype) -> Tensor:
    if type(edge) in (int, float):
        return torch.tensor(edge, dtype=plain_dtype, device="cpu")
    return as_floats(edge, "band")


def as_arrays(tensors: Iterable[Tensor]) -> list[Any]:
    """NumPy has no bfloat16."""
    known = [tensor.float() if tensor.dtype == torch.bfloat16 else tensor for tensor in tensors]
    return [tensor.numpy(force=True) for tensor in known]


def register_tuple(kind: Any) -> None:
    """Also let it be built from one iterable, as frameworks rebuild the tuples they map."""
    by_fields = kind.__new__

    def build(cls: type, *fields: Any, **named: Any) -> Any:
        is_iterable = len(fields) == 1 and not named and not isinstance(fields[0], Tensor)
        return by_fields(cls, *(fields[0] if is_iterable else fields), **named)

    kind.__new__ = functools.wraps(by_fields)(build)
    register_result(kind)


# These names are written into saved ``torch.export`` programs and checkpoints: keep them.
register_tuple(Band)
register_tuple(Decision)
