"""The pilot: a few rows that lay out the bands for the others to test.

A poor layout costs coverage, never validity.
"""

import functools
import hashlib
import math
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit, logit, ndtri

from torch_cutoff._calibration.ranking import fit_logistic
from torch_cutoff._calibration.sample import Sample, chunks, group_sizes, outside, rounded

Side: TypeAlias = Literal["below", "above", "both"]  # where a band decides

LARGEST_PILOT = 0.2  # of the rows or groups
MANY_PLACES = 32  # where the classes meet so often, no two samples interleave alike
LEAST_WEIGHT = 1e-4  # of a class in the layout, which cannot place rows of no weight
STEP_COST = 2.0  # the log-likelihood that each step of an isotonic fit must earn
# A pilot of more rows than this is laid out from so many quantiles: far more than a path has bands.
MOST_ROWS, QUANTILES = 1 << 18, 1 << 16


class Path(NamedTuple):
    """Nested bands of rising coverage, and the coverage and risk that the pilot expects of each."""

    lower: np.ndarray
    upper: np.ndarray
    coverage: np.ndarray
    risk: np.ndarray


class Draw:
    """A random order of a sample's groups, or of its single rows. A pilot takes the first of them.

    Single rows must come in a canonical order, or with ``order``, the indices that put them in one.
    """

    def __init__(self, sample: Sample, order: np.ndarray | None = None) -> None:
        self.groups, totals = sample.groups, None
        if sample.groups is not None:
            order, totals = _canonical_groups(sample, sample.groups)
        self.units = len(sample.scores) if order is None else len(order)
        # With the hash beside it, a seed that is used for every sample still picks no fixed ranks.
        seeds = [_hash(sample, totals)] + ([] if sample.seed is None else [sample.seed, 1])
        self.places = np.random.default_rng(seeds).permutation(self.units)
        self.most = self.units
        if sample.classes is not None:
            classes = sample.unit_classes() if order is None else sample.unit_classes()[order]
            self.places = _interleaved(self.places, classes)
            self.most -= len(np.unique(classes))  # each class keeps a unit to test
        if order is not None:
            drawn, self.places = self.places, np.zeros(order.max() + 1, np.int64)
            self.places[order] = drawn

    @functools.cached_property
    def rows(self) -> float:
        """How many there are, as the first groups suggest: the tested ones must have no say."""
        if self.groups is None:
            return self.units
        sizes = group_sizes(self.groups[self.first(self._least_share)])
        return self.units * (sizes[sizes > 0].mean() if sizes.any() else 1)

    @property
    def _least_share(self) -> float:
        return min(2 * self.units**-0.5, LARGEST_PILOT)

    def pilot(self) -> np.ndarray:
        """The mask of the rows that lay out bands."""
        # n ** 0.75 rows balance a poor layout against fewer rows to test it on.
        return self.first(max(min(self.rows**-0.25, LARGEST_PILOT), self._least_share))

    def first(self, share: float) -> np.ndarray:
        """The mask of the rows of this share of the units. A larger share holds a smaller one."""
        is_drawn = self.places < min(round(share * self.units), self.most)
        return is_drawn if self.groups is None else is_drawn[self.groups]


