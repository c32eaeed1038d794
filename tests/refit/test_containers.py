"""Every container of rows, with an estimator and with a torch function."""

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.utils.rnn import pack_sequence, pad_packed_sequence, pad_sequence
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.refit.test_recipes import NAMES, blobs, nearest_mean
from torch_cutoff import refit

X, _, Y = blobs(3, size=150)
X = X.astype(np.float32).astype(np.float64)  # so that no container rounds them
COLUMNS = {name: X[:, place] for place, name in enumerate("abc")}
RECIPES = [{"coverage": 0.8}, {"drop": "suspects", "folds": 3}, {"drop": "band"}]


def stacked(rows):
    return np.array([np.asarray(features) for features, _ in rows])


# Each container, its labels, and how a training function reads the part that it is given.
CONTAINERS = {
    "tensor": (torch.tensor(X), torch.tensor(Y), np.asarray),
    "array": (X, Y, np.asarray),
    "csr": (sparse.csr_matrix(X), Y, lambda part: part.toarray()),
    "coo": (sparse.coo_matrix(X), Y, lambda part: part.toarray()),
    "coo array": (sparse.coo_array(X), Y, lambda part: part.toarray()),
    "pandas": (pd.DataFrame(COLUMNS), pd.Series(Y), lambda part: part.to_numpy()),
    "polars": (pl.DataFrame(COLUMNS), pl.Series(Y), lambda part: part.to_numpy()),
    "pyarrow": (pa.table(COLUMNS), pa.chunked_array([Y]), lambda part: part.to_pandas().to_numpy()),
    "list": (X.tolist(), Y.tolist(), np.array),
    "list of rows": (list(map(tuple, X)), pa.array(Y), np.array),
    "list of pairs": (list(zip(X, Y, strict=True)), Y, stacked),
    "torch dataset": (TensorDataset(torch.tensor(X), torch.tensor(Y)), Y, stacked),
    "Hugging Face": (
        (table := datasets.Dataset.from_dict({"x": X.tolist(), "label": Y})),
        table["label"],
        lambda part: np.array(part["x"]),
    ),
}
CONTAINERS["Hugging Face, as tensors"] = (
    table.with_format("torch"),
    *CONTAINERS["Hugging Face"][1:],
)
FOR_NO_ESTIMATOR = ("list of pairs", "torch dataset", "Hugging Face", "Hugging Face, as tensors")


def torch_function(read):
    def fit(part, labels):
        return nearest_mean(torch.tensor(read(part)).float(), torch.tensor(np.asarray(labels)))

    return fit


def findings(result):
    return result.dropped.tolist(), result.suspects is None or result.suspects.tolist()


@pytest.fixture(scope="module")
def expected():
    """What each recipe drops from an array for the estimator, and from a tensor for the module."""
    tensor = torch.tensor(X).float()
    return [
        (
            findings(refit(LogisticRegression(tol=1e-9), X, Y, **recipe)),
            findings(refit(nearest_mean, tensor, torch.tensor(Y), **recipe)),
        )
        for recipe in RECIPES
    ]


@pytest.mark.filterwarnings("ignore:__array__", "ignore:To copy construct")
@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_drops_the_same_rows(name, expected):
    inputs, labels, read = CONTAINERS[name]
    for recipe, (of_estimator, of_function) in zip(RECIPES, expected, strict=True):
        given = inputs.float() if name == "tensor" else inputs
        result = refit(torch_function(read), given, labels, **recipe, batch_size=64)
        assert findings(result) == of_function
        if name in FOR_NO_ESTIMATOR:
            with pytest.raises(TypeError, match="features as an array or a data frame"):
                refit(LogisticRegression(), inputs, labels, **recipe)
        else:
            result = refit(LogisticRegression(tol=1e-9), inputs, labels, **recipe)
            assert findings(result) == of_estimator
    assert all(dropped for dropped, _ in expected[0]) and all(found for _, found in expected[1])


