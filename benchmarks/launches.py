"""How many operators a device would launch: counted on meta tensors, without views."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.timing import print_header, print_row
from torch_cutoff import CutoffLoss, SelectiveClassifier, cutoff_interval


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.namespace != "aten":
            raise RuntimeError(f"{func} would hide its launches.")
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def count(call: Callable[[], object], scores: Tensor) -> int:
    scores.grad = None  # or adding to it would count
    with Counter() as counter:
        call()
    return counter.count


def launches(weighted: bool) -> dict[str, int]:
    with torch.device("meta"):
        scores, labels = torch.empty(256, requires_grad=True), torch.empty(256)
        weight = torch.empty(256) if weighted else None
        model, entropy = SelectiveClassifier(nn.Identity()), nn.BCEWithLogitsLoss(weight)

    def hard() -> None:
        cutoff_interval(scores, labels, weight=weight, error_rate=0.04).half_width.backward()

    calls = {
        "cross-entropy": lambda: entropy(scores, labels).backward(),
        "default layer and loss": lambda: CutoffLoss()(
            model(scores, labels, weight), labels, weight
        ).backward(),
        "hard band": hard,
        "evaluation": lambda: model.eval()(scores),
    }
    return {name: count(call, scores) for name, call in calls.items()}


if __name__ == "__main__":
    print_header("Operators launched", "forward and backward", "plain", "with weights")
    plain, weighted = launches(False), launches(True)
    for name in plain:
        print_row(name, plain[name], weighted[name])
