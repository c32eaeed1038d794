"""Certified coverage and time, beside MAPIE's risk control on the same scores and guarantee.

Scores are the true probabilities, so MAPIE's bands, which are centred on 0.5, have the best centre
for free. ``calibrate`` has to learn it.
"""

import time
import warnings

import numpy as np
from mapie.risk_control import BinaryClassificationController, BinaryRisk
from scipy.special import expit

from benchmarks.timing import milliseconds, print_header, print_row
from torch_cutoff import calibrate

TRIALS, CONFIDENCE = 100, 0.9
TARGETS = {
    "risk 0.1": {"risk": 0.1},
    "both rates 0.05": {"miss_rate": 0.05, "false_alarm_rate": 0.05},
    "PPV and NPV 0.9": {"npv": 0.9, "ppv": 0.9},
}
RISKS = {
    "risk": BinaryRisk(lambda y, guess: guess != y, lambda y, guess: guess == guess, False),
    "miss_rate": BinaryRisk(lambda y, guess: guess == 0, lambda y, guess: y == 1, False),
    "false_alarm_rate": BinaryRisk(lambda y, guess: guess == 1, lambda y, guess: y == 0, False),
    "npv": BinaryRisk(lambda y, guess: y == 0, lambda y, guess: guess == 0, True),
    "ppv": BinaryRisk(lambda y, guess: y == 1, lambda y, guess: guess == 1, True),
}
Edges = tuple[float, float]
NO_BAND = (0.0, 1.0)  # a refusal to certify counts as coverage 0


def draw(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    chance = expit(rng.normal(0, 2.5, size))
    return chance, (rng.random(size) < chance).astype(int)


def ours(scores: np.ndarray, labels: np.ndarray, target: dict) -> Edges:
    try:
        lower, upper = calibrate(scores, labels, **target, confidence=CONFIDENCE)
    except ValueError:
        return NO_BAND
    return float(lower), float(upper)


def mapie(scores: np.ndarray, labels: np.ndarray, target: dict, method: str) -> Edges:
    lower = np.linspace(0.005, 0.5, 100)  # MAPIE's default number of candidates
    controller = BinaryClassificationController(
        lambda s, low, high: np.where(s < low, 0.0, np.where(s > high, 1.0, np.nan)),
        [RISKS[name] for name in target],
        list(target.values()),
        CONFIDENCE,
        best_predict_param_choice=BinaryRisk(
            lambda y, guess: np.isnan(guess), lambda y, guess: np.ones(len(y), bool), False
        ),
        list_predict_params=np.c_[lower, 1 - lower],
        fwer_method=method,
    )
    spent = len(scores) // 5 if method == "split_fixed_sequence" else 0
    if spent:
        controller.learn_fixed_sequence_order(scores[:spent], labels[:spent])
    return controller.calibrate(scores[spent:], labels[spent:]).best_predict_param or NO_BAND


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)  # MAPIE's, when it certifies nothing
    rng = np.random.default_rng(0)
    new_scores = np.sort(draw(rng, 10**6)[0])
    methods = {
        "torch_cutoff": ours,
        "MAPIE, Holm (its default)": lambda *rows: mapie(*rows, "bonferroni_holm"),
        "MAPIE, split fixed sequence": lambda *rows: mapie(*rows, "split_fixed_sequence"),
    }
    print_header(
        f"Confidence {CONFIDENCE}, mean of {TRIALS} samples",
        *("target", "rows", "method", "coverage on new rows", "time", "time / ours"),
    )
    for name, target in TARGETS.items():
        for size in (1000, 10_000):
            results = {method: [] for method in methods}
            for _ in range(TRIALS):
                rows = draw(rng, size)
                for method, run in methods.items():
                    start = time.perf_counter()
                    edges = run(*rows, target)
                    seconds = time.perf_counter() - start
                    inside = np.diff(new_scores.searchsorted(edges))[0] / len(new_scores)
                    results[method].append((1 - inside, seconds))
            base = np.median(results["torch_cutoff"], axis=0)[1]
            for method, values in results.items():
                coverage, seconds = np.mean(values, axis=0)[0], np.median(values, axis=0)[1]
                cells = f"{coverage:.3f}", milliseconds(seconds), f"{seconds / base:.3g}"
                print_row(name, f"{size:,}", method, *cells)


if __name__ == "__main__":
    main()
