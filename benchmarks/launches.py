"""How many operators a device would launch: counted on meta tensors, without views."""

from collections.abc import Callable
from functools import partial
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


def count(call: Callable[[Tensor], object], *shape: int) -> int:
    scores = torch.empty(256, *shape, device="meta", requires_grad=True)
    with Counter() as counter:
        call(scores)
    return counter.count


def launches(weighted: bool) -> dict[str, int]:
    with torch.device("meta"):
        labels, weight = torch.empty(256), torch.empty(256) if weighted else None
        two, many = (SelectiveClassifier(nn.Identity(), num_classes=k) for k in (None, 100))
        entropy, indices = nn.BCEWithLogitsLoss(weight), labels.long()

    for_risk = CutoffLoss(risk=0.02).to("meta")

    def step(model: nn.Module, labels: Tensor, scores: Tensor) -> None:
        CutoffLoss()(model(scores, labels, weight), labels, weight).backward()

    def hard(scores: Tensor) -> None:
        cutoff_interval(scores, labels, weight=weight, error_rate=0.04).half_width.backward()

    return {
        "cross-entropy": count(lambda scores: entropy(scores, labels).backward()),
        "default layer and loss": count(partial(step, two, labels)),
        "the same for 100 classes": count(partial(step, many, indices), 100),
        "loss for a risk": count(lambda z: for_risk(z, indices, weight).backward(), 100),
        "hard band": count(hard),
        "evaluation": count(two.eval()),
    }


if __name__ == "__main__":
    print_header("Operators launched", "forward and backward", "plain", "with weights")
    plain, weighted = launches(False), launches(True)
    for name in plain:
        print_row(name, plain[name], weighted[name])
