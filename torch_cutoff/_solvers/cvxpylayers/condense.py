"""Many rows as a few, for cvxpylayers, whose memory grows with the square of its rows.

Each class is cut into bins that are fine at its edge and grow with the distance from it. A hinge
is linear on either side of the edge, so a bin that the edge does not enter equals one row at its
mean. For a smooth hinge a bin becomes two rows, which also match its variance.
"""

import torch
from torch import Tensor

DIRECT_ROWS = 2048  # up to here, cvxpylayers gets every row
SIZE_STEP = 256  # condensed sizes are multiples of it, so that few problems are compiled
BINS_PER_FOLD = 32  # each time the distance grows e-fold
FINE_RANKS, FINE_TEMPERATURES = 16.0, 2.0  # within these distances, bins are of one width


def condensed(
    scores: Tensor, mass: Tensor, edges: Tensor, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    """Scores and ``(classes, rows)`` masses that act as the given ones near each class's edge."""
    if len(scores) <= DIRECT_ROWS:
        return scores, mass
    parts = [
        _binned(scores[own > 0], own[own > 0], edge, temperature)
        for own, edge in zip(mass, edges, strict=True)
    ]
    values, masses = zip(*parts, strict=True)
    scores, mass = torch.cat(values), torch.block_diag(*(own[None] for own in masses))
    rows = torch.arange(len(scores) + -len(scores) % SIZE_STEP, device="cpu") % len(scores)
    return scores[rows], (mass / rows.bincount())[:, rows]


def is_resolved(
    scores: Tensor, mass: Tensor, edges: Tensor, moved: Tensor, temperature: Tensor
) -> bool:
    """Whether edges that were solved for on condensed rows are still among the fine bins."""
    if len(scores) <= DIRECT_ROWS:
        return True
    if temperature > 0:
        return bool((moved - edges).abs().max() <= FINE_TEMPERATURES * temperature)
    passed = (scores > edges.minimum(moved)[:, None]) & (scores < edges.maximum(moved)[:, None])
    return all(len(scores[rows].detach().unique()) < FINE_RANKS for rows in passed & (mass > 0))


def _binned(
    scores: Tensor, mass: Tensor, edge: Tensor, temperature: Tensor
) -> tuple[Tensor, Tensor]:
    values = scores.detach()
    if temperature > 0:
        distance = (values - edge) / (FINE_TEMPERATURES * temperature.detach())
    else:
        distinct, rank = values.unique(return_inverse=True)
        distance = (rank - (distinct < edge).sum()).double() / FINE_RANKS
    place = (BINS_PER_FOLD * distance.asinh()).floor().long()
    used, bins = place.unique(return_inverse=True)

    def total(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(used)).index_add(0, bins, terms)

    # From a score of each bin, so that tied rows keep their exact value.
    base, weight = values.new_zeros(len(used)).index_copy(0, bins, values), total(mass)
    mean = base + total(mass * (scores - base[bins])) / weight
    if temperature == 0:
        return mean, weight
    variance = total(mass * (scores - mean[bins]).square()) / weight
    deviation = (variance + (1e-4 * temperature.detach()) ** 2).sqrt()
    return torch.cat([mean - deviation, mean + deviation]), weight.repeat(2) / 2
