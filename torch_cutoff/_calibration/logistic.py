"""Ridge logistic regression on a few features."""

import numpy as np
from scipy.special import expit


def fit_logistic(
    features: np.ndarray, hits: np.ndarray, counts: np.ndarray | float, ridge: np.ndarray | float
) -> tuple[np.ndarray, float]:
    """The coefficients and their penalised loss. Newton steps are halved until they lower it."""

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
