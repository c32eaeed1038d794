"""The pilot: a few rows that lay out the bands for the others to test.

A poor layout costs coverage, never validity.
"""

import hashlib
import math
from collections.abc import Iterable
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


def draw_pilot(sample: Sample, share: float | None = None) -> np.ndarray:
    """Which rows form the pilot, in whole groups. Single rows must come in a canonical order.

    A fixed seed would pick fixed ranks, or with ties fixed labels. One hashed from how the
    classes interleave is fresh for every sample, and the same for every order of one sample. Unlike
    a hash of the scores, it survives the rounding that another batch size brings. A larger
    ``share`` holds a smaller one.
    """
    positives, negatives = sample.sorted_classes
    rows = len(sample.scores)
    digest = hashlib.sha256(rows.to_bytes(8))
    for side in ("left", "right"):
        digest.update(negatives.searchsorted(positives, side).astype("<i8").data)
    unit = np.arange(rows) if sample.groups is None else _ranked_groups(sample)
    units = int(unit.max()) + 1
    # By default n ** 0.75 rows, which balances a poor layout against fewer rows to test it on.
    count = max(units * rows**-0.25, 2 * units**0.5, units * (share or 0))
    order = np.random.default_rng(int.from_bytes(digest.digest())).permutation(units)
    return order[unit] < min(round(count), units // 2)


def _ranked_groups(sample: Sample) -> np.ndarray:
    """Each row's group, numbered by what the groups hold rather than by their names."""
    group = np.unique(np.asarray(sample.groups), return_inverse=True)[1]
    rank = np.unique(sample.scores, return_inverse=True)[1]
    sums = [np.bincount(group, part) for part in (rank * sample.labels, rank, sample.labels, None)]
    return np.lexsort(sums).argsort()[group]


def coverage_grid(rows: int) -> np.ndarray:
    """Even steps of 1/256, after finer ones for a clean tail that holds few of the rows."""
    fine = np.geomspace(min(1 / rows, 1 / 16), 1 / 16, 64, endpoint=False)
    return np.r_[fine[fine < 1 / 16], np.arange(16, 257) / 256]


def lay_out(pilot: Sample, names: Iterable[str]) -> dict[str, Path]:
    """Bands that decide the surest scores first: on "both" sides, only "below", or only "above".

    The first are those of the paper's Theorem 1. The others keep one clean tail within reach when
    the pilot flatters the opposite one.
    """
    values, place = np.unique(pilot.scores, return_inverse=True)
    # Groups count alike, and their rows tell less than as many independent ones would.
    weight = (
        np.ones(len(place)) if pilot.weight is None else pilot.weight / np.sqrt(pilot.weight.mean())
    )
    counts, positives = np.bincount(place, weight), np.bincount(place, weight * pilot.labels)
    logits = _fit_logits(values.astype(np.float64), counts, positives)
    coverage, (below, above) = coverage_grid(len(pilot.scores)), outside(values, pilot.dtype)

    def path(name: str) -> Path:
        opens_below, opens_above = name != "above", name != "below"
        certainty = {"both": np.abs(logits), "below": -logits, "above": logits}[name]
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

    return {name: path(name) for name in names}


def _fit_logits(values: np.ndarray, counts: np.ndarray, positives: np.ndarray) -> np.ndarray:
    """Strictly rising log-odds: logistic in the scores or in their normal ranks, or isotonic."""
    size = counts.sum()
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
