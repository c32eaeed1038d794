"""The training benchmark is only as fair as its parts are right."""

import math

import pytest
import torch

from benchmarks.training import heads, rivals, trials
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


def test_the_newer_rivals_on_two_rows():
    logits, labels = torch.tensor([[2.0, 0], [2, 0]]), torch.tensor([0, 1])
    right, wrong = math.log1p(math.exp(-2)), math.log1p(math.exp(2))
    expected = (right + 3 * wrong) / 2 + 0.05 * (right + wrong) / 2
    assert rivals.rightness(logits, labels, 3.0) == pytest.approx(expected)

    def with_zero_heads(loss):
        loss.prepare(features=1, classes=2, rows=2)
        for parameter in loss.parameters():
            torch.nn.init.zeros_(parameter)
        return loss(logits, labels, torch.ones(2, 1), torch.arange(2)).item()

    # It selects half of each row, which is 0.2 short of its coverage.
    selective = (right + wrong) / 2 + 32 * 0.2**2
    assert with_zero_heads(heads.SelectiveNet(0.7)) == pytest.approx((selective + math.log(2)) / 2)
    top, other = math.exp(2) / (math.exp(2) + 2), 1 / (math.exp(2) + 2)  # abstaining is the other's
    wealth = (top + other / 2**0.5) * (other + other / 2**0.5)
    assert with_zero_heads(heads.DeepGamblers(0.5)) == pytest.approx(-math.log(wealth) / 2)
    target = 0.9 + 0.1 * math.exp(-right)
    first = target * math.log(top) + (1 - target) * math.log(other)
    assert with_zero_heads(heads.SelfAdaptive(0.9)) == pytest.approx(-(first + math.log(other)) / 2)


@pytest.mark.parametrize("recipe", ["micro-batches", "mixup", "smoothed labels", "teacher"])
def test_every_recipe_trains_with_a_rivals_head(recipe, monkeypatch):
    for name, steps in {"FIRST_STEPS": 60, "SECOND_STEPS": 60, "MICRO_STEPS": 200}.items():
        monkeypatch.setattr(trials, name, steps)
    easy = case("segment", 16, risk=0.2)._replace(recipe=recipe)
    result = trials.run(easy, heads.SelfAdaptive(0.9), lr=0.03, seed=0, halvings=1)
    assert min(result) > 0.8


def test_tuning_finds_the_best_rate_and_setting():
    def merit(lr, own):
        return -abs(lr - 0.03) - abs(own - 3)

    assert tune(merit, (0.01, 0.03, 0.1), (1, 3, 9)) == (0.03, 3)
