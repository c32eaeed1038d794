"""Label a pool as ``rows_to_label`` asks: how often that fails, and how long a round takes."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.populations import Population
from benchmarks.timing import median_seconds, milliseconds, print_header, print_row
from torch_cutoff import UncertifiableError, certify, rows_to_label

POOL = 2000


def rounds(
    sureness: np.ndarray, is_right: np.ndarray, round_size: int | None, **plan: Any
) -> Iterator[np.ndarray]:
    """The column of grades, after each round."""
    grades = np.full(len(sureness), -100)
    while len(rows := rows_to_label(sureness, correct=grades, round_size=round_size, **plan)):
        grades[rows] = is_right[rows]
        yield grades


def certified_edge(sureness: np.ndarray, grades: np.ndarray, **plan: Any) -> float:
    with suppress(UncertifiableError):
        return certify(sureness, correct=grades, **plan).rule.upper.item()
    return np.inf


def breaks(
    population: Population, rng: np.random.Generator, risk: float, budget: int, is_sorted: bool
) -> bool:
    """Whether a user who may stop after any round could hold a false certificate."""
    sureness, is_right = population.draw(rng, POOL)
    if is_sorted:
        order = sureness.argsort(kind="stable")
        sureness, is_right = sureness[order], is_right[order]
    plan = {"risk": risk, "budget": budget}
    looks = rounds(sureness, is_right, budget // 4, **plan)
    return any(population.risk_above(certified_edge(sureness, g, **plan)) > risk for g in looks)


def main() -> None:
    print_header("A round, halfway through 1,000 labels", "pool", "time", "times torch.sort")
    logits = 6 * torch.randn(1_000_000, 10, generator=torch.manual_seed(0))
    truth, sureness = logits.softmax(1).multinomial(1)[:, 0], logits.softmax(1).amax(1)
    pools = {
        "a million answers": (sureness, "correct", (logits.argmax(1) == truth).long()),
        "a million rows of ten logits": (logits, "labels", truth),
    }
    for name, (scores, keyword, answers) in pools.items():
        column = torch.full_like(truth, -100)
        one_round = partial(rows_to_label, scores, risk=0.05, budget=1000, **{keyword: column})
        for _ in range(5):
            rows = one_round(round_size=100)
            column[rows] = answers[rows]
        ours, sorting = median_seconds(partial(one_round, round_size=100), sureness.sort, rounds=9)
        print_row(name, milliseconds(ours), f"{ours / sorting:.1f}")


if __name__ == "__main__":
    main()
