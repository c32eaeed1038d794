"""The first procedure: a rate that only rises as its edge moves in. See docs/guarantees.md."""

import bisect
import math

import numpy as np

from torch_cutoff._calibration.certified.advice import least_rate, round_up
from torch_cutoff._calibration.certified.evidence import Bets, Counts, least_units
from torch_cutoff._calibration.sample import Sample
from torch_cutoff._input.targets import UncertifiableError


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
        return bool(Bets(past / sizes, np.ones(units), np.ones(units)).p_values(rate) > failure)

    allowed = bisect.bisect_left(range(size), True, key=fails) - 1
    if allowed < 0:
        best = least_rate(lambda level: not fails(0, level), rate)
        raise _too_few(sample, name, rate, least_units(rate, failure, not grouped), units, best)
    return allowed


def _too_few(
    sample: Sample, name: str, rate: float, least: float, units: int, best: float | None
) -> UncertifiableError:
    """Any scorer can meet a rate, given ``least`` of the class's rows or groups."""
    kind = "positive" if name == "miss_rate" else "negative"
    unit = "rows" if sample.groups is None else "groups"
    own = f"{kind} rows" if sample.groups is None else f"groups with a {kind} row"
    reachable = f" These {unit} can certify {name}={best} at best." if best else ""
    if least == math.inf:
        return UncertifiableError(f"No number of {unit} can certify {name}={rate}.{reachable}")
    # Two deviations more, since the class's share of a sample varies.
    needed = round_up((least + 2 * math.sqrt(least)) * sample.units / units)
    return UncertifiableError(
        f"There are too few {unit}: {name}={rate} needs at least {least} {own}, got {units}. That "
        f"takes about {needed:,} {unit} like these, and several times as many give a far better "
        f"edge.{reachable}",
        needed,
    )
