"""Many independent networks trained side by side, which is far quicker than one after another."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.training.data import Rows

IMAGE_EPOCHS = 0.4  # of a recipe's
Loss = Callable[[Tensor, Tensor], Tensor]  # of outputs (runs, n, heads) and labels
Ranking = Callable[[Tensor], tuple[Tensor, Tensor]]  # outputs -> confidence, guess


class Recipe(NamedTuple):
    """How to train, whatever the loss."""

    decays: bool = False  # whether the learning rate follows half a cosine down to 0
    batch: int = 256
    epochs: int = 30
    hidden: tuple[int, ...] = (128, 128)
    noise: float = 0.0  # the share of training labels that are drawn at random


class Ensemble(nn.Module):
    """For each run, an MLP; for images, behind two strided convolutions."""

    def __init__(
        self, inputs: Tensor, hidden: tuple[int, ...], heads: int, generator: torch.Generator
    ) -> None:
        super().__init__()
        runs, is_image = len(inputs), inputs.ndim == 4

        def uniform(fan_in: int, *shape: int) -> Tensor:
            return (2 * torch.rand(runs, *shape, generator=generator) - 1) / fan_in**0.5

        channels = [(1, 8), (8, 16)] if is_image else []
        self.filters = nn.ParameterList(uniform(16 * a, b, a, 4, 4) for a, b in channels)
        features = 16 * 7 * 7 if is_image else inputs.shape[-1]
        sizes = list(itertools.pairwise([features, *hidden, heads]))
        self.weights = nn.ParameterList(uniform(a, a, b) for a, b in sizes)
        self.biases = nn.ParameterList(uniform(a, 1, b) for a, b in sizes)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.filters:
            runs, images = len(inputs), inputs.transpose(0, 1)
            for bank in self.filters:
                images = nn.functional.conv2d(
                    images, bank.flatten(0, 1), None, 2, 1, groups=runs
                ).relu()
            inputs = images.reshape(len(images), runs, -1).transpose(0, 1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            inputs = torch.baddbmm(bias, inputs.relu() if depth else inputs, weight)
        return inputs


def areas(confidence: Tensor, guess: Tensor, labels: Tensor) -> Tensor:
    """``aurc`` of every run at once. It takes no account of ties."""
    wrong = (guess != labels).gather(-1, confidence.argsort(-1, descending=True))
    risk = wrong.cumsum(-1) / torch.arange(1, labels.shape[-1] + 1)
    return risk.mean(-1) + (risk[:, 0] - risk[:, -1]) / (2 * labels.shape[-1])


def train(
    loss: Loss,
    ranking: Ranking,
    heads: int,
    rows: Rows,
    validation: Rows,
    *,
    recipe: Recipe,
    seed: int,
    lr: float,
    decay: float,
) -> Ranking:
    """Return a ranking of inputs, with each run's epoch of least validation AURC."""
    runs, size = rows.labels.shape
    generator = torch.Generator().manual_seed(seed)
    network, labels = Ensemble(rows.inputs, recipe.hidden, heads, generator), rows.labels
    if recipe.noise:
        is_random = torch.rand(labels.shape, generator=generator) < recipe.noise
        labels = torch.randint(heads, labels.shape, generator=generator).where(is_random, labels)
    epochs = round(recipe.epochs * (IMAGE_EPOCHS if network.filters else 1))
    optimizer = torch.optim.AdamW(network.parameters(), lr, weight_decay=decay, fused=True)
    steps = epochs * math.ceil(size / recipe.batch)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    least = torch.full((runs,), torch.inf)
    best = {name: value.clone() for name, value in network.state_dict().items()}

    @torch.no_grad()
    def ranked(inputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs = torch.cat([network(part) for part in inputs.split(512, 1)], 1)
        return ranking(outputs)

    for _ in range(epochs):
        for batch in torch.randperm(size, generator=generator).split(recipe.batch):
            outputs = network(rows.inputs.index_select(1, batch))
            optimizer.zero_grad()
            # A loss is a mean over runs, and each should get the gradient it would get alone.
            (runs * loss(outputs, labels[:, batch])).backward()
            optimizer.step()
            if recipe.decays:
                schedule.step()
        area = areas(*ranked(validation.inputs), validation.labels)
        better = area < least
        least[better] = area[better]
        for name, value in network.state_dict().items():
            best[name][better] = value[better]
    network.load_state_dict(best)
    return ranked
