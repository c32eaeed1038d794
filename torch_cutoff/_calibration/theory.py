"""The paper's Theorem 1 and Lemma 1."""

import math
from collections.abc import Callable
from typing import Any

import torch

from torch_cutoff._input.arrays import Values, as_floats, read_number, read_share
from torch_cutoff._input.rows import as_columns, require_finite, require_one_task, require_rows
from torch_cutoff._rules.band import Band


def centered_band(scores: Values, *, center: float, coverage: float) -> Band:
    """Theorem 1's band: the widest about ``center`` that decides at least ``coverage``.

    It needs no labels. It has the least error at its coverage when P(y = 1 | score) rises, and is
    symmetric about one half at ``center``: 0 for calibrated logits, 0.5 for probabilities.

    Args:
        scores: One for each row.
        center: The score at which both classes are equally likely.
        coverage: The least share of the rows to decide.

    Returns:
        The ``Band``.

    Examples:
        >>> import torch
        >>> centered_band(torch.tensor([-3.0, -1.0, 0.5, 2.0]), center=0.0, coverage=0.5)
        Band(lower=tensor(-1.5000), upper=tensor(1.5000))
    """
    given = as_columns(as_floats(scores, "scores"), "scores").detach().movedim(0, -1)
    require_one_task(given, "centered_band")
    require_rows(given)
    require_finite(given, "scores")
    center = _read_center(center)
    offset = given.cpu().double() - center
    distance = offset.abs()
    needed = math.ceil(read_share(coverage, "coverage", one=True) * len(given) * (1 - 1e-12))
    nearest = distance.kthvalue(len(given) - needed + 1).values
    # Halfway to the nearest decided row, so that rounding an edge moves no row across it.
    half_width = (nearest + distance.where(distance < nearest, 0).max()) / 2
    edges = torch.stack([center - half_width, center + half_width]).to(given.dtype)
    touched = (edges[:, None] == given.cpu()[distance >= nearest]).any(-1)
    lower, upper = edges.nextafter(edges.flip(0)).where(touched, edges).to(given.device)
    if (decided := int(((given < lower) | (given > upper)).sum())) < needed or lower > upper:
        raise ValueError(
            f"coverage={coverage} cannot be reached: scores tied at center={center} leave at most "
            f"{decided / len(given):.4g}. Lower coverage, or move center."
        )
    return Band(lower, upper)


def symmetrize(probability: Callable[[Any], Any], *, center: float) -> Callable[[Any], Any]:
    """Lemma 1's transform of a rising ``p``: ``r -> (1 + p(r) - p(2 center - r)) / 2``.

    The result rises too, and ``q(center - a) = 1 - q(center + a)``. It ranks scores as ``p`` does,
    but is no longer the chance of a positive unless ``p`` was symmetric already.

    Args:
        probability: The function ``p``, from a score to the chance that its row is positive.
        center: The score at which the result is one half.

    Returns:
        The transformed function, ``q``.

    Examples:
        >>> symmetrize(lambda r: r**2, center=0.5)(0.75)
        0.75
    """
    center = _read_center(center)
    return lambda scores: (1 + probability(scores) - probability(2 * center - scores)) / 2


def _read_center(value: float) -> float:
    center = read_number(value, "center")
    if not math.isfinite(center):
        raise ValueError(f"center must be finite, got {value}. Pass the score of even odds.")
    return center
