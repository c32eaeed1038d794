"""The training benchmark is only as fair as its parts are right."""

import math

import pytest
import torch

from benchmarks.training import rivals, trials
from benchmarks.training.comparison import DETACHED, METHODS, OURS, case, tune


@pytest.mark.parametrize("name", METHODS)
def test_every_method_trains_a_scorer_that_can_be_certified(name, monkeypatch):
    monkeypatch.setattr(trials, "FIRST_STEPS", 20)
    monkeypatch.setattr(trials, "SECOND_STEPS", 30)
    easy, (build, settings) = case("twonorm", "linear", miss_rate=0.05), METHODS[name]
    result = trials.run(easy, build(easy, settings[0]), lr=0.03, seed=0, halvings=1)
    assert result.coverage > 0.95 and result.accuracy > 0.9


def test_detaching_the_edge_changes_only_the_gradient():
    labels, trial = torch.arange(4000) % 2 == 0, case("any", "linear", miss_rate=0.05)
    scores = (torch.randn(4000) + 2 * labels).requires_grad_()
    whole, detached = (
        METHODS[name].build(trial, None)(scores, labels) for name in (OURS, DETACHED)
    )
    (first,), (second,) = (torch.autograd.grad(loss, scores) for loss in (whole, detached))
    assert whole == detached
    assert torch.allclose(first[~labels], second[~labels], atol=1e-4)
    assert first[labels].sum() < second[labels].sum() - 0.05


def test_the_rivals_on_two_rows():
    logits, labels = torch.tensor([[2.0, 0], [2, 0]]), torch.tensor([0, 1])
    right, wrong = math.log1p(math.exp(-2)), math.log1p(math.exp(2))
    assert rivals.uniform(logits, labels, 1.0) == pytest.approx((right + (right + wrong) / 2) / 2)
    scores, is_positive = torch.tensor([0.0, 2, 9]), torch.tensor([False, True, True])
    assert rivals.partial_auc(scores, is_positive, 0.5) == pytest.approx(right)


def test_tuning_finds_the_best_rate_and_setting():
    assert tune(lambda lr, own: -abs(lr - 0.03) - abs(own - 3), (1, 3, 9)) == (0.03, 3)
