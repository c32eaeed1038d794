"""Networks that never saw some classes, as the input of their last layer and that layer."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.training.data import FASHION, load
from torch_cutoff import CutoffLoss

WITHHELD = 0.2  # of the classes
EPOCHS = 20
LOSSES = {
    "cross-entropy": nn.CrossEntropyLoss(),
    "smoothing": nn.CrossEntropyLoss(label_smoothing=0.1),
    "CutoffLoss": CutoffLoss(),
}
RECIPES = [
    ("letter", "MLP", "cross-entropy"),
    ("letter", "MLP", "CutoffLoss"),
    ("MNIST", "CNN", "cross-entropy"),
    ("MNIST", "MLP", "smoothing"),
    ("satimage", "MLP", "cross-entropy"),
    ("MNIST-1D", "CNN", "cross-entropy"),
    ("optdigits", "MLP", "cross-entropy"),
    ("penbased", "MLP", "smoothing"),
    ("texture", "MLP", "cross-entropy"),
]
if FASHION.exists():
    RECIPES += [("Fashion-MNIST", "CNN", "cross-entropy"), ("Fashion-MNIST", "MLP", "CutoffLoss")]


class Network(NamedTuple):
    name: str
    head: nn.Linear
    train: tuple[Tensor, Tensor]  # features and labels
    held_out: tuple[Tensor, Tensor]
    unknown: Tensor


def stored(folder: Path) -> Iterator[Network]:
    for path in sorted(folder.glob("*.npz")):
        parts = {name: torch.from_numpy(array) for name, array in np.load(path).items()}
        head = nn.Linear(*parts["weight"].T.shape)
        head.load_state_dict({name: parts[name] for name in ("weight", "bias")})
        train, held_out = ((parts[p].float(), parts[f"{p}_labels"]) for p in ("train", "held_out"))
        yield Network(path.stem, head, train, held_out, parts["unknown"].float())


def trained(data: str, shape: str, loss: str, seed: int) -> Network:
    """On 40% of the rows of the known classes."""
    torch.manual_seed(seed)
    values, kinds = load(data)
    inputs, count = torch.tensor(values, dtype=torch.float32), int(kinds.max()) + 1
    labels = torch.randperm(count)[torch.tensor(kinds)]
    classes = count - round(WITHHELD * count)
    known = (labels < classes).nonzero().flatten()
    train, held_out = known[torch.randperm(len(known))].tensor_split([int(0.4 * len(known))])
    if "MNIST" not in data:
        inputs = (inputs - inputs[train].mean(0)) / inputs[train].std(0).clamp(min=0.1)

    body, head = _body(shape, inputs[0].numel()), nn.Linear(128, classes)
    optimizer = torch.optim.AdamW([*body.parameters(), *head.parameters()], lr=3e-3)
    for _ in range(EPOCHS):
        for rows in train[torch.randperm(len(train))].tensor_split(len(train) // 128):
            optimizer.zero_grad()
            LOSSES[loss](head(body(inputs[rows])), labels[rows]).backward()
            optimizer.step()
    with torch.no_grad():
        features = body.eval()(inputs)
    splits = ((features[rows], labels[rows]) for rows in (train, held_out))
    return Network(f"{data}, {shape}, {loss}", head, *splits, features[labels >= classes])


def _body(shape: str, width: int) -> nn.Module:
    if shape == "MLP":
        layers, width = [nn.Linear(width, 128), nn.ReLU()], 128
    elif width == 28 * 28:
        layers, width = [nn.Unflatten(1, (1, 28, 28))], 32 * 7 * 7
        for before, after in ((1, 16), (16, 32)):
            layers += [nn.Conv2d(before, after, 4, 2, 1), nn.BatchNorm2d(after), nn.ReLU()]
    else:
        layers, width = [nn.Unflatten(1, (1, width))], 32 * width // 8
        for before in (1, 32, 32):
            layers += [nn.Conv1d(before, 32, 3, 2, 1), nn.BatchNorm1d(32), nn.ReLU()]
    return nn.Sequential(nn.Flatten(), *layers, nn.Flatten(), nn.Linear(width, 128), nn.ReLU())
