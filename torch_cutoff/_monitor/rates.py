"""Turn what became of some rows into each watch's stakes and errors."""

from typing import NamedTuple

import numpy as np
import torch

from torch_cutoff._evaluation.counts import Outcomes
from torch_cutoff._monitor.promise import UNSURE, Promise
from torch_cutoff._monitor.watch import Watch


class Seen(NamedTuple):
    """Each is ``(tasks, n)``, on the CPU."""

    score: np.ndarray
    truth: np.ndarray
    guess: np.ndarray
    accepted: np.ndarray
    counted: np.ndarray


def on_host(outcomes: Outcomes) -> Seen:
    weight = torch.ones_like(outcomes.truth) if outcomes.weight is None else outcomes.weight
    if ((weight != 0) & (weight != 1)).any():
        raise ValueError("A monitor needs rows that count once each: weight must be 0 or 1.")
    score = outcomes.score.detach().cpu().double()
    parts = score, outcomes.truth, outcomes.guess, outcomes.accepted, weight > 0
    return Seen._make(np.atleast_2d(part.numpy(force=True)) for part in parts)


def stakes_and_errors(
    watch: Watch, seen: Seen, groups: np.ndarray | None, promise: Promise
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, or as shares of each group."""
    task = (watch.column or 0) if len(seen.score) > 1 else 0
    rows = Seen._make(part[task] for part in seen)
    pool, at_stake, wrong = _masks(watch, rows, promise)
    if groups is None:
        return at_stake.astype(float), (at_stake & wrong).astype(float)
    size = np.bincount(groups, pool).clip(min=1)
    return np.bincount(groups, at_stake) / size, np.bincount(groups, at_stake & wrong) / size


def _masks(watch: Watch, rows: Seen, promise: Promise) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that share a group's weight, those that the rate is about, and its errors."""
    score, truth, guess, accepted, counted = rows
    decided = counted & accepted
    errors = decided & (guess != truth)
    if watch.name in ("miss_rate", "false_alarm_rate"):
        own_class = counted & (truth == (watch.name == "miss_rate"))
        return own_class, own_class, errors
    if watch.name in ("ppv", "npv"):
        assert promise.columns is not None
        answer = watch.column if promise.columns.are_classes else watch.name == "ppv"
        return counted, decided & (guess == answer), errors
    if watch.name == UNSURE:
        assert promise.unsure is not None
        return counted, counted, promise.unsure[watch.column or 0].holds(score)
    if watch.name == "coverage":
        return counted, counted, ~accepted
    return counted, decided if watch.name == "risk" else counted, errors
