"""The cases, the losses, and how each loss is tuned on some seeds and then run on others."""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.training import heads, rivals
from benchmarks.training.trials import DECAY, DEEP, Case, Loss, Result, run
from torch_cutoff import CutoffLoss
from torch_cutoff._training import target_term

TUNING_SEEDS, LEARNING_RATES = (100, 101), (0.003, 0.01, 0.03, 0.1)
DEEP_RATES, MICRO_RATES = (0.0003, 0.001, 0.003, 0.01), (0.001, 0.003, 0.01, 0.03)
DEEP_DECAYS = (DECAY, 0.3, 1.5)
BASELINE, OURS, DEFAULT, DETACHED = "cross-entropy", "for the target", "default", "edge detached"


def case(
    data: str, scorer: int | str, noise: float = 0.0, batch: int = 256, **target: float
) -> Case:
    return Case(data, scorer, tuple(target.items()), noise, batch)


SMALL = [
    case("Fashion images", "CNN", risk=0.02),
    case("Fashion components", "linear", risk=0.02),
    case("letter", "linear", risk=0.02),
    case("Fashion components", 16, risk=0.02),
    case("letter", 16, risk=0.02),
    case("satimage", "linear", risk=0.03),
]
THREE = SMALL[3:]  # without the linear scorer of letters, whose gain would swamp a mean
OTHERS = [
    case("Fashion 16,000", DEEP, batch=64, risk=0.02),
    case("Python source", 64, risk=0.05),
    case("letter", 256, risk=0.005),
    case("Fashion components", 256, risk=0.02),
    case("linear truth", "linear", risk=0.02),
    case("letter", 96, noise=0.08, risk=0.02),
    case("satimage", 128, noise=0.1, risk=0.05),
    case("letter", 16, batch=32, risk=0.02),
    case("letter", 256, batch=32, risk=0.02),
    case("letter", 16, ppv=0.9),
    case("letter", "linear", coverage=0.5),
    case("magic", "linear", miss_rate=0.03),
    case("phoneme", "linear", miss_rate=0.03),
    case("magic", "linear", npv=0.9),
    case("magic", "linear", ppv=0.9),
    case("phoneme", "linear", miss_rate=0.05, false_alarm_rate=0.05),
    case("magic", 64, risk=0.05),
]
GROUPS = {
    "six small scorers": SMALL,
    **{
        f"three with {recipe}": [small._replace(recipe=recipe) for small in THREE]
        for recipe in ("micro-batches", "mixup", "smoothed labels", "teacher")
    },
    "three with random labels": [small._replace(noise=0.1) for small in THREE],
}


class Method(NamedTuple):
    build: Callable[[Case, Any], Loss]
    settings: tuple[Any, ...] = (None,)  # its own, of which tuning starts with the first


def rival(loss: Callable[..., Tensor], *settings: float) -> Method:
    return Method(lambda _, setting: lambda z, y: loss(z, y, setting), settings)


def with_head(loss: type[heads.HeadLoss], *settings: float) -> Method:
    return Method(lambda _, setting: loss(setting), settings)


def ours(case: Case, _: None) -> Loss:
    return CutoffLoss(**dict(case.target), multilabel=False if case.recipe else None)


def detached(case: Case, _: None) -> Loss:
    """The same loss, but that no gradient flows through the linear program."""
    criterion, settled = ours(case, None), target_term.settled

    def loss(logits: Tensor, labels: Tensor) -> Tensor:
        with mock.patch.object(target_term, "settled", lambda *parts: settled(*parts).detach()):
            return criterion(logits, labels)

    return loss


RIVALS = {
    "smoothing": rival(rivals.cross_entropy, 0.05, 0.01, 0.2),
    "uniform": rival(rivals.uniform, 0.75, 0.5, 1.0),
    "rightness": rival(rivals.rightness, 3.0, 1.0, 8.0),
    "SelectiveNet": with_head(heads.SelectiveNet, 0.7, 0.5, 0.9),
    "Deep Gamblers": with_head(heads.DeepGamblers, 0.5, 0.25, 0.75),
    "self-adaptive": with_head(heads.SelfAdaptive, 0.9, 0.7, 0.99),
    "`pos_weight`": rival(rivals.weighted, 10.0, 3.0, 30.0),
    "partial AUC": rival(rivals.partial_auc, 0.1, 0.03, 0.3),
}
METHODS = {
    BASELINE: rival(rivals.cross_entropy, 0.0),
    **RIVALS,
    DEFAULT: Method(lambda *_: CutoffLoss()),
    DETACHED: Method(detached),
    OURS: Method(ours),
}


def methods_for(case: Case) -> list[str]:
    left_out = set()
    if dict(case.target).keys() not in ({"miss_rate"}, {"npv"}):
        left_out |= {"`pos_weight`", "partial AUC"}
    if case.recipe:
        left_out.add(DEFAULT)
    if case not in SMALL:
        left_out.add(DETACHED)
    return [name for name in METHODS if name not in left_out]


def rates_for(case: Case) -> tuple[float, ...]:
    if case.scorer == DEEP:
        return DEEP_RATES
    if case.noise and case in OTHERS:  # a low rate memorises slowly, and a high one forgets
        return (0.0003, 0.001, *LEARNING_RATES)
    return MICRO_RATES if case.recipe == "micro-batches" else LEARNING_RATES


def tune(merit: Callable[..., float], *axes: tuple[Any, ...]) -> tuple[Any, ...]:
    """The best value on each axis in turn, with those not yet tuned at their first."""
    best = tuple(axis[0] for axis in axes)
    for place, axis in enumerate(axes):
        tried = [(*best[:place], value, *best[place + 1 :]) for value in axis]
        best = max(tried, key=lambda point: merit(*point))
    return best


def compare(case: Case, seeds: range) -> dict[str, np.ndarray]:
    """Each method's coverage and accuracy, ``(seeds, 2)``."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    decays = DEEP_DECAYS if case.scorer == DEEP else (DECAY,)

    @functools.cache
    def tuning(name: str, lr: float, decay: float, setting: Any) -> Result:
        build = partial(METHODS[name].build, case, setting)
        return Result(*np.mean([run(case, build(), lr, s, 2, decay) for s in TUNING_SEEDS], 0))

    def merit(name: str, *point: Any) -> float:
        return max(tuning(name, *point).coverage, tuning(name, *point).by_head)

    def tuned(name: str) -> tuple[Any, ...]:
        return tune(partial(merit, name), rates_for(case), decays, METHODS[name].settings)

    found = {}
    for name in methods_for(case):
        like = OURS if name == DETACHED else name
        lr, decay, setting = point = tuned(like)
        uses_head = tuning(like, *point).by_head > tuning(like, *point).coverage
        runs = [run(case, METHODS[name].build(case, setting), lr, s, 4, decay) for s in seeds]
        found[name] = np.array([(r.by_head if uses_head else r.coverage, r.accuracy) for r in runs])
    return found
