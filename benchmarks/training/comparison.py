"""The cases, the losses, and how each loss is tuned on some seeds and then run on others."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from benchmarks.training import rivals
from benchmarks.training.trials import Case, Loss, run
from torch_cutoff import CutoffLoss
from torch_cutoff._training import targeted

TUNING_SEEDS, LEARNING_RATES = (100, 101), (0.003, 0.01, 0.03, 0.1)
BASELINE, OURS, DETACHED = "cross-entropy", "for the target", "edge detached"


def case(
    data: str, scorer: int | str, noise: float = 0.0, batch: int = 256, **target: float
) -> Case:
    return Case(data, scorer, tuple(target.items()), noise, batch)


SMALL = [
    case("Fashion images", "CNN", risk=0.02),
    case("Fashion components", "linear", risk=0.02),
    case("Fashion components", 16, risk=0.02),
    case("letter", "linear", risk=0.02),
    case("letter", 16, risk=0.02),
    case("satimage", "linear", risk=0.03),
]
OTHERS = [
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


class Method(NamedTuple):
    build: Callable[[Case, Any], Loss]
    settings: tuple[Any, ...] = (None,)  # its own, of which tuning starts with the first


def rival(loss: Callable[..., Tensor], *settings: float) -> Method:
    return Method(lambda _, setting: lambda z, y: loss(z, y, setting), settings)


def detached(case: Case, _: None) -> Loss:
    """The same loss, but that no gradient flows through the linear program."""
    criterion, settled = CutoffLoss(**dict(case.target)), targeted.settled

    def loss(logits: Tensor, labels: Tensor) -> Tensor:
        with mock.patch.object(targeted, "settled", lambda *parts: settled(*parts).detach()):
            return criterion(logits, labels)

    return loss


METHODS = {
    BASELINE: rival(rivals.cross_entropy, 0.0),
    "smoothing": rival(rivals.cross_entropy, 0.05, 0.01, 0.2),
    "uniform": rival(rivals.uniform, 0.75, 0.5, 1.0),
    "`pos_weight`": rival(rivals.weighted, 10.0, 3.0, 30.0),
    "partial AUC": rival(rivals.partial_auc, 0.1, 0.03, 0.3),
    "default": Method(lambda *_: CutoffLoss()),
    DETACHED: Method(detached),
    OURS: Method(lambda case, _: CutoffLoss(**dict(case.target))),
}
FOR_MISSES = "`pos_weight`", "partial AUC"


def tune(merit: Callable[[float, Any], float], settings: tuple[Any, ...]) -> tuple[float, Any]:
    """The best learning rate at the first setting, and then the best setting at that rate."""
    merits = {(lr, settings[0]): merit(lr, settings[0]) for lr in LEARNING_RATES}
    lr, _ = max(merits, key=merits.__getitem__)
    merits |= {(lr, setting): merit(lr, setting) for setting in settings[1:]}
    return max(merits, key=merits.__getitem__)


def compare(case: Case, seeds: range) -> dict[str, np.ndarray]:
    """Each method's results, ``(seeds, measures)``."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    has_misses = dict(case.target).keys() in ({"miss_rate"}, {"npv"})

    def merit(method: Method, lr: float, setting: Any) -> float:
        return sum(run(case, method.build(case, setting), lr, s, 2).coverage for s in TUNING_SEEDS)

    chosen = {
        name: tune(partial(merit, method), method.settings)
        for name, method in METHODS.items()
        if name != DETACHED and (has_misses or name not in FOR_MISSES)
    }
    chosen[DETACHED] = chosen[OURS]
    return {
        name: np.array([run(case, METHODS[name].build(case, setting), lr, s, 4) for s in seeds])
        for name, (lr, setting) in chosen.items()
    }
