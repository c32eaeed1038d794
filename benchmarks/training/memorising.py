"""Train a large network from random weights on labels of which a tenth are random, untuned."""

import warnings
from functools import partial

import numpy as np
import torch
from torch import nn

from benchmarks.timing import print_header, print_row
from benchmarks.training.comparison import case
from benchmarks.training.data import split
from benchmarks.training.trials import BATCH, Case, Loss, draw_batches, train, with_noise
from torch_cutoff import CutoffLoss
from torch_cutoff.metrics import SelectiveMetrics

CASES = case("satimage", 128, noise=0.1, risk=0.05), case("texture", 96, noise=0.1, risk=0.01)
STEPS, RATES, SEEDS = 1350, (0.003, 0.01), range(5)


def coverage(case: Case, loss: Loss, lr: float, seed: int) -> float:
    """On held-out rows with right labels, at the best edge on the softmax."""
    rows, (inputs, labels) = split(case.data, seed)
    classes, units = int(labels.max()) + 1, int(case.scorer)
    hidden = nn.Linear(inputs.shape[1], units), nn.ReLU(), nn.Linear(units, units), nn.ReLU()
    network = nn.Sequential(*hidden, nn.Linear(units, classes), nn.Identity())
    with warnings.catch_warnings(action="ignore"):  # that our loss has stayed off
        train(network, loss, draw_batches(with_noise(rows, case.noise), case, BATCH, STEPS), lr)
    metric = SelectiveMetrics(**dict(case.target), num_classes=classes, measure="coverage")
    return metric(network(inputs), labels).item()


if __name__ == "__main__":
    torch.set_num_threads(1)
    columns = "cross-entropy", "smoothing of 0.1", "default", "for the target"
    print_header("Coverage after training on wrong labels", "case", "learning rate", *columns)
    for trial in CASES:
        smoothed = partial(nn.CrossEntropyLoss, label_smoothing=0.1)
        losses = (
            nn.CrossEntropyLoss,
            smoothed,
            CutoffLoss,
            partial(CutoffLoss, **dict(trial.target)),
        )
        for lr in RATES:
            means = [np.mean([coverage(trial, loss(), lr, s) for s in SEEDS]) for loss in losses]
            print_row(trial, lr, *(f"{100 * mean:.1f}" for mean in means))
