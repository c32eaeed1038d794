"""Learn a confidence from the scorer's features: first its prototypes, then its weights and gate.

Each class's prototypes are found in one pass, by keeping a random sample of rows and clustering it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_cutoff._input.rows import require_finite
from torch_cutoff._rules.confidence import TO_TOP, TRUST, FeatureConfidence
from torch_cutoff._runtime.notices import warn

PROTOTYPES, LEAST_PER_CLASS = 2048, 5
ROWS_PER_PROTOTYPE = 8
SPARE_ROWS = 2048  # that may gather before the sample is cut back
STEPS = 5

TAMED_MARGIN = 1  # its place among the features of the logits
RECIPE = {TAMED_MARGIN: 1.0, TRUST: 2.0, TO_TOP: -1.25}  # each value is divided by its spread
USUAL_SPREAD = 0.5  # it counts as one more row, so that a spread is never 0


class Drawn(NamedTuple):
    features: Tensor  # of length 1
    labels: np.ndarray
    tickets: np.ndarray


class Reservoir:
    """The rows of each class that drew the lowest random tickets, on the CPU."""

    def __init__(self, classes: int) -> None:
        self.classes, self.per_class = classes, max(PROTOTYPES // classes, LEAST_PER_CLASS)
        self.parts: list[Drawn] = []
        self._highest = np.full(classes, np.inf)  # the ticket to beat, once a class is full
        self._spare_rows = 0
        self._rng = np.random.default_rng(0)

    def add(self, features: Tensor, labels: Tensor, weight: Tensor | None) -> None:
        """A row's chance grows with its weight."""
        label = labels.numpy(force=True)
        mass = np.ones(len(label)) if weight is None else weight.numpy(force=True)
        draws, never = self._rng.exponential(size=len(label)), np.full(len(label), np.inf)
        tickets = np.divide(draws, mass, out=never, where=mass > 0)
        rows = np.flatnonzero(tickets < self._highest[label])
        if not len(rows):
            return
        kept = features[torch.from_numpy(rows).to(features.device)].float().cpu()
        require_finite(kept, "The scorer's features")
        self.parts.append(Drawn(normalize(kept), label[rows], tickets[rows]))
        self._spare_rows += len(rows)
        if self._spare_rows > SPARE_ROWS:
            self._cut_back()

    def prototypes(self) -> Tensor:
        """``(classes, per_class, width)``. A class that has too few rows is padded with zeros."""
        if not self.parts:
            raise ValueError("batches has no rows: it is empty, or all masked.")
        features, labels, _ = self._cut_back()
        counts = np.bincount(labels, minlength=self.classes)
        if len(absent := np.flatnonzero(counts == 0)):
            warn(
                f"{len(absent)} class(es) have no rows to remember, such as {absent[:6].tolist()}. "
                "Rows that are predicted as one of them will look unfamiliar."
            )
        result = features.new_zeros(self.classes, self.per_class, features.shape[1])
        for of_class, rows in zip(result, features.split(counts.tolist()), strict=True):
            centers = _spherical_k_means(rows, self.per_class)
            of_class[: max(len(centers), 2)] = centers if len(rows) else 0  # a distance needs two
        return result

    def _cut_back(self) -> Drawn:
        """Keep each class's winners, in the order of their classes and then of their tickets."""
        parts, labels, tickets = zip(*self.parts, strict=True)
        label, ticket = np.concatenate(labels), np.concatenate(tickets)
        order = np.lexsort((ticket, label))
        place = np.arange(len(order)) - label[order].searchsorted(label[order])
        room = ROWS_PER_PROTOTYPE * self.per_class
        last, rows = order[place == room - 1], order[place < room]
        self._highest[label[last]] = ticket[last]
        winners = Drawn(torch.cat(parts)[torch.from_numpy(rows)], label[rows], ticket[rows])
        self.parts, self._spare_rows = [winners], 0
        return winners


def _spherical_k_means(rows: Tensor, count: int) -> Tensor:
    """For rows of length 1, in random order."""
    centers = rows[:count]
    if len(rows) <= count:
        return centers
    with torch.autocast("cpu", enabled=False):
        for _ in range(STEPS):
            sums = torch.zeros_like(centers).index_add_(0, (rows @ centers.T).argmax(1), rows)
            centers = torch.where(sums.any(1, keepdim=True), normalize(sums), centers)
    return centers


class Recall(NamedTuple):
    """What ``remember`` left for calibration."""

    prototypes: Tensor
    gate: float | None  # the share of the right rows that it turns away
    rows: int  # how many were remembered
    margins: float  # the sum of their top margins

    def warn_if_same_rows(self, margins: np.ndarray) -> None:
        total = margins.sum(dtype=np.float64)
        if len(margins) == self.rows and math.isclose(total, self.margins, rel_tol=1e-6):
            warn(
                "These rows seem to be those that model.remember was given, which voids the "
                "promise. Remember the training rows, and calibrate on held-out ones."
            )


def fit_confidence(
    values: np.ndarray, top: np.ndarray, labels: np.ndarray, recall: Recall, may_fit: bool
) -> FeatureConfidence:
    """A fixed recipe needs no errors to learn from. The margin or a fit replaces it if better."""
    from torch_cutoff._calibration.ranking import clear_gain, fit_ranking  # slow to import

    classes, right = len(recall.prototypes), top == labels
    recipe = _recipe(values[labels < classes])
    if len(top) and clear_gain(values[:, TAMED_MARGIN], values @ recipe, right) > 0:
        recipe[[TO_TOP, TRUST]] = 0  # these features only add noise
    weights = np.tile(np.r_[recipe, 0], (classes, 1))
    plain = values @ recipe
    # The first column is the one to beat, and the second the one that the fit shrinks towards.
    fit = fit_ranking(np.c_[plain, plain, values], top, right, classes) if may_fit else None
    if fit is not None:
        weights = fit[:, 2:] + fit[:, :2].sum(1, keepdims=True) * weights
    gate = _gate(values[right, TO_TOP], recall.gate)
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
