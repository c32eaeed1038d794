"""How sure a row's top class is: its margin, a fit, the user's function, or one with features.

A class's margin is its log-odds: its logit less the logsumexp of the others. Unlike a softmax, it
does not round to a tie where the network is very sure. It ignores a shift of the row, so
log-probabilities serve as logits. Classes lie along the last dimension. A class's gap is its logit
less the row's top logit.

A fitted confidence is a weighted sum of a few features of the logits. They follow temperature
scaling, and Cattelan and Silva's MaxLogit-pNorm. Saved weights are for exactly these, in this
order. After ``model.remember``, the sum also has two terms for how far the scorer's own features
lie from each class's prototypes.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, NoReturn, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_cutoff._runtime.tracing import at_least_float32, is_readable, sent, sent_like

FARTHEST = 1e4  # a logit of minus infinity counts as this far below the top
# A term this far below the greatest is lost to rounding. Stopping there spares ``exp`` its slow
# path on a CPU, which takes up to three times as long.
NEGLIGIBLE = 50.0

FEATURES = 8
WARM = 3  # the temperature of a second margin

TO_TOP, TRUST = FEATURES, FEATURES + 1  # their places, after the features of the logits
CLOSEST = 1e-4
ROWS_AT_ONCE = 4096  # each meets some thousands of prototypes


RankBy = Callable[[Tensor], Tensor]
Meaning: TypeAlias = Literal["margin", "fitted", "function"]


class Ranked(NamedTuple):
    """What a confidence makes of each row."""

    confidence: Tensor
    top: Tensor
    is_gated: Tensor | None = None  # the rows to abstain on, however sure they are


@dataclass(frozen=True, eq=False)
class Margin:
    """The top class's log-odds, which ranks rows as the top softmax does."""

    def rank(self, logits: Tensor, hidden: Tensor | None) -> Ranked:
        return Ranked(*top_margin(logits))


@dataclass(frozen=True, eq=False)
class Fitted:
    """A weighted sum of the logits' ``features``."""

    weights: Tensor

    def rank(self, logits: Tensor, hidden: Tensor | None) -> Ranked:
        values, top = features(logits)
        return Ranked(weighed(values, top, sent_like(self.weights, values)), top)


@dataclass(frozen=True, eq=False)
class Custom:
    """The user's own function. Weights may have been loaded without it, and then no row is sure."""

    function: RankBy | None

    def rank(self, logits: Tensor, hidden: Tensor | None) -> Ranked:
        margin, top = top_margin(logits)
        return Ranked(self.of(logits, like=margin), top)

    def of(self, logits: Tensor, like: Tensor) -> Tensor:
        """The function's answer, in the shape and dtype of ``like``, and NaN where that is."""
        if self.function is None:
            return torch.full_like(like, torch.nan)
        rows = at_least_float32(logits).flatten(0, -2)
        confidence = self.function(rows)
        if not isinstance(confidence, Tensor) or confidence.shape != rows.shape[:1]:
            is_tensor = isinstance(confidence, Tensor)
            got = tuple(confidence.shape) if is_tensor else type(confidence).__name__
            raise ValueError(f"rank_by must map (n, classes) logits to an (n,) tensor, got {got}.")
        return confidence.to(like.dtype).view_as(like).masked_fill(like.isnan(), torch.nan)


@dataclass(frozen=True, eq=False, repr=False)
class FeatureConfidence:
    """A weighted sum that also uses the scorer's features. A rule holds it as its ``rank_by``.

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

    def rank(self, logits: Tensor, hidden: Tensor | None) -> Ranked:
        """``hidden`` has the scorer's features, with a row for each row of the flat logits."""
        if hidden is None:
            needs_features(logits)
        values, top = describe(logits.flatten(0, -2), hidden, self.prototypes)
        parts = self.of(values, top), top, self.gates(values.select(0, TO_TOP))
        return Ranked(*[part.view(logits.shape[:-1]) for part in parts])

    def of(self, values: Tensor, top: Tensor) -> Tensor:
        """The confidence of the rows that ``describe`` gave."""
        return weighed(values, top, sent_like(self.weights, values))

    def gates(self, distance: Tensor) -> Tensor:
        return distance > sent(self.gate, distance.device)


