"""The many-class LP through cvxpylayers: the exact edges, or the best that meet constraints."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_cutoff._solvers.cvxpylayers.convex_band import (
    BINNED_TOLERANCE,
    REFINEMENTS,
    TOLERANCE,
    condensed,
    is_resolved,
    not_converged,
    warn_if_over_budget,
)
from torch_cutoff._solvers.cvxpylayers.primal import LOCK, Constraints, solve_class_primal
from torch_cutoff._solvers.exact import class_edges
from torch_cutoff._solvers.problem import Rivals, Temperature, find_heat_or_zero

PADDING_DEPTH = 30  # in temperatures
MOST_TERMS = 8192  # after condensing; memory grows with their square


@torch.compiler.disable
def convex_class_edges(
    rivals: Rivals,
    temperature: Temperature,
    constraints: Callable[..., Any] | None,
    classes: int,
) -> Tensor:
    """Solve on the CPU in float64. Rivals that define no edges get placeholders."""
    margins, mass, budget = (part.cpu().double() for part in rivals[:3])
    host = Rivals(margins, mass, budget, rivals.rounding)
    edges = exact = class_edges(host, temperature)
    heat = find_heat_or_zero(margins, mass.sum(0), temperature)[0]
    with LOCK:
        limits = None if constraints is None else Constraints(constraints, classes, len(exact))
        has_edges = host.margins.isfinite().all() and host.mass.sum() > 0
        if has_edges and limits is not None and limits.violation_at(exact.detach().numpy()) > 0:
            edges = _bound_edges(host, heat, exact.detach(), limits)
            past = (margins > edge[:, None] for edge in (exact, edges))
            warn_if_over_budget(mass, budget.squeeze(-1), *past)
        elif has_edges and (free := _solve(host, heat, exact.detach(), None)) is not None:
            # An edge a hair off its support row would decide that row wrongly.
            is_close = (free - exact).abs() <= BINNED_TOLERANCE * (heat if heat > 0 else 1)
            edges = (exact.detach() + (free - free.detach()) * (exact > 0)).where(is_close, exact)
    return edges.to(rivals.margins.dtype).to(rivals.margins.device)


def _bound_edges(rivals: Rivals, temperature: Tensor, edges: Tensor, limits: Constraints) -> Tensor:
    margins = rivals.margins.detach()
    for _ in range(REFINEMENTS):
        moved = _solve(rivals, temperature, edges, limits)
        if moved is None or limits.violation_at(moved.detach().numpy()) > TOLERANCE:
            break
        if is_resolved(margins, rivals.mass, edges, moved.detach(), temperature):
            distance, nearest = (moved.detach()[:, None] - margins).abs().min(-1)
            snapped = margins[nearest].where(distance <= TOLERANCE, moved.detach())
            return snapped + (moved - moved.detach())
        edges = moved.detach()
    raise not_converged(limits)


def _solve(
    rivals: Rivals, temperature: Tensor, origin: Tensor, limits: Constraints | None
) -> Tensor | None:
    smooth = bool(temperature > 0)
    mass = rivals.mass if smooth else rivals.mass.detach() * (rivals.margins > 0)
    margins, mass = condensed(rivals.margins, mass, origin, temperature)
    # A table with a row for each edge, padded by margins too far below the floor to count.
    # They get an ordinary penalty, since Clarabel stalls on slacks that cost next to nothing.
    width = 1 << max(int((mass > 0).sum(-1).max()) - 1, 3).bit_length()
    if len(mass) * width > MOST_TERMS:
        raise ValueError(
            f'solver="cvxpylayers" takes at most {MOST_TERMS} margins, got {len(mass)} edges of '
            f'{width}. Share one edge, pass fewer rows, or use solver="exact".'
        )
    margins, mass = (torch.nn.functional.pad(part, (0, width)) for part in (margins, mass))
    mass, columns = mass.topk(width)
    margins = margins[columns].masked_fill(mass == 0, -1 - PADDING_DEPTH * temperature.item())
    least = float(mass.detach()[mass > 0].min()) if mass.any() else 1.0
    budget = rivals.budget.clamp(min=least / 1000)
    penalty = mass.masked_fill(mass == 0, least) / budget
    # A slightly dearer edge picks the lowest of a flat optimum.
    cost = 1.0 if smooth else 1 + 1e-4 * least / float(budget.detach().max())
    scale = temperature if smooth else temperature.new_ones(())
    return solve_class_primal(
        margins, penalty if smooth else penalty.detach(), cost, origin, scale, smooth, limits
    )