def test_named_labels_in_pyarrow_reach_an_estimator():
    result = refit(LogisticRegression(), pa.table(COLUMNS), pa.array(NAMES[Y]), coverage=0.8)
    assert result.scorer.estimator.classes_.tolist() == sorted(NAMES[:3])


def test_a_module_that_reads_a_container_itself_still_gets_it():
    class ByName(nn.Module):
        def forward(self, frame):
            return torch.tensor(frame[["a", "b", "c"]].to_numpy())

    result = refit(lambda *_: ByName(), pd.DataFrame(COLUMNS | {"note": "text"}), Y, coverage=0.8)
    assert findings(result) == findings(refit(lambda *_: lambda x: x, X, Y, coverage=0.8))


# Rows of one to four steps, whose sums are the rows of X.
STEPS = [torch.tensor(row).repeat(1 + i % 4, 1) / (1 + i % 4) for i, row in enumerate(X)]


class Graphs:
    """As a library's batch of graphs, it moves itself."""

    def __init__(self, rows):
        self.nodes = torch.cat([nodes for nodes, _ in rows])
        self.graph = torch.arange(len(rows)).repeat_interleave(
            torch.tensor([len(n) for n, _ in rows])
        )
        self.device = None

    def to(self, device):
        self.device = device
        return self


class Pool(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, steps, mask=None):
        if isinstance(steps, Graphs):
            assert steps.device == self.scale.device
            sums = steps.nodes.new_zeros(steps.graph[-1] + 1, 3)
            return sums.index_add(0, steps.graph, steps.nodes)
        return (steps if torch.is_tensor(steps) else pad_packed_sequence(steps, True)[0]).sum(1)


def padded(rows):
    return pad_sequence([steps for steps, _ in rows], batch_first=True)


@pytest.mark.parametrize(
    "collate_fn",
    [
        Graphs,
        lambda rows: (padded(rows), [label for _, label in rows]),
        lambda rows: {"steps": padded(rows), "labels": None, "source": "unused"},
        lambda rows: pack_sequence([steps for steps, _ in rows], enforce_sorted=False),
    ],
    ids=["graphs", "pairs", "dicts", "packed"],
)
@pytest.mark.parametrize("recipe", RECIPES, ids=str)
def test_rows_of_unequal_length_and_graphs(collate_fn, recipe):
    rows = list(zip(STEPS, Y, strict=True))
    expected = findings(refit(lambda *_: lambda x: x, X, Y, **recipe))
    for inputs in (rows, Subset(rows, range(150))):
        result = refit(lambda *_: Pool(), inputs, Y, **recipe, collate_fn=collate_fn, batch_size=64)
        assert findings(result) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": Subset(STEPS, range(150))}, "pass collate_fn="),
        ({"inputs": Subset([object()] * 150, range(150))}, "pass collate_fn="),
        ({"inputs": datasets.Dataset.from_dict({"x": [[1] * (y + 1) for y in Y]})}, "collate_fn="),
        ({"inputs": STEPS, "collate_fn": torch.stack}, "equal size"),
        ({"collate_fn": "pad"}, "must be a function"),
        ({"collate_fn": list, "fit": LogisticRegression()}, "got an estimator"),
        ({"collate_fn": list, "inputs": pd.DataFrame(X)}, "got a data frame"),
        ({"inputs": set(range(150))}, "Rows cannot be taken"),
        ({"inputs": torch.tensor(X).to_sparse()}, "Rows cannot be taken"),
        ({"inputs": pl.DataFrame(COLUMNS).lazy()}, "indexable by row"),
        ({"inputs": table.to_iterable_dataset()}, "indexable by row"),
        ({"inputs": DataLoader(X)}, "indexable by row"),
    ],
)
def test_what_cannot_work_is_refused_before_the_first_fit(changes, message):
    arguments = {"fit": lambda *_: pytest.fail("fitted"), "inputs": X, "labels": Y, **changes}
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        refit(**arguments)
