"""Targets for each edge, and costs, solved exactly on the rows at hand."""

import numpy as np

from torch_cutoff._calibration.windows import ROUNDING, Cuts
from torch_cutoff._input.targets import Target, UnreachableError


def rule_out_starts(cuts: Cuts, target: Target) -> np.ndarray | None:
    """Which cuts meet the target for the rows below them. None if there is no such target."""
    if target.miss_rate is not None:
        return cuts.misses <= (target.miss_rate + ROUNDING) * cuts.misses[-1]
    return None if target.npv is None else _precise(cuts.misses, cuts.rows, "npv", target.npv)


def rule_in_ends(cuts: Cuts, target: Target) -> np.ndarray | None:
    if target.false_alarm_rate is not None:
        return cuts.alarms <= (target.false_alarm_rate + ROUNDING) * cuts.alarms[0]
    above = cuts.total - cuts.rows
    return None if target.ppv is None else _precise(cuts.alarms, above, "ppv", target.ppv)


def narrowest_band(
    cuts: Cuts, starts: np.ndarray | None, ends: np.ndarray | None
) -> tuple[float, float]:
    """The most coverage from an allowed start and end; among equals, the fewest errors.

    With a target for one side alone, the single cut that decides the most rows on that side.
    """
    if starts is None or ends is None:
        points, fits = cuts.points(np.flatnonzero(np.asarray(ends if starts is None else starts)))
        return (float(points[fits][0 if starts is None else -1]),) * 2
    start, allowed = np.flatnonzero(starts), np.flatnonzero(ends)
    place = allowed.searchsorted(cuts.shut(start, start))
    start, place = start[place < len(allowed)], place[place < len(allowed)]
    return cuts.required([(start, allowed[place])], cuts.width, cuts.errors)


def cheapest_band(
    cuts: Cuts, miss: float, false_alarm: float, abstain: float
) -> tuple[float, float]:
    """Chow's band. Its cost splits into a term for each end; among equals, the most coverage."""
    scale = max(miss, false_alarm, abstain) or 1.0
    opening = (miss * cuts.misses - abstain * cuts.rows) / scale
    closing = (false_alarm * cuts.alarms + abstain * cuts.rows) / scale
    cuts.slack = ROUNDING * cuts.total
    # The cheapest end from any cut on is the next one that no later end undercuts.
    allowed = np.flatnonzero(closing <= np.minimum.accumulate(closing[::-1])[::-1] + cuts.slack)
    start = np.arange(len(opening))
    place = allowed.searchsorted(cuts.shut(start, start))
    windows = start[place < len(allowed)], allowed[place[place < len(allowed)]]
    return cuts.required([windows], lambda a, b: opening[a] + closing[b], cuts.width)


def _precise(errors: np.ndarray, decided: np.ndarray, name: str, share: float) -> np.ndarray:
    allowed = errors <= (1 - share + ROUNDING) * decided
    if not (allowed & (decided > 0)).any():
        best = 1 - (errors[decided > 0] / decided[decided > 0]).min()
        raise UnreachableError(
            f"{name}={share} cannot be reached: the best of any cut is {best:.4g}. Ask for less."
        )
    return allowed
