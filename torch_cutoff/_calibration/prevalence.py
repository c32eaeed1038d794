"""Weigh the rows so that each class has the share that the user states, not the sample's."""

from collections.abc import Sequence

import numpy as np
import torch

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
