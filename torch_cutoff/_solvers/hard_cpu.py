"""The hard band of one unweighted task on the CPU, in linear time on a NumPy view.

It returns the band and gradient of ``hard.py``. A sample brackets each edge, one pass counts the
rows outside the bracket, and only those inside are sorted. The sample decides the speed and never
the answer: a bracket that misses is opened.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._band import Band, midpoint
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._solvers.problem import ROUNDING, class_penalties

SAMPLE_ABOVE = 1 << 16  # rows; fewer are quicker to select from directly
CHUNK = 1 << 17  # rows; a chunk's masks stay in the cache
BRACKET_DEVIATIONS = 4.0

Penalties = tuple[float, float]  # of a positive row and of a negative row
Ladder = tuple[np.ndarray, np.ndarray, np.ndarray]  # scores; positives and negatives up to each
POSITIVES, NEGATIVES = (1.0, 0.0), (0.0, 1.0)


def hard_band_cpu(rows: Rows, target: Target) -> Band:
    scores, labels = rows.scores.numpy(force=True), rows.labels.numpy()
    positives = int(np.count_nonzero(labels))
    negatives = len(labels) - positives
    budgets = target.budgets(positives, negatives)
    slack = 1 + ROUNDING
    sample = _sample(scores, labels) if len(scores) > SAMPLE_ABOVE else None
    misses, alarms = (math.floor(min(budget * slack, len(labels))) for budget in budgets)

    if misses < positives and alarms < negatives:
        lower = _class_rank(scores, labels, sample, POSITIVES, misses)
        upper = _class_rank(scores, labels, sample, NEGATIVES, negatives - 1 - alarms)
        if lower <= upper:
            return Band(*_Select.apply(rows.scores, labels, (lower, upper), (POSITIVES, NEGATIVES)))

    miss, alarm = penalties = class_penalties(*budgets)
    anchors = _first_scores(
        scores,
        labels,
        sample,
        penalties,
        alarm * negatives,
        lambda below, under: below * miss * slack >= (negatives - under) * alarm,
        lambda below, under: below * miss > (negatives - under) * alarm * slack,
    )
    center = midpoint(*_Select.apply(rows.scores, labels, anchors, (penalties, penalties)))
    return Band(center, center.clone())


def _class_rank(
    scores: np.ndarray, labels: np.ndarray, sample: Ladder | None, members: Penalties, rank: int
) -> Any:
    """The score with ``rank`` members of the class before it."""
    if sample is None:
        own = scores.compress(labels if members is POSITIVES else ~labels)
        own.partition(rank)
        return own[rank]
    side = members.index(1.0)
    return _first_scores(
        scores, labels, sample, members, rank, lambda *counts: counts[side] > rank
    )[0]


def _first_scores(
    scores: np.ndarray,
    labels: np.ndarray,
    sample: Ladder | None,
    penalties: Penalties,
    mass: float,
    *tests: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> list[Any]:
    """For each monotone test of the class counts up to a score, the first score to pass it.

    The tests begin to pass where the rows' penalties add up to about ``mass``.
    """
    if sample is not None:
        bracket = _bracket(sample, penalties, mass / len(scores))
        values, *counts = _ladder_within(scores, labels, penalties, *bracket)
        places = [int(test(*counts).argmax()) for test in tests]
        if all(places):  # place 0 stands for "below the bracket", and for "above it"
            return [values[place] for place in places]
    values, *counts = _ladder(scores, labels)
    return [values[min(int((~test(*counts)).sum()), len(values) - 1)] for test in tests]


def _ladder(scores: np.ndarray, labels: np.ndarray) -> Ladder:
    order = scores.argsort()
    positives = labels[order].cumsum()
    return scores[order], positives, np.arange(1, len(order) + 1) - positives


def _sample(scores: np.ndarray, labels: np.ndarray) -> Ladder:
    rows = np.random.default_rng(0).integers(len(scores), size=int(len(scores) ** (2 / 3)))
    return _ladder(scores[rows], labels[rows])


def _bracket(sample: Ladder, penalties: Penalties, mass_per_row: float) -> tuple[Any, Any, bool]:
    """Two scores that very likely enclose the answer, and whether many rows are tied at them."""
    values, positives, negatives = sample
    size = len(values)
    reached = positives * penalties[0] + negatives * penalties[1]
    expected, largest = mass_per_row * size, max(penalties)
    margin = BRACKET_DEVIATIONS * (math.sqrt(expected * largest) + 2 * largest)
    first, last = reached.searchsorted([expected - margin, expected + margin])
    low = values[min(first, size) - 1] if first > 0 else -np.inf
    high = values[last] if last < size else np.inf
    return low, high, int(((values == low) | (values == high)).sum()) > 2 + size // 200


def _ladder_within(
    scores: np.ndarray, labels: np.ndarray, penalties: Penalties, low: Any, high: Any, tied: bool
) -> Ladder:
    """The ladder from ``low`` to ``high``, after one rung for all the rows below.

    With ``tied``, the rows at each end are counted into one rung too, rather than sorted.
    """
    counts = np.zeros((3, 2), np.int64)  # positives and all rows: below low, to low, to high
    inside = [(scores[:0], labels[:0])]
    for start in range(0, len(scores), CHUNK):
        score, label = scores[start : start + CHUNK], labels[start : start + CHUNK]
        masks = [score < low]
        if tied:
            masks += [score <= low] if low == high else [score <= low, score <= high]
        for count, mask in zip(counts, masks, strict=False):
            count += np.count_nonzero(mask & label), np.count_nonzero(mask)
        if not (tied and low == high):
            between = (score < high) > masks[1] if tied else (score <= high) > masks[0]
            if 0 in penalties:
                between &= label if penalties[0] else ~label
            rows = between.nonzero()[0]
            inside.append((score[rows], label[rows]))
    counts[:, 1] -= counts[:, 0]
    counts = np.maximum.accumulate(counts)  # a rung that was not counted repeats the one before
    values, *within = _ladder(*map(np.concatenate, zip(*inside, strict=True)))
    positives, negatives = (
        np.concatenate([ends[:2], ends[1] + rungs, ends[2:]])
        for ends, rungs in zip(counts.T, within, strict=True)
    )
    return np.concatenate([[low, low], values, [high]], dtype=scores.dtype), positives, negatives


class _Select(torch.autograd.Function):
    """Scores found by value. Tied rows share the gradient by their penalties."""

    @staticmethod
    def forward(
        ctx: Any, scores: Tensor, labels: np.ndarray, anchors: Any, penalties: tuple[Penalties, ...]
    ) -> tuple[Tensor, ...]:
        if ctx.needs_input_grad[0]:
            view = scores.numpy(force=True)
            rows = ((view == anchors[0]) | (view == anchors[1])).nonzero()[0]
            mass = np.where(labels[rows], *np.array(penalties).T[..., None])
            mass *= view[rows] == np.array(anchors)[:, None]
            shares = mass / np.maximum(mass.sum(1, keepdims=True), 1e-300)
            ctx.size, ctx.claims = len(view), (rows, *shares.astype(view.dtype))
        return tuple(torch.from_numpy(np.array(anchor)) for anchor in anchors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        rows, first, second = map(torch.from_numpy, ctx.claims)
        pulls = torch.addcmul(first * grads[0], second, grads[1])
        return pulls.new_zeros(ctx.size).index_put_((rows,), pulls), None, None, None
