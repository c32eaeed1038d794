"""Warn of input that can be read, but is almost surely not what it is read as."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.columns import Names, name_of
from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import at_least_float32, is_on_host

# Probabilities may have been rounded on their way here. So loose a test needs several rows, since
# one row of honest logits passes it now and then.
ROUNDED_SUM, ROUNDED_ROWS = 0.02, 8
SAMPLED_ROWS = 16384
CLEAR_AREA = 0.6


def warn_if_probabilities(logits: Tensor, dim: int, may_wait: bool = False) -> None:
    """Warn if every row along ``dim`` is a distribution. A device is read only if it may wait."""
    if (may_wait or is_on_host(logits)) and are_probabilities(logits, dim):
        warn(
            "These logits look like probabilities: none is negative, and each row adds up to 1. "
            "A rule for logits does not hold for probabilities. Pass their logarithm, or end the "
            "scorer without its softmax."
        )


def are_probabilities(values: Tensor, dim: int) -> bool:
    if values.numel() == 0 or not values.is_floating_point():
        return False
    rows = values.detach().movedim(dim, -1)
    first_row = rows[(0,) * (rows.ndim - 1)]
    if first_row.min() < 0 or (rows < 0).any():  # the first row almost always settles it
        return False
    sums = rows.sum(-1, dtype=torch.float32)
    sums = sums[sums > 0]  # padding may be 0 or NaN
    tolerance = ROUNDED_SUM if len(sums) >= ROUNDED_ROWS else max(torch.finfo(rows.dtype).eps, 1e-6)
    return len(sums) > 0 and bool(((sums - 1).abs() <= tolerance).all())


def warn_if_one_hot(rows: Rows, shape: tuple[int, ...] = ()) -> None:
    """Warn if several binary tasks are one choice of class. ``shape`` is that of dense scores."""
    if rows.labels.ndim == 2:
        shape, dims = rows.labels.shape, [0]
    elif sum(size > 1 for size in shape[1:]) > 1:
        dims = [1, -1]
    else:
        return
    positive = rows.labels.reshape(shape)
    kept = torch.ones_like(positive) if rows.weight is None else rows.weight.reshape(shape) > 0
    for dim in dims:
        labels_in_row = positive.sum(dim)[kept.all(dim)]
        if positive.shape[dim] > 1 and len(labels_in_row) and (labels_in_row == 1).all():
            return warn(
                "Every row has exactly one label, but each column is read as a binary task of its "
                "own, so nothing is promised about the top class. For one choice among classes, "
                "pass class indices, such as labels.argmax(1), and give a model num_classes."
            )


def warn_if_reversed(
    rows: Rows, deviations: float = 0.0, remedy: str = "swap the labels", names: Names = None
) -> None:
    """Warn if a task's ROC area is below one half, by this many standard errors."""
    for task in np.ndindex(*rows.scores.shape[:-1]):
        scores = at_least_float32(rows.scores[task]).numpy(force=True)
        labels = rows.labels[task].numpy(force=True)
        weight = None if rows.weight is None else rows.weight[task].numpy(force=True)
        area, deviation = _roc_area(scores, labels, weight)
        if area < 0.5 - deviations * deviation:
            place = f" in task {name_of(task[0], names)}" if task else ""
            warn(
                f"scores run the wrong way{place}: positives tend to score lower (ROC AUC "
                f"{area:.2f}). Higher must mean positive: negate the scores, or {remedy}."
            )


def warn_if_scorers(logits: Tensor, labels: Tensor, weight: Tensor | None) -> None:
    """Warn if there are two classes, and every column clearly rises with the second."""
    if not len(labels) or labels.max() != 1:
        return
    is_second, counts = labels.numpy(force=True) == 1, None if weight is None else as_names(weight)
    for column in logits.unbind(1):
        area, deviation = _roc_area(as_names(column), is_second, counts)
        if area <= max(0.5 + 4 * deviation, CLEAR_AREA):
            return
    warn(
        "Every column of scores rises with the label 1, as several models' scores of one class do, "
        "but each is read as a class of its own. Pass one model's column at a time. If they are "
        "the classes' scores, certify with scale=."
    )


def warn_if_chosen(sureness: Tensor, is_labelled: Tensor) -> None:
    """Warn if the rows with labels are clearly surer than those without, as chosen ones are."""
    area, deviation = _roc_area(as_names(sureness), as_names(is_labelled), None)
    if area > 0.5 + 3 * deviation:
        warn(
            "Most rows have no label, and those that do are surer than the rest. Unless they are a "
            "random sample, the promise is void. If rows_to_label chose them, certify with its "
            "budget=. If the others are only padding, leave them out or weigh them 0."
        )


def warn_if_below_chance(accuracy: float, rows: int, classes: int, least: float = 0.0) -> None:
    """Warn if the accuracy is three standard errors below a blind guess's, or below ``least``."""
    chance = 1 / classes
    if accuracy < max(chance - 3 * math.sqrt(chance * (1 - chance) / rows), least):
        warn(
            "The top class is right less often than by chance. Each label must be the index of "
            "its class's column in the logits: reorder the columns, or renumber the labels."
        )


def _roc_area(
    scores: np.ndarray, labels: np.ndarray, weight: np.ndarray | None
) -> tuple[float, float]:
    """The area, and its standard error if the scores tell nothing. One class gives one half."""
    high, low = (_thinned(scores, labels, weight, positive) for positive in (True, False))
    if not (len(high) and len(low)):
        return 0.5, 0.0
    area = (low.searchsorted(high) + low.searchsorted(high, "right")).mean() / 2 / len(low)
    return area, math.sqrt((1 / len(high) + 1 / len(low)) / 12)


def _thinned(
    scores: np.ndarray, labels: np.ndarray, weight: np.ndarray | None, positive: bool
) -> np.ndarray:
    """Some thousands of a class's scores, ascending. A rare class is read whole."""
    for step in (1 + len(scores) // SAMPLED_ROWS, 1):
        members = (labels[::step] == positive) & (weight is None or weight[::step] > 0)
        if step == 1 or np.count_nonzero(members) > 1000:
            break
    return np.sort(scores[::step][members])
