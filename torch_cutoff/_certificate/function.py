"""Recognise the user's own confidence, which no file can hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_cutoff._input.scorer import evaluating, only_device
from torch_cutoff._rules.confidence import RankBy

PROBE_SCALES, PROBE_ROWS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0), 8
PROBE_TOLERANCE = 1e-4  # another device rounds differently


def describe(rank_by: RankBy, edge: Tensor) -> dict[str, Any]:
    """Its name, and its probe on the CPU or on its own device."""
    device = only_device(rank_by) if isinstance(rank_by, nn.Module) else None
    name = getattr(rank_by, "__name__", type(rank_by).__name__)
    return {"name": name, "probe": probe(rank_by, edge.to(device or "cpu"))}


def probe(rank_by: RankBy, edge: Tensor) -> list[float] | None:
    """The mean confidence that the function gives fixed logits, at each of a few scales.

    Unlike the function's code, that is the same in every version of Python, and follows what the
    function closes over. None if it takes only real batches.
    """
    steps = torch.arange(PROBE_ROWS * len(edge), dtype=torch.float64, device="cpu")
    pattern = steps.square().sin().view(PROBE_ROWS, -1)
    logits = torch.cat([scale * pattern for scale in PROBE_SCALES]).to(edge)
    try:
        with evaluating(rank_by):
            means = rank_by(logits).cpu().double().view(len(PROBE_SCALES), PROBE_ROWS).mean(1)
    except Exception:  # it is the user's code, on rows that it was not written for
        return None
    return [float(f"{mean:.7g}") for mean in means.nan_to_num(0.0, 0.0, 0.0).tolist()]


def probes_differ(expected: Sequence[float] | None, found: Sequence[float] | None) -> bool:
    if expected is None:
        return False
    slack = PROBE_TOLERANCE * np.abs(expected).mean()
    return found is None or not np.allclose(found, expected, rtol=0, atol=slack)
