"""Read a scorer's own boundary: each row's guess, how sure it is, and by how much it is right.

The recipes without a target share this, for two classes and for many.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.scales import Scale, settle_scale, take_survey
from torch_cutoff._refit.adapters import LEAST_CHANCE, EstimatorScorer
from torch_cutoff._refit.scoring import Scorer
from torch_cutoff._refit.trainer import Trainer
from torch_cutoff._rules.band import Band
from torch_cutoff._rules.class_rule import ClassRule
from torch_cutoff._rules.confidence import FARTHEST, top_margin
from torch_cutoff._runtime.notices import warn_of_unused
from torch_cutoff._runtime.tracing import at_least_float32


class Verdicts(NamedTuple):
    """For some rows. They take a few numbers each, however many classes there are."""

    label: np.ndarray
    guess: np.ndarray
    confidence: np.ndarray  # the log-odds of the guess
    lead: np.ndarray  # the label's logit less the highest of the others

    @property
    def is_wrong(self) -> np.ndarray:
        return self.guess != self.label

    def take(self, mask: np.ndarray) -> "Verdicts":
        return Verdicts._make(column[mask] for column in self)

    @classmethod
    def of(cls, table: Tensor) -> "Verdicts":
        label, guess, confidence, lead = table.T.numpy()
        return cls(label.astype(np.int64), guess.astype(np.int64), confidence, lead)


def verdict_table(logits: Tensor, labels: np.ndarray) -> Tensor:
    """The fields of ``Verdicts`` as columns, so that tables can be joined and indexed by row."""
    label = torch.from_numpy(labels)
    if logits.ndim == 1:
        guess, confidence, lead = logits > 0, logits.abs(), logits * (2 * label - 1)
    else:
        confidence, guess = top_margin(logits)
        rival = logits.scatter(1, label[:, None], -torch.inf).amax(1)
        lead = (logits.gather(1, label[:, None])[:, 0] - rival).clamp(-FARTHEST, FARTHEST)
    return torch.stack([column.double() for column in (label, guess, confidence, lead)], 1)


class Judge:
    """It settles the scale on the first scores that it sees, unless it was told."""

    def __init__(self, trainer: Trainer, scale: Scale | None) -> None:
        self.trainer, self.told = trainer, scale
        self.scale: Scale | None = None
        self.classes = len(trainer.labels.known)

    def logits(self, scorer: Scorer, mask: np.ndarray) -> Tensor:
        """One for each row of the mask, or with more than two classes, one for each class."""
        scores = at_least_float32(self.trainer.score(scorer, mask))
        columns, has_classes = scores.reshape(len(scores), -1), self.classes > 2
        if columns.isnan().any() or (has_classes and not columns.amax(1).isfinite().all()):
            raise ValueError(
                f"Fit number {self.trainer.fits} gives scores that are NaN or infinite. If its "
                "training diverged, lower the learning rate."
            )
        self.scale = self.scale or self._settle_scale(scorer, columns)
        if self.scale != "probabilities":
            return scores if has_classes else scores.clamp(-FARTHEST, FARTHEST)
        if has_classes:
            return scores.clamp(min=LEAST_CHANCE).log()
        return scores.double().logit(LEAST_CHANCE)

    def table(self, scorer: Scorer, mask: np.ndarray) -> Tensor:
        return verdict_table(self.logits(scorer, mask), self.trainer.labels.indices[mask])

    def rule(self, edge: float) -> Band | ClassRule:
        """The rule for logits that abstains where the confidence is at most ``edge``."""
        edges = torch.full((self.classes,), edge, dtype=torch.float64, device="cpu")
        half_width = edges[0].clamp(min=0)
        return ClassRule(edges) if self.classes > 2 else Band(0 - half_width, half_width)

    def rule_for_scorer(self, edge: float = -math.inf) -> Band | ClassRule:
        """The same for the scorer's own scores. A rule for classes always takes logarithms."""
        rule = self.rule(edge)
        if isinstance(rule, Band) and self.scale == "probabilities":
            return Band(rule.lower.sigmoid(), rule.upper.sigmoid())
        return rule

    def _settle_scale(self, scorer: Scorer, columns: Tensor) -> Scale:
        if isinstance(scorer, EstimatorScorer):
            if self.told is not None:
                warn_of_unused("scale", "an estimator's methods say what its scores are")
            return scorer.scale
        has_classes = self.classes > 2
        scale = settle_scale(self.told, take_survey(columns, has_classes), has_classes)
        if scale == "scores" and not has_classes:
            raise ValueError(
                "Without a target, refit must know where the scores pass from one class to the "
                "other, but none is negative and some are above 1. Return logits or probabilities "
                'from the scorer. If these are logits, pass scale="logits".'
            )
        return scale
