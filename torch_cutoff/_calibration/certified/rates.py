"""The first procedure: a rate that only rises as its edge moves in. See docs/guarantees.md."""

import bisect

import numpy as np

from torch_cutoff._calibration.certified.evidence import Bets, Counts, least_rate, units_needed
from torch_cutoff._input.sample import Sample


class UncertifiableError(ValueError):
    """One edge's part of a refusal."""


def errors_allowed(sample: Sample, name: str, rate: float, failure: float) -> int:
    """How many of its class's rows may lie past an edge, so that the rate holds on new rows."""
    own = sample.take(sample.labels == (name == "miss_rate"))
    size, grouped = len(own.scores), own.groups is not None
    units = size
    if own.groups is not None:
        outside_in = own.scores if name == "miss_rate" else -own.scores
        order = outside_in.argsort()
        groups, ordered = np.unique(own.groups, return_inverse=True)[1][order], outside_in[order]
        sizes = np.bincount(groups)
        units = len(sizes)

    def fails(count: int, rate: float = rate) -> bool:
        if not grouped:
            return bool(Counts(np.array(count), np.array(size)).p_values(rate) > failure)
        past = np.bincount(groups[: ordered.searchsorted(ordered[count])], minlength=units)
        return bool(Bets(past / sizes, np.ones(units)).p_values(rate) > failure)

    allowed = bisect.bisect_left(range(size), True, key=fails) - 1
    if allowed < 0:
        kind = "positive" if name == "miss_rate" else "negative"
        unit = f"groups with a {kind} row" if grouped else f"{kind} rows"
        best = least_rate(lambda level: not fails(0, level), rate)
        raise UncertifiableError(
            f"{name}={rate} needs {units_needed(rate, failure, grouped)} {unit}, got {units}, "
            + (f"which can certify {name}={best} at best." if best else "too few for any rate.")
        )
    return allowed
