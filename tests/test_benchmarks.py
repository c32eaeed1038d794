"""The training benchmark is only as fair as its parts are right."""

import math

import numpy as np
import pytest
import torch

from benchmarks.training import ensemble
from benchmarks.training.__main__ import tune
from benchmarks.training.data import Rows, Split
from benchmarks.training.methods import LADDERS, METHODS
from tests.catalogue import logistic_rows
from torch_cutoff import aurc


def test_batched_areas_equal_aurc():
    scores, labels = torch.randn(3, 50), torch.rand(3, 50) < 0.5
    expected = [aurc(s.abs(), (s > 0) == y) for s, y in zip(scores, labels, strict=True)]
    assert ensemble.areas(scores.abs(), scores > 0, labels).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("method", "many"), [*((name, False) for name in METHODS), ("ours", True)])
def test_every_method_learns(method, many):
    recipe = ensemble.Recipe(decays=many, epochs=5, hidden=(64, 64), noise=0.1 * many)
    parts = (logistic_rows(600, seed) for seed in range(3))
    split = Split(*(Rows(x[None], y[None].long() if many else y[None]) for x, y in parts))
    train, own = METHODS[method]
    ranking = train(
        split, recipe=recipe, seed=0, **{name: LADDERS[name][3] for name in (*own, "lr", "decay")}
    )
    assert ensemble.areas(*ranking(split.test.inputs), split.test.labels) < 0.15


def test_tuning_climbs_to_the_best_rung():
    best = {"smoothing": 0.4, "lr": 1e-3, "decay": 0.3}

    def trial(method, settings, sets, seeds):
        return np.full((1, 1, 3), 1 + sum(abs(math.log(settings[k] / v)) for k, v in best.items()))

    assert tune(trial, "label smoothing", ["any"], {}, list(best)) == best
    assert tune(trial, "label smoothing", ["any"], {"decay": 1.0}, ["lr"])["decay"] == 1.0
