"""One autograd node for a formula that states its own gradient, which takes far fewer launches."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_cutoff._runtime.tracing import is_transformed

Formula = Callable[..., tuple[Tensor, ...]]


def with_known_gradient(
    formula: Formula, inputs: tuple[Tensor, ...], *others: Tensor | None
) -> Tensor:
    """``formula(*inputs, *others)`` returns a value, then its derivative in each of ``inputs``.

    Autograd follows the formula itself for higher derivatives, where one of ``others`` needs a
    gradient, under ``torch.func``, and in compiled code, which fuses the launches anyway.
    """
    is_followed = torch.compiler.is_compiling() or is_transformed()
    if is_followed or any(other is not None and other.requires_grad for other in others):
        return formula(*inputs, *others)[0]
    return _KnownGradient.apply(formula, *inputs, *others)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, formula: Formula, *arguments: Tensor | None) -> Tensor:
        value, *derivatives = formula(*arguments)
        ctx.formula, ctx.count = formula, len(arguments)
        ctx.save_for_backward(*arguments, *derivatives)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        arguments, derivatives = saved[: ctx.count], saved[ctx.count :]
        if torch.is_grad_enabled():
            derivatives = ctx.formula(*arguments)[1:]
        pairs = zip(derivatives, arguments, strict=False)
        grads = [(grad * derivative).sum_to_size(given.shape) for derivative, given in pairs]
        return None, *grads, *[None] * (ctx.count - len(grads))
