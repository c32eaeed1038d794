"""Tell the loss how a decision's edges were made, so that it can warn.

A decision's fields are fixed, so the mark is left on the edges' step in the graph of the gradient.
It survives casts and views. Compiled code can neither leave a mark nor read one.
"""

import itertools
from typing import Any

from torch import Tensor

from torch_cutoff._runtime.tracing import is_real

LEARNED_GAMMA, CONSTRAINED = "torch_cutoff.learned_gamma", "torch_cutoff.constrained"
STEPS_SEARCHED = 32  # more than lie between a solver's edges and a decision's


def mark(edges: Tensor, name: str) -> None:
    step: Any = edges.grad_fn if is_real(edges) else None
    if step is not None:
        step.metadata[name] = True


def has_mark(edges: Tensor, name: str) -> bool:
    if not is_real(edges) or edges.grad_fn is None:
        return False
    steps: list[Any] = [edges.grad_fn]
    for step in itertools.islice(steps, STEPS_SEARCHED):  # nearest first, as the list grows
        if name in step.metadata:
            return True
        steps += [source for source, _ in step.next_functions if source and source not in steps]
    return False
