"""The pilot: a few rows that lay out the bands for the others to test.

A poor layout costs coverage, never validity.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit, logit, ndtri

from torch_cutoff._calibration.logistic import fit_logistic
from torch_cutoff._input.sample import Sample, outside, rounded

STEP_COST = 2.0  # the log-likelihood that each step of an isotonic fit must earn


class Path(NamedTuple):
    """Nested bands of rising coverage, and the coverage and risk that the pilot expects of each."""

    lower: np.ndarray
    upper: np.ndarray
    coverage: np.ndarray
    risk: np.ndarray


def draw_pilot(size: int, count: int, *ranks: np.ndarray) -> np.ndarray:
    """Which of some rows, in a canonical order, form the pilot.

    A fixed seed would pick fixed ranks, or with ties fixed labels. One hashed from how the
    classes interleave is fresh for every sample, and the same for every order of one sample. Unlike
    a hash of the scores, it survives the rounding that another batch size brings.
    """
    digest = hashlib.sha256(size.to_bytes(8))
    for part in ranks:
        digest.update(part.astype("<i8").data)
    chosen = np.zeros(size, bool)
    rng = np.random.default_rng(int.from_bytes(digest.digest()))
    chosen[rng.choice(size, count, replace=False, shuffle=False)] = True
    return chosen


def pilot_size(size: int) -> int:
    """It balances a poor layout against fewer rows to test it on."""
    return min(round(size**0.75), size // 2)


def coverage_grid(rows: int) -> np.ndarray:
    """Even steps of 1/256, after finer ones for a clean tail that holds few of the rows."""
    fine = np.geomspace(min(1 / rows, 1 / 16), 1 / 16, 64, endpoint=False)
    return np.r_[fine[fine < 1 / 16], np.arange(16, 257) / 256]


def lay_out(pilot: Sample) -> tuple[Path, Path, Path]:
    """Bands that decide the surest scores first: on both sides, only below, and only above.

    The first are those of the paper's Theorem 1. The others keep one clean tail within reach when
    the pilot flatters the opposite one.
    """
    values, counts = np.unique(pilot.scores, return_counts=True)
    positives = np.bincount(values.searchsorted(pilot.sorted_classes[0]), minlength=len(values))
    logits = _fit_logits(values.astype(np.float64), counts, positives)
    coverage, (below, above) = coverage_grid(len(pilot.scores)), outside(values, pilot.dtype)

    def path(certainty: np.ndarray, opens_below: bool, opens_above: bool) -> Path:
        order = certainty.argsort()[::-1]
        ordered, reached = certainty[order], counts[order].cumsum()
        decided = coverage * reached[-1]
        last = 0 if opens_below and opens_above else ordered[-1] - 1
        reach = np.interp(decided, reached, (ordered + np.append(ordered[1:], last)) / 2)
        risk = np.interp(decided, reached, (counts[order] * expit(-ordered)).cumsum() / reached)
        # A side that no pilot row has earned stays shut: the rows out there are no surer.
        shut = np.full(len(reach), np.inf)
        lower = np.interp(-reach if opens_below else -shut, logits, values, -np.inf, above)
        upper = np.interp(reach if opens_above else shut, logits, values, below, np.inf)
        return Path(rounded(lower, pilot.dtype), rounded(upper, pilot.dtype), coverage, risk)

    return path(np.abs(logits), True, True), path(-logits, True, False), path(logits, False, True)


def _fit_logits(values: np.ndarray, counts: np.ndarray, positives: np.ndarray) -> np.ndarray:
    """Strictly rising log-odds: logistic in the scores or in their normal ranks, or isotonic."""
    size = int(counts.sum())
    # Softened labels keep the fit finite when the pilot is separable.
    hits = (positives * size + counts / 2) / (size + 1)
    scaled = values / (max(-values[0], values[-1]) or 1.0)
    fits = []
    for raw in (scaled, ndtri((counts.cumsum() - counts / 2) / size)):
        feature = raw - raw @ counts / size
        feature /= math.sqrt(feature**2 @ counts / size) or 1.0
        design = np.c_[np.ones(len(feature)), feature]
        (intercept, slope), loss = fit_logistic(design, hits, counts, 1e-6)
        fits.append((loss, intercept + max(slope, 1e-3) * feature))

    steps = isotonic_regression(positives / counts, weights=counts)
    # A made-up row in each step keeps a lucky few at either end from looking certain.
    chance = (steps.x[steps.blocks[:-1]] * steps.weights + hits.sum() / size) / (steps.weights + 1)
    chance = isotonic_regression(chance, weights=steps.weights).x.repeat(np.diff(steps.blocks))
    logits = logit(chance) + 1e-3 * feature
    loss = counts @ np.logaddexp(0, logits) - hits @ logits + STEP_COST * (len(steps.weights) - 2)
    return min([*fits, (loss, logits)], key=lambda fit: fit[0])[1]
