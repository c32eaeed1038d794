"""The smooth band of one unweighted task on the CPU, at a fraction of torch's overhead per call.

Plain Newton steps in float64 settle the usual case. Whatever they do not, such as a temperature
far below the gaps between scores, is left to ``smooth.py``, whose band and gradient this matches.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._band import Band
from torch_cutoff._input.rows import Rows
from torch_cutoff._input.targets import Target
from torch_cutoff._known_gradient import with_gradient
from torch_cutoff._solvers.problem import class_penalties
from torch_cutoff._solvers.smooth import smooth_band

NEWTON_STEPS = 8
LEAST_SLOPE = 1e-3  # in rows per temperature; below it, cancellation eats the digits

Root = tuple[float, np.ndarray]  # the root, and its derivative in each score


@np.errstate(all="ignore")  # overflowed scores end in NaN, and so in None
def smooth_band_cpu(rows: Rows, target: Target, temperature: float, relative: bool) -> Band | None:
    given, labels = rows.scores.numpy(force=True), rows.labels.numpy()
    scores, heat = given.astype(np.float64), temperature
    if relative:
        centred = scores - scores.sum() / len(scores)
        squares = float(centred @ centred)
        if not squares > 1e-30:
            return None
        heat *= math.sqrt(squares / len(scores))
    members = labels.nonzero()[0], (~labels).nonzero()[0]
    positives, negatives = map(len, members)
    misses, alarms = target.budgets(positives, negatives)
    tolerance = 1e-10 if rows.scores.dtype == torch.float64 else 1e-6
    jacobian = np.zeros((2, len(scores)))

    lower, upper = math.inf, -math.inf
    if misses < positives and alarms < negatives:
        low = _root(scores[members[0]], None, misses, heat, tolerance)
        high = _root(-scores[members[1]], None, alarms, heat, tolerance)
        if low is None or high is None:
            return None
        lower, upper = low[0], -high[0]
        jacobian[0, members[0]], jacobian[1, members[1]] = low[1], high[1]
    if lower > upper:
        miss, alarm = class_penalties(misses, alarms)
        mass = np.where(labels, miss, alarm)
        center = _root(scores, mass, alarm * negatives, heat, tolerance)
        if center is None:
            return None
        lower = upper = center[0]
        jacobian[:] = center[1]
    if relative:  # the edges also move with the temperature, and that with every score
        jacobian += ((lower, upper) - jacobian @ scores)[:, None] * (centred / squares)

    def portable(scores: Tensor) -> Band:
        return smooth_band(Rows(scores, rows.labels), target, temperature, relative)

    return Band(*with_gradient([lower, upper], [list(jacobian)], [rows.scores], portable))


def _root(
    scores: np.ndarray, mass: np.ndarray | None, level: float, temperature: float, tolerance: float
) -> Root | None:
    """Solve ``sum(mass * sigmoid((x - scores) / temperature)) = level``, or give up."""
    total = len(scores) if mass is None else float(mass.sum())
    if not 0 < level < total:
        return None
    rank = int(level / total * len(scores))
    start = float(np.partition(scores, rank)[rank])
    # sigmoid(z) = (1 + tanh(z / 2)) / 2, which cannot overflow.
    half_margin, shift = (start - scores) / (2 * temperature), 0.0
    for _ in range(NEWTON_STEPS):
        centred = np.tanh(half_margin + shift / 2)
        weighted = centred if mass is None else mass * centred
        passed = (total + float(weighted.sum())) / 2
        slope = (total - float(weighted @ centred)) / 4
        if not (slope > LEAST_SLOPE and 0 < passed < total):
            return None
        # In log-odds the equation is almost linear.
        miss = math.log(passed * (total - level) / (level * (total - passed)))
        step = miss * passed * (total - passed) / (slope * total)
        shift -= step
        if abs(step) < tolerance:
            density = (1 if mass is None else mass) - weighted * centred
            return start + temperature * shift, density / (4 * slope)
    return None
