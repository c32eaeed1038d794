"""Certify for stated shares of the classes, by taking the sample's count of each as given."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torch_cutoff._calibration.prevalence import class_factors
from torch_cutoff._calibration.sample import Sample


def with_classes(sample: Sample, classes: np.ndarray) -> Sample:
    """The sample with each row's true class, which all the rows of a group must share."""
    sample = replace(sample, classes=classes)
    if sample.groups is not None and (sample.unit_classes()[sample.groups] != classes).any():
        raise ValueError(
            "prevalence with a confidence needs groups that each hold one class, got one that "
            "mixes them. An image or a sequence is a group. Pass one row of each group, or leave "
            "out prevalence or confidence."
        )
    return sample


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
