"""The scale of scores: what calibration saw of it, and the one test of whether a batch shares it.

Which rows share a batch is the caller's business. So the test refuses only a kind of row that
calibration could not have given, and at most warns of rows that are each plausible. It does not
look for drift, which is a monitor's job. docs/inputs.md describes it.
"""

import functools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.arrays import fits_half_precision
from torch_cutoff._input.class_rows import SUREST_SCORE
from torch_cutoff._input.mistakes import ROUNDED_ROWS, ROUNDED_SUM

Scale: TypeAlias = Literal["logits", "probabilities", "scores"]  # "scores" are of any other

UNLIKELY = 1e-4  # a batch that random rows would form more rarely gets a warning
NOISE = 1e-3  # how far past 0 or 1 a probability may lie
HALF_ROUNDING = 2**-7  # more than any cast changes a number by, relative to it
EXACT_SUM = 1e-5
# How far out scores may drift: in times the largest seen, and at least.
FAR_MULTIPLE, LEAST_FAR = 3, 30.0
ROWS_AT_ONCE = 1 << 20

# Each is a narrower kind of row than the one before.
LOOKALIKES = (
    "lie between 0 and 1, as probabilities do",
    "add up to 1, as probabilities do",
    "add up to exactly 1, as probabilities do",
)


class Survey(NamedTuple):
    """What some rows of scores were like. Rows of zeros are padding, and do not count.

    Attributes:
        lowest, highest: The range of their scores, stretched to hold 0.
        greatest_sum: That of a row of classes.
        lookalikes: How many rows were of each of the ``LOOKALIKES``, or within rounding of it.
        unused: Files and pickles have this field, where older ones hold hexadecimal digits.
    """

    rows: int = 0
    lowest: float = 0.0
    highest: float = 0.0
    greatest_sum: float = 0.0
    lookalikes: tuple[int, ...] = (0, 0, 0)
    unused: str = "00"

    @property
    def is_within_unit(self) -> bool:
        return self.lowest >= -NOISE and self.highest <= 1 + NOISE

    @property
    def adds_up_to_one(self) -> bool:
        return self.lookalikes[1] == self.rows

    def joined(self, other: "Survey") -> "Survey":
        return Survey(
            self.rows + other.rows,
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
            max(self.greatest_sum, other.greatest_sum),
            tuple(a + b for a, b in zip(self.lookalikes, other.lookalikes, strict=True)),
        )


class Extremes(NamedTuple):
    """Of each row: its least score, its greatest, and their sum. The sum of tasks is NaN."""

    low: np.ndarray
    high: np.ndarray
    total: np.ndarray

    def lookalikes(self, give: float = 0.0) -> list[np.ndarray]:
        """A mask for each kind. ``give`` lets in the rows that rounding could make one."""
        is_unit = (self.low >= -NOISE * (1 + give)) & (self.high <= (1 + NOISE) * (1 + give))
        gap = np.abs(self.total - 1)
        return [is_unit, is_unit & (gap <= ROUNDED_SUM + give), is_unit & (gap <= EXACT_SUM)]

    def count_distinct(self) -> int:
        """A row that is repeated is no more evidence."""
        pairs = self.low + 1j * self.high  # which sort far faster than rows of two
        return len(np.unique(pairs))


def find_extremes(scores: Tensor, dim: int, has_classes: bool) -> Extremes:
    """On the CPU. ``dim`` holds the classes or tasks."""
    scores = scores.detach()
    if not has_classes:  # one task's NaN says nothing of the others' scores
        scores = scores.nan_to_num(0.0, torch.inf, -torch.inf)
        # Two logits' difference stops here if one of them is ruled out.
        is_surest = scores.abs() >= 0.99 * min(SUREST_SCORE, torch.finfo(scores.dtype).max)
        scores = torch.where(is_surest, scores * torch.inf, scores)
    low, high = (part.flatten().cpu().double() for part in (scores.amin(dim), scores.amax(dim)))
    total = torch.full_like(low, torch.nan)
    if has_classes:
        wide = torch.promote_types(scores.dtype, torch.float32)
        total = scores.sum(dim, dtype=wide).flatten().cpu().double()
    counts = ((low < 0) | (high > 0)).numpy()
    # An infinite score, as of a class that is ruled out, shows only its sign.
    parts = (part.nan_to_num(torch.nan, 2.0, -2.0).numpy()[counts] for part in (low, high, total))
    return Extremes._make(parts)


