"""Give each class the share that the user states, not the sample's.

For a target on the rows at hand, the rows are weighed. To certify, the sample's count of each class
is taken as given, and each class's units are weighed in the bets.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torch_cutoff._calibration.sample import Sample, varies_within_groups
from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime.tracing import widest_float


def at_prevalence(rows: Rows, prevalence: float) -> Rows:
    """The rows, weighted so that positives are this share of the same total."""
    weight = torch.ones_like(rows.scores) if rows.weight is None else rows.weight
    weight = weight.to(widest_float(weight.device))
    share = (weight * rows.labels).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    factor = torch.where(rows.labels, prevalence / share, (1 - prevalence) / (1 - share))
    return rows._replace(weight=weight * factor)


def class_factors(totals: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """What to multiply each class's weight by, so that the classes have these shares of it all."""
    wanted = np.array(shares) / sum(shares) * totals.sum()
    if len(absent := np.flatnonzero((wanted > 0) & (totals == 0))):
        raise ValueError(
            f"prevalence gives a share to classes that no row has, such as {absent[:6].tolist()}. "
            "Add rows of them, or give them a share of 0."
        )
    return np.divide(wanted, totals, out=np.zeros_like(wanted), where=totals > 0)


def with_classes(sample: Sample, classes: np.ndarray) -> Sample:
    """The sample with each row's true class, which all the rows of a group must share."""
    if sample.groups is not None and varies_within_groups(classes, sample.groups):
        raise ValueError(
            "prevalence with a confidence needs groups that each hold one class, got one that "
            "mixes them. An image or a sequence is a group. Pass one row of each group, or leave "
            "out prevalence or confidence."
        )
    return replace(sample, classes=classes)


def weighed(sample: Sample, pilot: np.ndarray, shares: Sequence[float]) -> Sample:
    """With the weights that give the classes these shares among the units outside the pilot."""
    tested = sample.take(~pilot)
    classes = tested.unit_classes()
    if tested.groups is not None:
        classes = classes[np.unique(tested.groups)]
    counts = np.bincount(classes, minlength=len(shares))
    return replace(sample, class_weight=class_factors(counts, shares))


def staked(sample: Sample, always_right: int | None) -> Sample:
    """Scaled so that the heaviest row that can be wrong weighs 1, which is all that a bet risks."""
    weights = sample.class_weight
    if weights is None:
        return sample
    at_risk = weights if always_right is None else np.delete(weights, always_right)
    return replace(sample, class_weight=weights / (at_risk.max() or 1))
