"""Fit the confidence: a ridge logistic model of "the top class is right".

Slopes on a few features of the logits come first. Then each predicted class rescales and shifts
the result. Cross-validation picks how far to shrink both, and keeps the plain margin unless the
fit clearly ranks better.
"""

import itertools
import math

import numpy as np
from scipy.special import expit

FOLDS = 4
LEAST_ERRORS = 50
MOST_ROWS = 20_000  # more would add only time
SLOPE_RIDGES, CLASS_RIDGES = (0.5, 15.0), (0.5, 15.0, 1e6)
STIFFNESS = 10.0  # of a stretch, against a shift
EVIDENCE = 1.0  # standard errors by which the fit must beat the margin


def thinned(rows: np.ndarray) -> np.ndarray:
    """As many as are worth fitting on, evenly spaced."""
    return rows[:: max(math.ceil(len(rows) / MOST_ROWS), 1)].copy()


def fit_ranking(
    features: np.ndarray, top: np.ndarray, right: np.ndarray, classes: int
) -> np.ndarray | None:
    """Each class's slopes and offset, or None for the first feature. Rows come by margin."""
    features = features.astype(np.float64)
    if min(right.sum(), (~right).sum()) < LEAST_ERRORS:
        return None
    center, spread = features.mean(0), features.std(0) + 1e-6
    design = np.c_[(features - center) / spread, np.ones(len(top))]

    def fits(rows: np.ndarray, ridge: float) -> list[np.ndarray]:
        # The tamed margin and the intercept go almost free: the fit shrinks towards the softmax.
        ridges = np.r_[ridge, 0.01, np.full(features.shape[1] - 2, ridge), 0.01]
        slopes = fit_logistic(design[rows], right[rows].astype(float), 1.0, ridges)[0]
        logits = design[rows] @ slopes
        return [_by_class(slopes, logits, top[rows], right[rows], classes, r) for r in CLASS_RIDGES]

    fold = np.arange(len(top)) % FOLDS
    held_out = np.zeros((len(SLOPE_RIDGES), len(CLASS_RIDGES), len(top)))
    for index, (place, ridge) in itertools.product(range(FOLDS), enumerate(SLOPE_RIDGES)):
        rows = fold == index
        for choice, weights in enumerate(fits(~rows, ridge)):
            held_out[place, choice, rows] = (weights[top[rows]] * design[rows]).sum(1)
    merit = clear_gain(held_out, features[:, 0], right)
    if not merit.max() > 0:
        return None
    by_slope, by_class = np.unravel_index(merit.argmax(), merit.shape)
    weights = fits(fold >= 0, SLOPE_RIDGES[by_slope])[by_class]
    slopes = weights[:, :-1] / spread
    return np.c_[slopes, weights[:, -1] - slopes @ center].astype(np.float32)


def clear_gain(confidences: np.ndarray, rival: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By how much each confidence's AURC is below the rival's, less what could be chance."""
    gains = _area_terms(rival, right) - np.apply_along_axis(_area_terms, -1, confidences, right)
    return gains.mean(-1) - EVIDENCE * gains.std(-1) / len(right) ** 0.5


def _by_class(
    slopes: np.ndarray,
    logits: np.ndarray,
    top: np.ndarray,
    right: np.ndarray,
    classes: int,
    ridge: float,
) -> np.ndarray:
    """Each class's weights, by bounded Newton steps on its own shift and stretch."""
    middle = logits.mean()
    lever = logits - middle
    shift, stretch = np.zeros((2, classes))

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(top, values, classes)

    for _ in range(6):
        chance = expit(logits + shift[top] + stretch[top] * lever)
        residual, curvature = right - chance, chance * (1 - chance)
        # Each class's gradient (u, v), and its Hessian [[a, b], [b, c]].
        u = total(residual) - ridge * shift
        v = total(residual * lever) - STIFFNESS * ridge * stretch
        a = total(curvature) + ridge
        b = total(curvature * lever)
        c = total(curvature * lever**2) + STIFFNESS * ridge
        determinant = a * c - b * b
        shift_step, stretch_step = (c * u - b * v) / determinant, (a * v - b * u) / determinant
        # A step moves the shift by at most 1, and the stretch by at most a third.
        excess = np.maximum(np.abs(shift_step), 3 * np.abs(stretch_step)).clip(min=1)
        shift, stretch = shift + shift_step / excess, stretch + stretch_step / excess
    stretch = stretch.clip(min=-0.9)  # surer logits never rank lower
    weights = np.outer(1 + stretch, slopes)
    weights[:, -1] += shift - stretch * middle
    return weights


def _area_terms(confidence: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each row's influence on the AURC. Their mean is that area, and their spread its error."""
    order = np.argsort(-confidence)
    wrong, accepted = ~right[order], np.arange(1, len(order) + 1)
    risk = wrong.cumsum() / accepted
    # A row is among the accepted ones at its own rank and at every later one.
    per_error, shared = _sums_from_each(1 / accepted), _sums_from_each(risk / accepted)
    terms = np.empty(len(order))
    terms[order] = wrong * per_error - shared + risk
    return terms


def _sums_from_each(values: np.ndarray) -> np.ndarray:
    return values[::-1].cumsum()[::-1]


def fit_logistic(
    features: np.ndarray, hits: np.ndarray, counts: np.ndarray | float, ridge: np.ndarray | float
) -> tuple[np.ndarray, float]:
    """Ridge logistic regression: the coefficients, and their penalised loss.

    Each Newton step is halved until it lowers that loss.
    """

    def loss(coefficients: np.ndarray) -> float:
        logits = features @ coefficients
        penalty = (ridge * coefficients) @ coefficients / 2
        return float((counts * np.logaddexp(0, logits) - hits * logits).sum() + penalty)

    coefficients = np.zeros(features.shape[1])
    least = loss(coefficients)
    for _ in range(50):
        chance = expit(features @ coefficients)
        gradient = (counts * chance - hits) @ features + ridge * coefficients
        curvature = (features.T * (counts * chance * (1 - chance))) @ features
        step = np.linalg.solve(curvature + ridge * np.eye(len(gradient)), gradient)
        if not gradient @ step > 1e-3:
            break
        while (trial := loss(coefficients - step)) > least:
            step /= 2
        coefficients, least = coefficients - step, trial
    return coefficients, least