@dataclass(frozen=True, eq=False)
class Unread:
    """Weights that cannot be read without waiting for a device. Tensor operations choose for it.

    It is ``Fitted``, unless they are all 0.
    """

    weights: Tensor
    otherwise: Custom | FeatureConfidence

    def rank(self, logits: Tensor, hidden: Tensor | None) -> Ranked:
        weights = sent(self.weights, logits.device)
        (fitted, top, _), is_fitted = Fitted(weights).rank(logits, hidden), weights.any()
        if isinstance(self.otherwise, Custom):
            unfitted = self.otherwise.of(logits, like=fitted)
            return Ranked(torch.where(is_fitted, fitted, unfitted), top)
        unfitted, _, is_gated = self.otherwise.rank(logits, hidden)
        assert is_gated is not None
        confidence = torch.where(is_fitted, fitted, unfitted)
        return Ranked(confidence, top, is_gated & is_fitted.logical_not())


Confidence: TypeAlias = Margin | Fitted | Custom | FeatureConfidence | Unread


def read_meaning(weights: Tensor) -> Meaning:
    """What a rule's weights stand for. It waits for their device."""
    if is_margin(weights):
        return "margin"
    return "fitted" if weights.any() else "function"


def decode(weights: Tensor | None, meaning: Meaning | None, function: RankBy | None) -> Confidence:
    """The confidence of a rule's fields. ``meaning`` is None for weights that were not read."""
    custom = function if isinstance(function, FeatureConfidence) else Custom(function)
    if weights is None:
        return Margin() if function is None else custom
    if meaning is None:
        return Unread(weights, custom)
    if meaning == "fitted":
        return Fitted(weights)
    return Margin() if meaning == "margin" else custom


def needs_features(logits: Tensor) -> NoReturn:
    raise ValueError(
        "This rule also uses the scorer's features, so it cannot decide logits alone. Call the "
        'model on the inputs, or calibrate it with rank_by="fitted", which uses only the logits.'
    )


class Top(NamedTuple):
    """Each keeps the last dimension."""

    logit: Tensor  # NaN for a row that overflowed
    column: Tensor
    others: Tensor  # every class's gap, with minus infinity for the top class


def find_top(logits: Tensor) -> Top:
    """``others`` is a new tensor, which the caller may overwrite rather than copy."""
    logits = at_least_float32(logits)
    best, index = logits.max(-1, keepdim=True)
    best = best.masked_fill(best.isinf(), torch.nan)
    return Top(best, index, logits.scatter(-1, index, -torch.inf).sub_(best))


def exp_in_place(values: Tensor) -> Tensor:
    """For values whose greatest in each row is 0."""
    return values.clamp_min_(-NEGLIGIBLE).exp_()


def log_sum(odds: Tensor, shift: Tensor, farthest: float = FARTHEST) -> Tensor:
    """The logsumexp of the other classes' gaps, from their ``odds = exp(gap - shift)``.

    It is at least what it would be with every gap at ``-farthest``.
    """
    least = math.log(odds.shape[-1] - 1) - farthest
    return (odds.sum(-1, keepdim=True).log() + shift).clamp(min=least)