def take_survey(rows: Tensor, has_classes: bool) -> Survey:
    """Of ``(n, classes)`` or ``(n, tasks)`` scores, which are 0 where they are masked."""
    parts = (find_extremes(part, 1, has_classes) for part in rows.split(ROWS_AT_ONCE))
    return functools.reduce(Survey.joined, map(_survey_of, parts), Survey())


def _survey_of(rows: Extremes) -> Survey:
    return Survey(
        len(rows.low),
        float(rows.low.min(initial=0)),
        float(rows.high.max(initial=0)),
        float(np.fmax.reduce(rows.total, initial=0)),
        tuple(int(kind.sum()) for kind in rows.lookalikes(HALF_ROUNDING)),
    )


def read_scale(told: str | None) -> Scale | None:
    if told not in (None, *get_args(Scale)):
        raise ValueError(f'scale must be "logits", "probabilities" or "scores", got {told!r}.')
    return told  # type: ignore[return-value]


def settle_scale(told: Scale | None, survey: Survey, has_classes: bool) -> Scale:
    """The one that the user told, or else the one that all the rows suggest."""
    are_chances = survey.is_within_unit and not (has_classes and survey.lowest < 0)
    if told == "probabilities" and not are_chances:
        raise ValueError(
            f'scale="probabilities" needs scores from 0 to 1, got some {_beyond(survey)}. For '
            'logits or log-probabilities, pass scale="logits".'
        )
    if told is not None:
        return told
    if not has_classes:
        return "probabilities" if are_chances else "logits" if survey.lowest < 0 else "scores"
    if not (are_chances and survey.rows):
        return "logits"
    # Probabilities may add up to less than 1, as a few tokens' do.
    return "probabilities" if survey.greatest_sum <= 1 + ROUNDED_SUM else "scores"


def _beyond(survey: Survey) -> str:
    return "below 0" if survey.lowest < 0 else f"as high as {survey.highest:.3g}"


class Doubt(NamedTuple):
    """Evidence that a batch is on another scale, and what its rows do, in words."""

    is_certain: bool
    reason: str


def find_doubt(batch: Extremes, survey: Survey, scale: Scale, has_classes: bool) -> Doubt | None:
    """The strongest, if there is any."""
    strays = _strays(batch, survey, scale, has_classes)
    doubts = [Doubt(False, reason) for reason, is_stray in strays.items() if is_stray.any()]
    doubts += _doubts_of_lookalikes(batch, survey, scale, has_classes)
    return max(doubts, key=lambda doubt: doubt.is_certain, default=None)


def _strays(
    batch: Extremes, survey: Survey, scale: Scale, has_classes: bool
) -> dict[str, np.ndarray]:
    """Masks of the rows with a sign, a size or a sum that no calibration row came near."""
    largest = survey.highest if has_classes else max(survey.highest, -survey.lowest)
    farthest = max(FAR_MULTIPLE * largest, LEAST_FAR)
    floor = -NOISE if survey.lowest >= -NOISE / 2 else -math.inf if has_classes else -farthest
    has_no_positive = survey.highest <= NOISE / 2
    ceiling = NOISE if has_no_positive and not has_classes else farthest
    strays = {
        "hold a score far lower than any that was certified": batch.low < floor,
        "hold a score far higher than any that was certified": batch.high > ceiling,
    }
    if has_classes and scale == "probabilities":
        most = max(survey.greatest_sum, 1) + ROUNDED_SUM
        strays["add up to more than those that were certified"] = batch.total > most
    elif has_classes and has_no_positive and (batch.low >= 0).all():
        # Logits rank as their log-probabilities do, so a mere positive score is harmless.
        strays["hold no negative score, as log-probabilities do"] = batch.high > NOISE
    return strays


def _doubts_of_lookalikes(
    batch: Extremes, survey: Survey, scale: Scale, has_classes: bool
) -> Iterator[Doubt]:
    """Honest rows may look like probabilities, so only a batch that wholly does is evidence."""
    if scale == "probabilities" or (has_classes and survey.adds_up_to_one) or not len(batch.low):
        return
    kinds = zip(LOOKALIKES, batch.lookalikes(), survey.lookalikes, strict=True)
    shared = [(reason, seen) for reason, is_alike, seen in kinds if is_alike.all()]
    if not shared:
        return
    distinct = batch.count_distinct()
    for reason, seen in shared:
        if (seen / max(survey.rows, 1)) ** distinct < UNLIKELY:
            # A sum of exactly 1 is no accident, unless the rows are few or their digits are.
            may_be_chance = distinct < ROUNDED_ROWS or fits_half_precision(batch.low).all()
            yield Doubt(reason == LOOKALIKES[-1] and not (seen or may_be_chance), reason)
