"""Problems that every solver must get right, and slow independent answers to them."""

import contextlib
import sys
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.optimize import linprog
from torch import nn


class Case(NamedTuple):
    scores: np.ndarray
    labels: np.ndarray
    weight: np.ndarray | None
    target: dict

    @property
    def mass(self):
        return np.ones(len(self.scores)) if self.weight is None else self.weight

    @property
    def budgets(self):
        if "gamma" in self.target:
            return (0.5 / self.target["gamma"],) * 2
        if "error_rate" in self.target:
            return (self.target["error_rate"] * self.mass.sum() / 2,) * 2
        return (
            self.target["miss_rate"] * self.mass[self.labels].sum(),
            self.target["false_alarm_rate"] * self.mass[~self.labels].sum(),
        )

    @property
    def penalty(self):
        return self.mass / (2 * np.where(self.labels, *self.budgets))

    def objective(self, lower, upper):
        excess = np.where(self.labels, float(lower) - self.scores, self.scores - float(upper))
        return (float(upper) - float(lower)) / 2 + self.penalty @ excess.clip(min=0)

    def highs_optimum(self, **extra):
        size, signs = len(self.scores), 2.0 * self.labels - 1
        matrix = sparse.hstack([np.c_[signs, -np.ones(size)], -sparse.eye(size)])
        bounds = [extra.get("center", (None, None)), extra.get("half_width", (0, None))]
        cost = np.r_[0, 1, self.penalty]
        result = linprog(cost, matrix, signs * self.scores, bounds=bounds + [(0, None)] * size)
        assert result.success
        return result.fun


TARGETS = {
    "gamma": {"gamma": 0.13},
    "flat gamma": {"gamma": 0.1},
    "hard margin": {"gamma": 2.0},
    "no width": {"gamma": 0.001},
    "error_rate": {"error_rate": 0.1},
    "rates": {"miss_rate": 0.1, "false_alarm_rate": 0.25},
}
KINDS = ["plain", "tied", "weighted", "masked", "imbalanced", "separable"]


def make_case(kind, target, seed=0, size=60):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    labels = rng.random(size) < (0.1 if kind == "imbalanced" else 0.5)
    labels[:2] = True, False
    scores = rng.normal(size=size) + labels * (10 if kind == "separable" else 1)
    weight = {"weighted": rng.exponential(size=size), "masked": rng.integers(0, 3, size) * 1.0}
    weight["masked"][:2] = 1
    scores = (2 * scores).round() / 2 if kind == "tied" else scores
    return Case(scores, labels, weight.get(kind), TARGETS[target])


def band_and_jacobian(solve, scores):
    scores = torch.as_tensor(scores).clone().requires_grad_()
    band = solve(scores)
    rows = [torch.autograd.grad(edge.sum(), scores, retain_graph=True)[0] for edge in band]
    return torch.stack(band).detach(), torch.stack(rows)


def logistic_rows(size, seed=0, features=5):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(size, features, generator=generator)
    chance = (1.5 * inputs[:, 0] - 1.5 * inputs[:, 1]).sigmoid()
    return inputs, torch.rand(size, generator=generator) < chance


def mlp(features=5, outputs=1):
    return nn.Sequential(nn.Linear(features, 16), nn.ReLU(), nn.Linear(16, outputs))


def class_rows(size, classes, seed=0, flaw=0.0):
    """Logits that are the true log-odds, but that overrate class 0 by ``flaw``."""
    generator = torch.Generator().manual_seed(seed)
    logits = (1 + np.log(classes)) * torch.randn(size, classes, generator=generator)
    labels = logits.softmax(-1).multinomial(1, generator=generator)[:, 0]
    return logits + flaw * (torch.arange(classes) == 0), labels


def python_command(code, *arguments):
    """For a new process. Collecting garbage would take a third of the time of its imports."""
    return [sys.executable, "-c", f"import gc; gc.disable()\n{code}", *arguments]


@contextlib.contextmanager
def one_warning(match):
    with pytest.warns(UserWarning, match=match) as caught:
        yield
    assert len([w for w in caught if w.category is UserWarning]) == 1
