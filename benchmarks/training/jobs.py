"""Run one method on one data set for many seeds, and score it."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.training.data import stacked_splits
from benchmarks.training.ensemble import areas
from benchmarks.training.methods import METHODS

MEASURES = VALIDATION, AURC, ACCURACY = range(3)


class Job(NamedTuple):
    method: str
    settings: dict
    data: str
    seeds: range


def run(job: Job, saved: Path, resume: bool) -> np.ndarray:
    """The measures, ``(seeds, measures)``."""
    key = repr(job._replace(settings=sorted(job.settings.items())))
    path = saved / f"{hashlib.sha1(key.encode()).hexdigest()}.npy"
    if resume and path.exists():
        return np.load(path)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    split = stacked_splits(job.data, job.seeds)
    ranking = METHODS[job.method][0](split, seed=job.seeds[0], **job.settings)
    confidence, guess = ranking(split.test.inputs)
    measures = [
        areas(*ranking(split.validation.inputs), split.validation.labels),
        areas(confidence, guess, split.test.labels),
        (guess == split.test.labels).float().mean(-1),
    ]
    results = torch.stack(measures, -1).numpy()
    saved.mkdir(parents=True, exist_ok=True)
    np.save(path, results)
    return results
