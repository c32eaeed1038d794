"""Study I: classes that overlap on [0.4, 0.5] only, with and without 3% of labels flipped."""

import matplotlib.pyplot as plt
import numpy as np
from common import options, save

from torch_cutoff import cutoff_interval, risk_coverage_curve, summarize

args = options(__doc__, runs=200)
runs = 200 if args.quick else args.runs  # this study is quick as it is
rng = np.random.default_rng(0)
PER_CLASS = 200
GAMMAS = np.geomspace(0.005, 1, 4 if args.quick else 40)


def uniform_without_gaps(low: float, high: float) -> np.ndarray:
    scores = rng.uniform(low, high, 4 * PER_CLASS)
    return scores[(np.abs(scores - 0.35) > 0.05) & (np.abs(scores - 0.55) > 0.05)][:PER_CLASS]


def draw(flipped: float) -> tuple[np.ndarray, np.ndarray]:
    labels = np.repeat([True, False], PER_CLASS)
    flips = np.tile(np.arange(PER_CLASS) < flipped * PER_CLASS, 2)
    return np.r_[uniform_without_gaps(0.4, 1), uniform_without_gaps(0, 0.5)], labels ^ flips


def measure(scores: np.ndarray, labels: np.ndarray, gamma: float) -> list[float]:
    band = cutoff_interval(scores, labels, gamma=gamma)
    summary = summarize(band.decide(scores), labels)
    shares = summary.coverage, summary.accuracy_decided, summary.accuracy_all
    return [float(band.center), float(band.half_width), *shares]


def median_edges(bands: list) -> str:
    return "[{:.4f}, {:.4f}]".format(*np.median(bands, axis=0))


figure, panels = plt.subplots(2, 2, figsize=(10, 6.5), sharex=True, layout="constrained")
for flipped, (left, right) in zip((0.0, 0.03), panels, strict=True):
    samples = [draw(flipped) for _ in range(runs)]
    at_gamma = median_edges([cutoff_interval(*rows, gamma=0.3) for rows in samples])
    at_elbow = median_edges([risk_coverage_curve(*rows).elbow().band for rows in samples])
    paper = "no figure" if flipped else "[0.403, 0.497]"
    print(
        f"{flipped:.0%} flipped: gamma 0.3 gives {at_gamma} (paper: {paper}), the elbow {at_elbow}"
    )

    medians = np.median([[measure(*rows, gamma) for gamma in GAMMAS] for rows in samples], axis=0)
    left.plot(GAMMAS, medians[:, :2], label=["centre c", "half-width d"])
    left.hlines([0.45, 0.05], GAMMAS[0], 1, "0.4", ":", label="truth")
    right.plot(GAMMAS, medians[:, 2:], label=["coverage", "accuracy, decided", "accuracy, all"])
    for ax in (left, right):
        ax.set(xscale="log", xlabel="gamma", title=f"{flipped:.0%} flipped, median of {runs} runs")
        ax.legend()
figure.suptitle("Study I: simulated scores whose classes overlap on [0.4, 0.5]")
save(figure, args.out / "study1.png")
