"""One autograd node for a formula that states its own gradient, which takes far fewer launches."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Formula = Callable[..., tuple[Tensor, ...]]


def with_known_gradient(
    formula: Formula, inputs: tuple[Tensor, ...], *others: Tensor | None
) -> Tensor:
    """``formula(*inputs, *others)`` returns a value, then its derivative in each of ``inputs``.

    Autograd follows the formula itself for higher derivatives, where one of ``others`` needs a
    gradient, and in compiled code, which fuses the launches anyway.
    """
    if torch.compiler.is_compiling() or any(o is not None and o.requires_grad for o in others):
        return formula(*inputs, *others)[0]
    return _KnownGradient.apply(formula, *inputs, *others)[0]


class _KnownGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(formula: Formula, *arguments: Tensor | None) -> tuple[Tensor, ...]:
        return formula(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.formula, ctx.count = inputs[0], len(inputs) - 1
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:], *output[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        arguments, derivatives = saved[: ctx.count], saved[ctx.count :]
        if torch.is_grad_enabled():
            derivatives = ctx.formula(*arguments)[1:]
        grads = [] if grad is None else [grad * derivative for derivative in derivatives]
        return None, *grads, *[None] * (ctx.count - len(grads))
