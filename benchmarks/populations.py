"""Distributions whose true risk is known exactly, and is close to 10% wherever that can mislead."""

from typing import NamedTuple

import numpy as np

JUST_OVER = 0.1 + 1e-9


class Population(NamedTuple):
    """Scores from 1 down to 0, in stretches of equal mass that each have a chance of a negative."""

    chances: tuple[float, ...]
    tied: bool = False  # whether each stretch has one score

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        depth = rng.random(size) * len(self.chances)
        stretch = depth.astype(int)
        scores = 1 - (stretch + 0.5 if self.tied else depth) / len(self.chances)
        return scores, rng.random(size) >= np.array(self.chances)[stretch]

    def above(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mass of all rows above each edge, and of negative ones."""
        count = len(self.chances)
        depth = (1 - np.clip(edges, -1, 2)) * count
        depth = (np.ceil(depth - 0.5) if self.tied else depth).clip(0, count)
        negatives = np.interp(depth, np.arange(count + 1), np.r_[0, np.cumsum(self.chances)])
        return depth / count, negatives / count

    def risk_above(self, edges: np.ndarray) -> np.ndarray:
        rows, negatives = self.above(edges)
        return negatives / np.maximum(rows, 1e-300)


POPULATIONS = {
    "flat": Population((JUST_OVER,)),
    "flat, five ties": Population((JUST_OVER,) * 5, tied=True),
    "rising": Population(tuple(np.linspace(0, 0.3, 50))),
    "clean, then a cliff": Population((0.0,) * 18 + (1.0,) + (0.9,) * 11),
    "clean, a cliff, then flat": Population((0.0,) * 9 + (1.0,) + (JUST_OVER,) * 20),
    "saw teeth": Population(((0.0,) * 9 + (1.0,)) * 4 + (1.0,)),
    "errors first": Population((0.15, 0.05 + 1e-8) * 5),
    "errors first, tied": Population((0.12, 0.08 + 1e-8) * 2, tied=True),
}
