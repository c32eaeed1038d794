"""Merge the rows of a large batch into bins, which leave the hard program's optimum where it is.

The memory of cvxpylayers grows with the square of its rows. So each edge's rows are cut into bins
that are fine at the edge and grow with the distance from it. A hinge is linear on either side of
the edge, so a bin that the edge does not enter equals one row at its mean.
"""

from collections.abc import Callable

import torch
from torch import Tensor

DIRECT_ROWS = 2048  # up to here, cvxpylayers gets every row
SIZE_STEP = 256  # condensed sizes are multiples of it, so that few problems are compiled
BINS_PER_FOLD = 32  # each time the distance grows e-fold
FINE_RANKS = 16.0  # within so many distinct scores of an edge, each has a bin of its own
REFINEMENTS = 12

# From scores, their ``(edges, rows)`` masses and the last edges to better ones, or None.
Solve = Callable[[Tensor, Tensor, Tensor], Tensor | None]


def solve_on_bins(solve: Solve, scores: Tensor, mass: Tensor, edges: Tensor) -> Tensor | None:
    """Condense the rows about the last answer, until the next one stays among the fine bins."""
    if len(scores) <= DIRECT_ROWS:
        return solve(scores, mass, edges)
    for _ in range(REFINEMENTS):
        moved = solve(*_condensed(scores, mass, edges), edges)
        if moved is None or _is_near(scores.detach(), mass, edges, moved.detach()):
            return moved
        edges = moved.detach()
    return None


def _is_near(scores: Tensor, mass: Tensor, edges: Tensor, moved: Tensor) -> bool:
    passed = (scores > edges.minimum(moved)[:, None]) & (scores < edges.maximum(moved)[:, None])
    return all(len(scores[rows].unique()) < FINE_RANKS for rows in passed & (mass > 0))


def _condensed(scores: Tensor, mass: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    sides = zip(mass, edges, strict=True)
    parts = [_binned(scores[weight > 0], weight[weight > 0], edge) for weight, edge in sides]
    means, weights = zip(*parts, strict=True)
    scores, mass = torch.cat(means), torch.block_diag(*(weight[None] for weight in weights))
    rows = torch.arange(len(scores) + -len(scores) % SIZE_STEP, device="cpu") % len(scores)
    return scores[rows], (mass / rows.bincount())[:, rows]


def _binned(scores: Tensor, mass: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
    """Each bin's mean score and weight."""
    values = scores.detach()
    distinct, rank = values.unique(return_inverse=True)
    distance = (rank - (distinct < edge).sum()).double() / FINE_RANKS
    place = (BINS_PER_FOLD * distance.asinh()).floor().long()
    used, bins = place.unique(return_inverse=True)

    def total(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(used)).index_add(0, bins, terms)

    # From a score of each bin, so that tied rows keep their exact value.
    base, weight = values.new_zeros(len(used)).index_copy(0, bins, values), total(mass)
    return base + total(mass * (scores - base[bins])) / weight, weight
