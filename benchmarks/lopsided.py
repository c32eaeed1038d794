"""Distributions whose errors gather at one end, which are the hardest for a hashed pilot.

Such a sample is little more than its count of errors. Each case takes a size and that count, and
tells whether the certificate is false. Its chance of an error is just above its target.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import binom

from torch_cutoff import SelectiveClassifier, UncertifiableError, calibrate, certify

CONFIDENCE, JUST_ABOVE = 0.95, 1.0001
WRONG_ROW = torch.tensor([[0.5, 0, 0]])


class Case(NamedTuple):
    is_false: Callable[[np.random.Generator, int, int, float], bool]
    risk: float
    sizes: tuple[int, ...]
    is_tied: bool = False  # so that a count has only one sample

    def failures(self, size: int, trials: int) -> float:
        """The counts are the binomial's quantiles, so the chance is summed over them, not drawn."""
        rng = np.random.default_rng(size)
        counts = binom.ppf((np.arange(trials) + 0.5) / trials, size, JUST_ABOVE * self.risk)
        weights = np.ones(trials)
        if self.is_tied:
            counts, weights = np.unique(counts, return_counts=True)
        return np.average([self._is_false(rng, size, int(c)) for c in counts], weights=weights)

    def _is_false(self, rng: np.random.Generator, size: int, errors: int) -> bool:
        try:
            return self.is_false(rng, size, errors, self.risk)
        except UncertifiableError:
            return False


def _logits(rng: np.random.Generator, size: int, errors: int) -> tuple[torch.Tensor, torch.Tensor]:
    """``[m, 0, 0]``, with m uniform on 2 to 9, but 0.5 for the wrong rows."""
    logits, is_wrong = torch.zeros(size, 3), torch.arange(size) < errors
    logits[:, 0] = torch.from_numpy(rng.uniform(2, 9, size))
    logits[is_wrong] = WRONG_ROW
    return logits, is_wrong.long()


def many_classes(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    rule = calibrate(*_logits(rng, size, errors), risk=risk, confidence=CONFIDENCE)
    return bool(rule.decide(WRONG_ROW).accepted)


def _model_that_remembered() -> SelectiveClassifier:
    head = torch.nn.Linear(3, 3, bias=False)
    torch.nn.init.eye_(head.weight)
    model = SelectiveClassifier(head, num_classes=3).eval()
    model.remember([(5 * torch.eye(3).repeat(2, 1), torch.arange(6) % 3)])
    return model


MODEL = _model_that_remembered()


def with_features(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    MODEL.calibrate([_logits(rng, size, errors)], risk=risk, confidence=CONFIDENCE)
    return bool(MODEL(WRONG_ROW).accepted)


def negatives_highest(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    """Positives are uniform on 0 to 1, and negatives on 1 to 2."""
    if not errors:
        return True  # one class is refused, but count it against us
    is_negative = np.arange(size) < errors
    scores = rng.random(size) + is_negative
    lower, upper = calibrate(scores, ~is_negative, risk=risk, confidence=CONFIDENCE).tolist()
    mass = np.array([1 - JUST_ABOVE * risk, JUST_ABOVE * risk])
    below, above = (mass * np.clip(s, 0, 1) for s in ([lower, lower - 1], [1 - upper, 2 - upper]))
    return below[0] + above[1] > risk * (below + above).sum()


def _groups(sureness: np.ndarray, errors: int, risk: float, rows: int) -> bool:
    """Each group's rows are equal. The wrong groups have a sureness of 1."""
    groups = np.arange(len(sureness)).repeat(rows)
    sureness[:errors] = 1
    certificate = certify(sureness[groups], correct=groups >= errors, groups=groups, risk=risk)
    return bool(certificate.rule.decide([1.0]).accepted)


def tied_groups(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    return _groups(np.ones(size), errors, risk, rows=5)


def wrong_groups_last(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    return _groups(rng.uniform(2, 9, size), errors, risk, rows=5)


def groups_of_one(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    return _groups(np.ones(size), errors, risk, rows=1)


def two_margins(rng: np.random.Generator, size: int, errors: int, risk: float) -> bool:
    """With features, where the right rows tie too, so that hashing the scores cannot help."""
    logits, labels = _logits(rng, size, errors)
    logits[errors:, 0] = 5
    MODEL.calibrate([(logits, labels)], risk=risk, confidence=CONFIDENCE)
    return bool(MODEL(WRONG_ROW).accepted)


CASES = {
    "three classes, errors least sure": Case(many_classes, 0.01, (*range(1500, 3000, 100), 1511)),
    "the same after `remember`": Case(with_features, 0.05, (*range(80, 400, 20), 155)),
    "the same, right rows tied": Case(two_margins, 0.05, tuple(range(80, 401)), True),
    "negatives score highest": Case(negatives_highest, 0.1, tuple(range(30, 121, 2))),
    "groups of five, all tied": Case(tied_groups, 0.1, tuple(range(30, 201)), True),
    "groups of five, errors least sure": Case(wrong_groups_last, 0.1, tuple(range(33, 151, 10))),
    "groups of one, all tied": Case(groups_of_one, 0.1, tuple(range(30, 201)), True),
}
