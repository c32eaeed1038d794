"""Input that could be read as something else gets an error or one warning, whose advice works."""

import warnings

import pytest
import torch
from torch import nn

from tests.catalogue import class_rows, one_warning
from torch_cutoff import (
    ClassRule,
    CutoffLoss,
    SelectiveClassifier,
    bootstrap,
    calibrate,
    refit,
    risk_coverage_curve,
)
from torch_cutoff.metrics import SelectiveMetrics
from torch_cutoff.plots import plot_band

LOGITS, LABELS = class_rows(600, 4)
RULE = ClassRule(torch.zeros(4))


def model(**options):
    built = SelectiveClassifier(nn.Identity(), num_classes=4, **options)
    built.cutoff.band = RULE
    return built


def batches(*columns):
    return zip(*(column.split(100) for column in columns), strict=True)


TAKES_LOGITS = {
    "calibrate": lambda z: calibrate(z, LABELS, coverage=0.8),
    "decide": lambda z: RULE.decide(z),
    "decide one row": lambda z: RULE.decide(z[:1]),
    "decide tokens": lambda z: RULE.decide(z.view(20, 30, 4), class_dim=-1),
    "decide half precision": lambda z: RULE.decide(z.bfloat16()),
    "decide rounded": lambda z: RULE.decide(z.numpy().round(2)),
    "decide padded": lambda z: RULE.decide(nn.functional.pad(z, (0, 0, 5, 5))),
    "eval": lambda z: model().eval()(z),
    "train": lambda z: CutoffLoss()(model()(z, LABELS), LABELS),
    "layer": lambda z: model().cutoff(z, LABELS),
    "model.calibrate": lambda z: model().calibrate(batches(z, LABELS), coverage=0.8),
    "curve": lambda z: risk_coverage_curve(z, LABELS),
    "evaluate": lambda z: risk_coverage_curve(LOGITS, LABELS).evaluate(z, LABELS),
    "bootstrap": lambda z: bootstrap(
        lambda *rows: risk_coverage_curve(*rows).aurc, z, LABELS, resamples=3
    ),
    "refit": lambda z: refit(lambda *_: lambda x: x, z, LABELS, coverage=0.8),
    "metric": lambda z: SelectiveMetrics(RULE)(z, LABELS),
    "plot": lambda z: plot_band(z, LABELS, RULE).figure.clear(),
}


@pytest.mark.parametrize("name", TAKES_LOGITS)
def test_probabilities_warn_once_and_their_logarithm_does_not(name):
    with one_warning("look like probabilities.*logarithm"):
        TAKES_LOGITS[name](LOGITS.softmax(1))
    for honest in (LOGITS.softmax(1).log(), LOGITS.relu(), LOGITS):
        TAKES_LOGITS[name](honest)


def test_two_columns_of_probabilities_warn():
    two = SelectiveClassifier(nn.Softmax(1))
    with one_warning("look like probabilities"):
        two(LOGITS[:, :2], LABELS == 1)


def test_single_rows_of_small_logits_do_not_pass_for_probabilities():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for row in torch.rand(1000, 1, 2):
            ClassRule(torch.zeros(2)).decide(row)
    assert caught == []
