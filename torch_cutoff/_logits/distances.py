"""A confidence that also asks how far a row's features lie from each class's prototypes."""

import contextlib
from dataclasses import dataclass
from typing import NoReturn

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_cutoff._logits.features import FEATURES, features, weighed
from torch_cutoff._runtime.tracing import is_readable

OWN, TRUST = FEATURES, FEATURES + 1  # their places, after the features of the logits
CLOSEST = 1e-4
ROWS_AT_ONCE = 4096  # each meets some thousands of prototypes


@dataclass(frozen=True, eq=False, repr=False)
class FeatureConfidence:
    """It stands in the place of a rule's ``rank_by``.

    Attributes:
        prototypes: ``(classes, count, width)``, of length 1, or 0 where a class has fewer.
        weights: For each class, the slopes of what ``describe`` gives, and then an offset.
        gate: The rule abstains on a row whose distance to its top class is above this.
    """

    prototypes: Tensor
    weights: Tensor
    gate: Tensor

    def __call__(self, logits: Tensor) -> Tensor:
        needs_features(logits)

    def __repr__(self) -> str:
        return f"FeatureConfidence(prototypes={tuple(self.prototypes.shape)})"

    def of(self, values: Tensor, top: Tensor) -> Tensor:
        """The confidence of the rows that ``describe`` gave."""
        return weighed(values, top, self.weights.to(values.device))

    def gates(self, own: Tensor) -> Tensor:
        return own > self.gate.to(own.device)


def needs_features(logits: Tensor) -> NoReturn:
    raise ValueError(
        "This rule also uses the scorer's features, so it cannot decide logits alone. Call the "
        'model on the inputs, or calibrate it with rank_by="fitted", which uses only the logits.'
    )


def describe(logits: Tensor, hidden: Tensor, prototypes: Tensor) -> tuple[Tensor, Tensor]:
    """The features of ``(n, classes)`` logits, then ``own`` and ``trust``; and the top classes.

    ``own`` is the distance to the top class. ``trust`` is how much farther the nearest other is.
    """
    if hidden.shape[1] != prototypes.shape[2]:
        raise ValueError(
            f"The prototypes have {prototypes.shape[2]} features, but the scorer now gives "
            f"{hidden.shape[1]}. Call model.remember again."
        )
    values, top = features(logits)
    parts = hidden.split(ROWS_AT_ONCE) if is_readable(hidden) else [hidden]
    distances = torch.cat([_distances(part, prototypes) for part in parts]).to(values)
    own = distances.gather(1, top.unsqueeze(1)).squeeze(1)
    nearest_other = distances.scatter(1, top.unsqueeze(1), 1.0).amin(1)  # no distance reaches 1
    return torch.cat([values, torch.stack([own, nearest_other - own])]), top


def _distances(hidden: Tensor, prototypes: Tensor) -> Tensor:
    """To each class: the logarithm of one less the mean of its two greatest cosines."""
    prototypes = prototypes.to(hidden.device, torch.float32)
    with _without_autocast(hidden.device):  # near 1, half precision cannot tell cosines apart
        cosines = normalize(hidden.float()) @ prototypes.flatten(0, 1).T
    nearest = cosines.unflatten(1, prototypes.shape[:2]).topk(2).values.mean(-1)
    return ((1 - nearest).clamp(min=0) + CLOSEST).log()


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()
