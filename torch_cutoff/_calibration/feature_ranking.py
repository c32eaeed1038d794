"""Choose the weights and the gate of a confidence that uses the scorer's features."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._rules.confidence import OWN, TRUST, FeatureConfidence
from torch_cutoff._runtime.notices import warn

TAMED_MARGIN = 1  # its place among the features of the logits
RECIPE = {TAMED_MARGIN: 1.0, TRUST: 2.0, OWN: -1.25}  # for values that are divided by their spread
USUAL_SPREAD = 0.5  # it counts as one more row, so that a spread is never 0


class Recall(NamedTuple):
    """What ``remember`` left for calibration."""

    prototypes: Tensor
    gate: float | None  # the share of the right rows that it turns away


def fit_confidence(
    values: np.ndarray, top: np.ndarray, labels: np.ndarray, recall: Recall, may_fit: bool
) -> FeatureConfidence:
    """A fixed recipe needs no errors to learn from. The margin or a fit replaces it if better."""
    from torch_cutoff._calibration.ranking import clear_gain, fit_ranking  # slow to import

    classes, right = len(recall.prototypes), top == labels
    recipe = _recipe(values[labels < classes])
    if len(top) and clear_gain(values[:, TAMED_MARGIN], values @ recipe, right) > 0:
        recipe[[OWN, TRUST]] = 0  # these features only add noise
    weights = np.tile(np.r_[recipe, 0], (classes, 1))
    plain = values @ recipe
    # The first column is the one to beat, and the second the one that the fit shrinks towards.
    fit = fit_ranking(np.c_[plain, plain, values], top, right, classes) if may_fit else None
    if fit is not None:
        weights = fit[:, 2:] + fit[:, :2].sum(1, keepdims=True) * weights
    gate = _gate(values[right, OWN], recall.gate)
    numbers = (torch.tensor(x, dtype=torch.float32, device="cpu") for x in (weights, gate))
    return FeatureConfidence(recall.prototypes, *numbers)


def _recipe(values: np.ndarray) -> np.ndarray:
    rows = len(values)
    squares = np.square(values - values.sum(0) / max(rows, 1)).sum(0)
    spread = np.sqrt((squares + USUAL_SPREAD**2) / (rows + 1))
    return np.array([RECIPE.get(place, 0.0) for place in range(values.shape[1])]) / spread


def _gate(distances: np.ndarray, share: float | None) -> float:
    """The distance that a new right row exceeds with a chance of at most ``share``."""
    if share is None:
        return math.inf
    beyond = math.floor(share * (len(distances) + 1))
    if not beyond:
        warn(
            f"A gate of {share} needs {math.ceil(1 / share) - 1} right rows to be placed on, and "
            f"{len(distances)} could be spared. No row is gated. Calibrate on more rows."
        )
        return math.inf
    return float(np.sort(distances)[-beyond])
