"""Percentile bootstrap intervals, by row or by group."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import Values, as_floats, read_count, read_share, require_same_order
from torch_cutoff._input.class_rows import has_many_classes, read_hard_classes
from torch_cutoff._input.groups import groups_of_rows, read_groups
from torch_cutoff._input.naming import name_positive
from torch_cutoff._input.rows import read_sample, require_one_task
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._runtime.notices import each_warning_once, warn, with_progress


class _Ends(NamedTuple):
    estimate: Any
    low: Any
    high: Any


class Interval(_Ends):
    """A statistic on all rows, and the ends of its interval: three floats, bands or rules."""

    failed: int = 0  # the resamples that the statistic refused; the interval is that of the others


@each_warning_once()
def bootstrap(
    statistic: Callable[[Tensor, Tensor], Band | ClassRule | float],
    scores: Values,
    labels: Values,
    *,
    groups: Any = None,
    pos_label: Any = None,
    resamples: int = 1000,
    confidence: float = 0.95,
    seed: int = 0,
    progress: bool = True,
) -> Interval:
    """An approximate interval for a band's edges, an AuRC or any other number.

    Args:
        statistic: Maps scores and bool labels, or logits and class indices, to a ``Band``, a
            ``ClassRule`` or a number, for instance ``lambda s, y: calibrate(s, y, coverage=0.8)``.
        scores: One score for each row, or ``(n, classes)`` logits.
        labels: The rows' labels.
        groups: An identifier for each row. Rows that share one, such as a patient's samples, are
            drawn together.
        pos_label: The positive one of two named classes.
        resamples: How many to draw. One that holds a single class is drawn again. One on which the
            statistic raises a ``ValueError`` is left out, with a warning.
        confidence: The interval's confidence level.
        seed: It fixes the resamples.
        progress: Whether a long run shows a progress bar.

    Returns:
        A named tuple of the ``estimate`` from all rows, and the interval's ``low`` and ``high``
        end. Its ``failed`` counts the resamples that were left out.

    Examples:
        >>> import torch
        >>> scores, labels = torch.arange(100.0), torch.arange(100) >= 50
        >>> estimate, low, high = bootstrap(lambda s, y: s[y].mean(), scores, labels, resamples=50)
        >>> low < estimate == 74.5 < high
        True
    """
    require_same_order(scores=scores, labels=labels, groups=groups)
    score, label, kept = _read(scores, name_positive(labels, pos_label))
    tail = (1 - read_share(confidence, "confidence")) / 2
    count = range(read_count(resamples, "resamples", least=2))
    codes = groups_of_rows(groups, [(len(as_floats(scores, "scores")), len(kept))])
    codes = read_groups(None if codes is None else codes[kept.numpy(force=True)], len(score))
    draws = _draws(label.numpy(force=True), codes, seed)

    estimate = statistic(score, label)
    values, failures = [], []
    with warnings.catch_warnings():
        # Chance, in a resample.
        warnings.filterwarnings("ignore", "scores run the wrong way|The .* decides none")
        for _, drawn in zip(with_progress(count, "resampling", progress), draws, strict=False):
            try:
                values.append(_numbers(statistic(score[drawn], label[drawn])))
            except ValueError as error:
                failures.append(str(error))
    if failures:
        message = f"The statistic failed on {len(failures)} of {resamples} resamples"
        if len(values) < 2:
            raise ValueError(f"{message}, first with: {failures[0]}")
        warn(f"{message}, so the interval is that of the rest. The first said: {failures[0]}")
    method: Any = "linear" if np.isfinite(values).all() else "nearest"  # an edge may be infinite
    ends = np.quantile(values, [tail, 1 - tail], axis=0, method=method)
    if isinstance(estimate, Band):
        interval = Interval(estimate, *(Band(*estimate.lower.new_tensor(end)) for end in ends))
    elif isinstance(estimate, ClassRule):
        rules = (estimate._replace(edge=estimate.edge.new_tensor(end)) for end in ends)
        interval = Interval(estimate, *rules)
    else:
        interval = Interval(float(estimate), *ends.tolist())
    interval.failed = len(failures)
    return interval


def _read(scores: Values, labels: Values) -> tuple[Tensor, Tensor, Tensor]:
    """The scores and labels of the rows that count, and which those are."""
    if has_many_classes(scores, labels):
        score, label, weight = read_hard_classes(scores, labels)
    else:
        score, label, weight = read_sample(scores, labels)
        require_one_task(score, "bootstrap")
    kept = torch.ones_like(label, dtype=torch.bool) if weight is None else weight > 0
    return score.detach()[kept], label[kept], kept


def _numbers(value: Band | ClassRule | float) -> float | list[float]:
    if isinstance(value, ClassRule):
        return value.edge.tolist()
    return [float(edge) for edge in value] if isinstance(value, Band) else float(value)


def _draws(labels: np.ndarray, groups: np.ndarray, seed: int) -> Iterator[Tensor]:
    rng, count = np.random.default_rng(seed), groups.max() + 1
    while True:
        times = np.bincount(rng.integers(count, size=count), minlength=count)
        drawn = np.repeat(np.arange(len(labels)), times[groups])
        if (labels[drawn] != labels[drawn[0]]).any() or (labels == labels[0]).all():
            yield torch.from_numpy(drawn)
