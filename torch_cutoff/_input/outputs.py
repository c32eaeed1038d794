"""Read a scorer's output as scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_cutoff._input.dense import find_class_dim, is_same_but_for_ones, read_class_dim
from torch_cutoff._input.mistakes import warn_if_probabilities


def as_logits(output: Any) -> Tensor:
    """A tensor, or the ``logits`` of an output as Hugging Face's models give."""
    logits = (
        output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", output)
    )
    if not isinstance(logits, Tensor):
        raise TypeError(
            f"The scorer must return a tensor of logits, or an output with .logits, got "
            f"{type(output).__name__}. Wrap it in a module that picks them out."
        )
    return logits


def with_batch_dimension(logits: Tensor, inputs: Any, columns: int) -> Tensor:
    """Undo a ``squeeze()`` of a batch of one."""
    if logits.ndim == 0:
        return logits.unsqueeze(0)
    if torch.compiler.is_compiling() or not isinstance(inputs, Tensor) or inputs.shape[:1] != (1,):
        return logits
    is_row = len(logits) == max(columns, 2)
    is_image = logits.ndim > 1 and logits.shape[-2:] == inputs.shape[-2:] and inputs.ndim > 2
    if len(logits) > 1 and (is_row if logits.ndim == 1 else is_image and logits.ndim < inputs.ndim):
        return logits.unsqueeze(0)
    return logits


def as_scores(
    logits: Tensor, columns: int, class_dim: int | None = None, labels: Sequence[int] | None = None
) -> tuple[Tensor, int | None]:
    """Scores, and the dimension of their classes or tasks. One task may have two classes."""
    if logits.ndim > 2:
        if columns == 1:
            return _dense_scores(logits, class_dim, labels), None
        return logits, find_class_dim(logits.shape, columns, class_dim)
    found = logits.shape[read_class_dim(class_dim, 2)] if logits.ndim == 2 else 1
    if found != columns and (columns, found) != (1, 2):
        expected = "(n,), (n, 1) or (n, 2)" if columns == 1 else f"(n, {columns})"
        remedy = (
            "For one score in each row, leave out num_classes and num_tasks."
            if found == 1
            else f"For {found} classes pass num_classes={found}, for {found} binary tasks "
            f"num_tasks={found}, and for a score at each of {found} positions return shape "
            f"(n, 1, {found})."
        )
        raise ValueError(
            f"The scorer must return shape {expected}, got {tuple(logits.shape)}. {remedy}"
        )
    if columns > 1:
        return logits, 1
    return (logits if logits.ndim == 1 else _one_score(logits, 1)), None


def _dense_scores(logits: Tensor, class_dim: int | None, labels: Sequence[int] | None) -> Tensor:
    shape = tuple(logits.shape)
    dim = read_class_dim(class_dim, len(shape))
    matches = labels is not None and is_same_but_for_ones(shape, labels)
    may_be_tokens = class_dim is None and len(shape) == 3 and shape[1] != 1
    if may_be_tokens and shape[-1] == 1 and (matches or shape[1] > 2):
        dim = -1
    elif (may_be_tokens and shape[-1] == 2 and not matches) or (matches and shape[dim] == 2):
        raise ValueError(
            f"Logits of shape {shape} could hold two classes, or a score for each position or "
            "task. For classes, pass class_dim=1 or class_dim=-1 and labels without it; "
            "for tasks, num_tasks=2; for positions, add a dimension of size 1 after the batch."
        )
    if shape[dim] > 2 and (class_dim is not None or (labels is not None and not matches)):
        raise ValueError(
            f"Logits of shape {shape} do not hold one score, or two, for each label. For many "
            "classes pass num_classes, and class_dim=-1 if they come last."
        )
    scores = logits if shape[dim] > 2 else _one_score(logits, dim)
    return scores.reshape(labels) if matches and labels is not None and len(labels) > 1 else scores


def _one_score(logits: Tensor, dim: int) -> Tensor:
    if logits.shape[dim] == 1:
        return logits.squeeze(dim)
    warn_if_probabilities(logits, dim)
    return logits.select(dim, 1) - logits.select(dim, 0)
