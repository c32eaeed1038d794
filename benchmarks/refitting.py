"""Refit on partly wrong labels, beside the plain fit, tuned regularisation and cleanlab.

The tables are all those of KEEL that hold at least 800 real rows of numbers. Only training labels
are flipped, so each method is judged on clean test rows that it never saw.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from cleanlab.classification import CleanLearning
from lightgbm import LGBMClassifier
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler
from skorch import NeuralNetClassifier
from torch import nn
from tqdm import tqdm

from benchmarks.training.data import load
from torch_cutoff import refit

TABLES = (
    *("contraceptive", "letter", "magic", "mammographic", "marketing", "optdigits", "penbased"),
    *("phoneme", "satimage", "segment", "spambase", "texture", "titanic", "vehicle", "vowel"),
)
MOST_ROWS = 1500  # to train on
CLEAN, FLIPPED, ONE_WAY, RARE = NOISES = "clean", "20% flipped", "30% one way", "a rare class"


class Model(NamedTuple):
    build: Callable[[int], Any]  # from a seed
    regularisation: dict[str, list[Any]]  # the default comes first


def convolutional() -> nn.Module:
    blocks = [(nn.Conv2d(a, b, 5, 2, 2), nn.ReLU()) for a, b in ((1, 8), (8, 16))]
    head = nn.Flatten(), nn.Linear(16 * 7 * 7, 64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), *itertools.chain(*blocks), *head)


def network(seed: int) -> NeuralNetClassifier:
    torch.manual_seed(seed)
    training = {"optimizer": torch.optim.Adam, "lr": 0.003, "max_epochs": 20, "batch_size": 64}
    rest = {"train_split": None, "iterator_train__shuffle": True, "verbose": 0}
    return NeuralNetClassifier(convolutional, criterion=nn.CrossEntropyLoss, **training, **rest)


MODELS = {
    "logistic": Model(lambda _: LogisticRegression(max_iter=300), {"C": [1, 10, 0.1, 0.01]}),
    "MLP": Model(
        lambda seed: MLPClassifier((64,), learning_rate_init=0.01, max_iter=60, random_state=seed),
        {"alpha": [1e-4, 0.03, 0.3, 1]},
    ),
    "LightGBM": Model(
        lambda seed: LGBMClassifier(n_estimators=50, n_jobs=1, random_state=seed, verbose=-1),
        {"num_leaves": [31, 12, 6, 3]},
    ),
    "CNN": Model(network, {"max_epochs": [20, 10, 5, 3]}),
}


def corrupt(labels: np.ndarray, noise: str, rng: np.random.Generator) -> np.ndarray:
    """One way, each odd class loses rows to the class before it."""
    classes, chance = labels.max() + 1, rng.random(len(labels))
    if noise == CLEAN:
        return labels
    if noise == ONE_WAY:
        return labels - ((labels % 2 == 1) & (chance < 0.3))
    others = (labels + rng.integers(1, classes, len(labels))) % classes
    return np.where(chance < 0.2, others, labels)


def run(name: str, model: str, noise: str, seed: int) -> list[dict[str, Any]]:
    """With a rare class, the last class keeps a fifth of its training rows, before 20% flip."""
    (inputs, labels), rng = load(name), np.random.default_rng(seed)
    size = min(len(labels) // 2, MOST_ROWS)
    x, test_x, y, test_y = train_test_split(
        inputs, labels, train_size=size, stratify=labels, random_state=seed
    )
    last = labels.max()
    if noise == RARE:
        stays = (y != last) | (rng.random(size) < 0.2)
        x, y = x[stays], y[stays]
    if model != "CNN":
        scaler = StandardScaler().fit(x)
        x, test_x = scaler.transform(x), scaler.transform(test_x)
    x, test_x, y = x.astype(np.float32), test_x.astype(np.float32), corrupt(y, noise, rng)

    estimator, grid = MODELS[model].build(seed), MODELS[model].regularisation
    tuned = GridSearchCV(estimator, grid, cv=3).fit(x, y).best_estimator_
    cleaner = CleanLearning(clone(estimator), seed=seed, find_label_issues_kwargs={"n_jobs": 1})
    fitted = {"plain": clone(estimator).fit(x, y), "tuned": tuned, "cleanlab": cleaner.fit(x, y)}
    refits = {"suspects": refit(estimator, x, y, drop="suspects", progress=False)}
    if noise in (CLEAN, FLIPPED):
        refits["band"] = refit(estimator, x, y, progress=False)
    if noise == FLIPPED:
        refits["tuned, suspects"] = refit(tuned, x, y, drop="suspects", progress=False)
    fitted |= {method: result.scorer.estimator for method, result in refits.items()}

    rows = []
    for method, fit in fitted.items():
        is_right = fit.predict(test_x) == test_y
        rows.append(
            {"set": name, "model": model, "noise": noise, "seed": seed, "method": method}
            | {"accuracy": 100 * is_right.mean(), "recall": 100 * is_right[test_y == last].mean()}
            | {"refitted": refits[method].refitted if method in refits else None}
        )
    return rows


def report(results: pd.DataFrame) -> None:
    def show(title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.round(2).to_string()}")

    runs = results.set_index(["set", "model", "noise", "seed", "method"])
    accuracy = runs.accuracy.unstack()
    show("Accuracy on clean test rows", accuracy.groupby("noise").mean())
    show("The same by model", accuracy.groupby(["noise", "model"]).mean())
    show("Recall of the rare class", runs.recall.unstack().groupby("noise").mean().loc[[RARE]])
    gain = accuracy.sub(accuracy.plain, axis=0)
    show("Standard error of the gain over the plain fit", gain.groupby("noise").sem())
    show("Runs", accuracy.groupby("noise").count())
    show("Runs that lose over a point", (gain < -1).groupby("noise").sum())
    show("Runs that kept the refit", runs.refitted.eq(True).unstack().groupby("noise").sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=[*TABLES, "MNIST"], help="MNIST has the CNN")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--out", type=Path, default=Path("output/refitting.csv"))
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # of fits that stop before they converge
    torch.set_num_threads(1)
    cases = [
        (name, model, noise, seed)
        for seed, name, model, noise in itertools.product(args.seeds, args.sets, MODELS, NOISES)
        if (name == "MNIST") == (model == "CNN")
    ]
    results = pd.DataFrame([row for case in tqdm(cases, "runs") for row in run(*case)])
    args.out.parent.mkdir(parents=True, exist_ok=True)
    results.to_csv(args.out, index=False)
    report(results)


if __name__ == "__main__":
    main()