def _interleaved(shuffled: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Places whose first ones hold the same share of every class, and its last unit last."""
    by_class = shuffled[classes[shuffled].argsort(kind="stable")]
    progress = np.concatenate([np.arange(1, size + 1) / size for size in np.bincount(classes)])
    places = np.empty_like(shuffled)
    places[by_class[progress.argsort(kind="stable")]] = np.arange(len(places))
    return places


def _hash(sample: Sample, group_totals: np.ndarray | None) -> int:
    """Of how the classes interleave, and where that says little, of the rest of the sample too.

    A fixed seed would pick fixed ranks, or with ties fixed labels. This one is fresh for every
    sample, and the same for every order of one sample. Scores come last and coarsely, so that it
    mostly survives the rounding that another batch size brings.
    """
    positives, negatives = sample.sorted_classes
    digest, places = hashlib.sha256(len(sample.scores).to_bytes(8)), set[int]()
    for side in ("left", "right"):
        for chunk in chunks(len(positives)):
            below = negatives.searchsorted(positives[chunk], side).astype("<i8")
            digest.update(below.data)
            places.update(below[np.diff(below, prepend=-1) > 0][:MANY_PLACES].tolist())
    if len(places) < MANY_PLACES:
        digest.update(_outline(sample.scores).astype("<f4").tobytes())
        class_sizes = None if sample.classes is None else np.bincount(sample.classes)
        for counts in (group_totals, class_sizes):
            digest.update(b"" if counts is None else counts.astype("<i8").tobytes())
    return int.from_bytes(digest.digest())


def _outline(scores: np.ndarray) -> np.ndarray:
    """Some quantiles' distances from the median, to eight bits each."""
    marks = np.quantile(scores, np.linspace(0, 1, 17), method="lower").astype(np.float64)
    mantissa, exponent = np.frexp(marks / 2 - np.median(marks) / 2)
    return np.r_[np.round(256 * mantissa), exponent] + 0.0  # which makes -0 equal to 0


def _canonical_groups(sample: Sample, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The groups that have rows, in an order set by what they hold, and the totals that set it."""
    distinct = np.unique(sample.scores)
    totals = np.zeros((4, groups.max() + 1), np.int64)
    for chunk in chunks(len(groups), 1 << 20):
        rows = chunk.start + sample.scores[chunk].argsort()  # many keys in order are found quickly
        rank, positive = distinct.searchsorted(sample.scores[rows]), sample.labels[rows] * 1
        for total, values in zip(totals, (rank * positive, rank, positive, 1), strict=True):
            np.add.at(total, groups[rows], values)
    present = np.flatnonzero(totals[-1])
    order = present[np.lexsort(totals[:, present])]
    return order, totals[:, order]


def coverage_grid(rows: int) -> np.ndarray:
    """Even steps of 1/256, after finer ones for a clean tail that holds few of the rows."""
    fine = np.geomspace(min(1 / rows, 1 / 16), 1 / 16, 64, endpoint=False)
    return np.r_[fine[fine < 1 / 16], np.arange(16, 257) / 256]


def lay_out(pilot: Sample, names: Iterable[Side]) -> dict[Side, Path]:
    """Bands that decide the surest scores first: on "both" sides, only "below", or only "above".

    The first are those of the paper's Theorem 1. The others keep one clean tail within reach when
    the pilot flatters the opposite one.
    """
    values, place = _distinct_scores(pilot)
    weight, rows = _row_weights(pilot), len(pilot.scores)
    stated, shift = weight, 0.0
    if pilot.class_weight is not None:
        stated = weight * pilot.class_weight[pilot.classes].clip(min=LEAST_WEIGHT)
        weight, shift = _rebalanced(stated, weight, pilot.labels)
        rows = round(stated.sum() / stated.min())  # a light class may fill a tail
    totals, positives = np.bincount(place, weight), np.bincount(place, weight * pilot.labels)
    logits = _fit_logits(values.astype(np.float64), totals, positives) + shift
    counts = np.bincount(place, stated)
    coverage, (below, above) = coverage_grid(rows), outside(values, pilot.dtype)

    def path(name: Side) -> Path:
        opens_below, opens_above = name != "above", name != "below"
        certainty = {"both": np.abs(logits), "below": -logits, "above": logits}[name]
        order = certainty.argsort()[::-1]
        ordered, reached = certainty[order], counts[order].cumsum()
        decided = coverage * reached[-1]
        last = 0 if opens_below and opens_above else ordered[-1] - 1
        distance = np.interp(decided, reached, (ordered + np.append(ordered[1:], last)) / 2)
        risk = np.interp(decided, reached, (counts[order] * expit(-ordered)).cumsum() / reached)
        # A side that no pilot row has earned stays shut: the rows out there are no surer.
        shut = np.full(len(distance), np.inf)
        lower = np.interp(-distance if opens_below else -shut, logits, values, -np.inf, above)
        upper = np.interp(distance if opens_above else shut, logits, values, below, np.inf)
        return Path(rounded(lower, pilot.dtype), rounded(upper, pilot.dtype), coverage, risk)

    return {name: path(name) for name in names}


def _distinct_scores(pilot: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The distinct scores, or quantiles of very many, and each row's place among those."""
    values, size = np.sort(pilot.scores), len(pilot.scores)
    if size > MOST_ROWS:
        values = values[np.linspace(0, size - 1, QUANTILES).astype(int)]
    values = np.unique(values)
    return values, values.searchsorted(pilot.scores)


def _row_weights(pilot: Sample) -> np.ndarray:
    if pilot.group_share is None:
        return np.ones(len(pilot.scores))
    # Groups count alike, and their rows tell less than as many independent ones would.
    weight = pilot.group_share[pilot.groups]
    return weight / np.sqrt(weight.mean())


def _rebalanced(
    stated: np.ndarray, sampled: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, float]:
    """The stated weights with each label's sampled total, and the log-odds that this takes away.

    A fit at a prevalence of 1% would treat all its positives as a fraction of one row.
    """
    negative, positive = (
        stated[rows].sum() / sampled[rows].sum() if rows.any() else 1.0
        for rows in (~labels, labels)
    )
    return stated / np.where(labels, positive, negative), math.log(positive / negative)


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