def top_margin(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The top class's margin, and that class."""
    _, top, others = find_top(logits)
    second = others.detach().amax(-1, keepdim=True).clamp(min=-FARTHEST)
    margin = -log_sum(exp_in_place(others.sub_(second)), second)
    return margin.squeeze(-1), top.squeeze(-1)


def lesser_margin(log_p: Tensor) -> Tensor:
    """The margin of a class that is not the top one. Its p is at most 1/2, so 1 - p is precise."""
    return log_p - torch.log1p(-log_p.exp())


def class_margins(logits: Tensor) -> Tensor:
    """Every class's margin."""
    _, top, others = find_top(logits)
    others = others.clamp(min=-FARTHEST).scatter(-1, top, -torch.inf)
    margin = -others.logsumexp(-1, keepdim=True)
    top_log_p = torch.nn.functional.logsigmoid(margin)
    return lesser_margin(others + top_log_p).scatter(-1, top, margin)


def features(logits: Tensor) -> tuple[Tensor, Tensor]:
    """``(FEATURES, ...)``, with the margin first, and the top class."""
    _, top, others = find_top(logits)
    margin, warm, lead = _leads(others)
    height, spread, peak = _shape(others, top)
    tamed = _tamed(torch.stack([margin, warm, lead, lead / spread, height / spread])).unbind()
    return torch.stack([margin, *tamed, height / peak, spread.log()]).squeeze(-1), top.squeeze(-1)


def _leads(others: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The top class's margin, the same at a warm temperature, and its lead over the runner-up."""
    second = others.amax(-1, keepdim=True).clamp(min=-FARTHEST)
    shift = second.detach()
    behind = others - shift
    warm = -log_sum(exp_in_place(behind / WARM), shift / WARM, FARTHEST / WARM)
    margin = -log_sum(exp_in_place(behind), shift)
    return margin, warm, -second


def _shape(others: Tensor, top: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The top logit's height above the mean, and the 2-norm and 4-norm of the deviations."""
    # Classes that are ruled out would swamp the spread, so they count as the least of the rest.
    least = torch.threshold(others, -FARTHEST, 0.0).amin(-1, keepdim=True)
    gaps = others.maximum(least).scatter(-1, top, 0.0)
    height = -gaps.mean(-1, keepdim=True)
    squares = gaps.add_(height).square()
    spread = (squares.mean(-1, keepdim=True) + 1e-6).sqrt()
    # ONNX's optimiser drops the addition of so small a number, but not the clamp.
    peak = (squares.square().mean(-1, keepdim=True) + 1e-12).clamp(min=1e-12) ** 0.25
    return height, spread, peak


def weighed(values: Tensor, top: Tensor, weights: Tensor) -> Tensor:
    """The fitted confidence. ``weights`` has a row for each class: its slopes, then its offset."""
    count = len(values)
    of_top = weights.to(values.dtype).index_select(0, top.flatten()).view(*top.shape, count + 1)
    slopes, offset = of_top.narrow(-1, 0, count), of_top.select(-1, count)
    return (slopes * values.movedim(0, -1)).sum(-1) + offset


def margin_weights(num_classes: int, device: torch.device | str | None = None) -> Tensor:
    """The weights whose confidence is the margin alone."""
    weights = torch.zeros(num_classes, FEATURES + 1, dtype=torch.float32, device=device)
    weights.select(1, 0).fill_(1)
    return weights


def is_margin(weights: Tensor) -> Tensor:
    return (weights == margin_weights(len(weights), weights.device)).all()


def _tamed(values: Tensor) -> Tensor:
    """A logarithm far out, so that no huge logit outweighs the other features."""
    return values.sign() * (values.abs() / 2).log1p()


def describe(logits: Tensor, hidden: Tensor, prototypes: Tensor) -> tuple[Tensor, Tensor]:
    """The features of ``(n, classes)`` logits, then ``to_top`` and ``trust``; and the top classes.

    ``to_top`` is the distance to the top class. ``trust`` is how much farther the nearest other is.
    """
    if hidden.shape[1] != prototypes.shape[2]:
        raise ValueError(
            f"The prototypes have {prototypes.shape[2]} features, but the scorer now gives "
            f"{hidden.shape[1]}. Call model.remember again."
        )
    values, top = features(logits)
    parts = hidden.split(ROWS_AT_ONCE) if is_readable(hidden) else [hidden]
    distances = torch.cat([_distances(part, prototypes) for part in parts]).to(values)
    to_top = distances.gather(1, top.unsqueeze(1)).squeeze(1)
    nearest_other = distances.scatter(1, top.unsqueeze(1), 1.0).amin(1)  # no distance reaches 1
    return torch.cat([values, torch.stack([to_top, nearest_other - to_top])]), top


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
