"""How often the manual's recipes fail, beside the shortcuts that it warns against.

Each takes a size, and tells whether the recipe failed on one sample, and whether its shortcut did.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from torch_cutoff import Monitor, UncertifiableError, certify

RISK, JUST_OVER, QUESTIONS, HARD = 0.1, 0.1 + 1e-9, 20, 0.06
Recipe = Callable[[np.random.Generator, int], tuple[bool, float]]


def _edge(sureness: np.ndarray, correct: np.ndarray, **options: object) -> float:
    try:
        return certify(sureness, correct=correct, risk=RISK, **options).rule.upper.item()
    except UncertifiableError:
        return np.inf


def _documents(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
    """Which questions the small model rejects, the large one's sureness, and whether it is right.

    The small one rejects all of a hard document, and one question of any other. The large one is
    right on the latter, and on a hard question with the chance of its sureness.
    """
    is_hard = (rng.random(count) < HARD).repeat(QUESTIONS)
    is_rejected = is_hard | (np.arange(count * QUESTIONS) % QUESTIONS == 0)
    sureness = rng.random(count * QUESTIONS)
    return is_rejected, sureness, ~is_hard | (rng.random(len(sureness)) < sureness)


def cascade(rng: np.random.Generator, size: int) -> tuple[bool, bool]:
    """Whether the large model's share of all answers errs too often. The shortcut drops rows."""
    is_rejected, sureness, correct = _documents(rng, size)
    groups = np.arange(size).repeat(QUESTIONS)
    every = _edge(np.where(is_rejected, sureness, -1), correct & is_rejected, groups=groups)
    fewer = _edge(sureness[is_rejected], correct[is_rejected], groups=groups[is_rejected])

    def is_false(edge: float) -> bool:
        wrong_if_hard = (1 - np.clip(edge, 0, 1)) / 2
        return edge < 1 and HARD * wrong_if_hard > RISK * (HARD + (1 - HARD) / QUESTIONS)

    return is_false(every), is_false(fewer)


def three_tries(rng: np.random.Generator, size: int) -> tuple[bool, bool]:
    """On a size, twice it and four times it. The shortcut does not divide the 5% among them."""
    sureness, correct = rng.random(4 * size), rng.random(4 * size) > JUST_OVER

    def passes(confidence: float) -> bool:
        sizes = (size, 2 * size, 4 * size)
        return any(_edge(sureness[:n], correct[:n], confidence=confidence) < 1 for n in sizes)

    return passes(1 - 0.05 / 3), passes(0.95)


def twenty_tasks(rng: np.random.Generator, size: int) -> tuple[bool, bool]:
    """Whether any task's miss rate is too high. The shortcut does not divide the 5% among them."""
    labels = rng.random((size, 20)) < 0.5
    scores = rng.random((size, 20)) - ~labels  # an edge is then its own miss rate

    def fails(confidence: float) -> bool:
        with suppress(UncertifiableError):
            rule = certify(scores, labels, miss_rate=RISK, confidence=confidence).rule
            return bool((rule.lower > RISK).any())
        return False

    return fails(1 - 0.05 / 20), fails(0.95)


def audit_of_answers(rng: np.random.Generator, size: int) -> tuple[bool, bool]:
    """A false alarm in so many groups, with labels for answers only. The shortcut drops the rest.

    Half of the groups are answered whole and rightly. In the others one row of ten is answered, and
    always wrongly, so the risk is one in eleven.
    """
    is_easy = (rng.random(size) < 0.5).repeat(10)
    is_answered, groups = is_easy | (np.arange(10 * size) % 10 == 0), np.arange(size).repeat(10)
    rule = certify(range(99), correct=np.arange(99) > 9, risk=RISK).rule

    def rings(rows: np.ndarray | slice) -> bool:
        monitor, labels = Monitor({"risk": RISK}), np.where(is_answered, is_easy, -100)
        monitor.update(rule.decide(99.0 * is_answered[rows]), labels[rows], groups=groups[rows])
        return monitor.alarm

    return rings(slice(None)), rings(is_answered)


def monitor_of_a_rule(rng: np.random.Generator, size: int) -> tuple[bool, bool]:
    """An alarm on 20,000 unchanged rows. The shortcut's certificate has no confidence level."""
    sureness = rng.random(size + 20_000)
    correct = rng.random(len(sureness)) < sureness

    def rings(confidence: float | None) -> bool:
        with suppress(UncertifiableError):
            known = {"correct": correct[:size], "confidence": confidence}
            monitor = Monitor(certificate := certify(sureness[:size], **known, risk=RISK))
            monitor.update(certificate.decide(sureness[size:]), correct=correct[size:])
            return monitor.alarm
        return False

    return rings(0.95), rings(None)


def watch_of_ties(rng: np.random.Generator, size: int) -> tuple[bool, float]:
    """An alarm without labels, on tied scores in another dtype. It has no shortcut."""
    sureness = rng.choice([0.1, 0.3, 0.7, 0.9], size + 20_000)
    certificate = certify(sureness[:size], correct=sureness[:size] > 0.2, risk=RISK)
    monitor = Monitor(certificate)
    monitor.update(certificate.decide(sureness[size:].astype(np.float16)))
    return monitor.alarm, np.nan


RECIPES: dict[str, tuple[Recipe, tuple[int, ...]]] = {
    "a cascade, by documents": (cascade, (300, 3000, 10_000)),
    "three tries, by the first one's rows": (three_tries, (50, 150, 500)),
    "twenty tasks, by rows": (twenty_tasks, (200, 600, 2000)),
    "an audit of answers, by groups": (audit_of_answers, (100, 1000, 10_000)),
    "a monitor, by calibration rows": (monitor_of_a_rule, (300, 1000, 3000)),
    "a watch of tied scores, by the same": (watch_of_ties, (300, 1000, 3000)),
}
