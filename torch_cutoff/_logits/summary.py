"""Reduce each row of logits, once, to all that training needs of it.

Besides the top class, only one other matters in a row: the true class if the top one is wrong,
and else the runner-up.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_cutoff._rules.confidence import FARTHEST, exp_in_place, find_top, log_sum
from torch_cutoff._runtime.tracing import is_transformed


class RowSummary(NamedTuple):
    gaps: Tensor  # (3, n): the other class's, the logsumexp of all but the top's, and the mean
    top: Tensor
    other: Tensor


def summarize_rows(logits: Tensor, labels: Tensor) -> RowSummary:
    """For ``(n, classes)`` logits in float32 or wider. The mean leaves out ruled-out classes."""
    if torch.compiler.is_compiling() or is_transformed():
        return _summarize(logits, labels)[0]
    return RowSummary(*_OneNode.apply(logits, labels))


def _summarize(logits: Tensor, labels: Tensor) -> tuple[RowSummary, Tensor, Tensor, Tensor]:
    """The summary, and for its gradient: the other classes' odds, and which and how many count."""
    best, top, others = find_top(logits)
    second, runner_up = others.detach().max(-1, keepdim=True)
    other = torch.where(top == labels.unsqueeze(-1), runner_up, labels.unsqueeze(-1))
    # With every other class at minus infinity, the top class comes up as its own runner-up.
    other_gap = (logits.gather(-1, other) - best).masked_fill(other == top, -torch.inf)

    second = second.clamp(min=-FARTHEST)
    odds = exp_in_place(others.sub_(second))
    rest_gap = log_sum(odds, second)

    log_total = best + softplus(rest_gap)
    allowed = logits > log_total.detach() - FARTHEST
    count = allowed.sum(-1, keepdim=True, dtype=torch.int32)
    mean_gap = torch.where(allowed, logits, 0.0).sum(-1, keepdim=True) / count - best

    gaps = torch.stack([other_gap, rest_gap, mean_gap]).squeeze(-1)
    return RowSummary(gaps, top.squeeze(-1), other.squeeze(-1)), odds, allowed, count


class _OneNode(torch.autograd.Function):
    """The gradient by hand, which builds one tensor of the logits' size rather than several.

    With autograd's, the layer and the loss take 1.2 to 1.9 times as long on wide or dense logits.
    """

    @staticmethod
    def forward(ctx: Any, logits: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        summary, *kept = _summarize(logits, labels)
        ctx.mark_non_differentiable(summary.top, summary.other)
        ctx.save_for_backward(logits, labels, summary.top, summary.other, *kept)
        return tuple(summary)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None]:
        logits, labels, top, other, odds, allowed, count = ctx.saved_tensors
        if torch.is_grad_enabled():  # for a second derivative
            gaps = _summarize(logits, labels)[0].gaps
            return torch.autograd.grad(gaps, logits, grad, create_graph=True)[0], None
        in_other, in_rest, in_mean = grad.unsqueeze(-1).unbind()
        slope = (odds * (in_rest / odds.sum(-1, keepdim=True))).add_(in_mean / count)
        slope.masked_fill_(allowed.logical_not(), 0)
        slope.scatter_add_(-1, other.unsqueeze(-1), in_other)
        # Every gap falls as the top logit rises.
        return slope.scatter_add_(-1, top.unsqueeze(-1), -slope.sum(-1, keepdim=True)), None
