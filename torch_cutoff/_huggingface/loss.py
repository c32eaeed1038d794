"""``CutoffLoss`` in the form of ``Trainer``'s ``compute_loss_func``."""

from typing import Any

import torch
from torch import Tensor

from torch_cutoff._input.labels import IGNORE
from torch_cutoff._input.outputs import as_logits
from torch_cutoff._loss.module import CutoffLoss


def cutoff_loss(
    outputs: Any, labels: Tensor, num_items_in_batch: Tensor | int | None = None, **options: Any
) -> Tensor:
    """``CutoffLoss`` for ``Trainer(model, compute_loss_func=cutoff_loss)``.

    Labels mean what they do to the model's own loss: a class for each text or token, a 0 or a 1 for
    each logit, or a causal language model's next tokens. In evaluation it is the cross-entropy.

    Args:
        outputs: The model's output, with ``logits``.
        labels: The batch's labels, with -100 for those to ignore.
        num_items_in_batch: How many labels count in all the batches of one optimizer step. This
            batch's loss is scaled by its share of them.
        **options: Those of ``CutoffLoss``, to be bound with ``functools.partial``. ``Trainer``
            ignores its own ``label_smoothing_factor`` when it is given a loss.

    Returns:
        The loss, as a scalar.
    """
    if labels is None:
        raise ValueError('cutoff_loss needs a "labels" column, and the batch has none.')
    logits = _logits_of(outputs)
    labels = labels.to(logits.device)
    if "CausalLM" in type(outputs).__name__:  # each position predicts the next one's label
        logits, labels = logits[..., :-1, :], labels[..., 1:]
    count = (labels != IGNORE).sum()
    is_multilabel = labels.shape == logits.shape
    if logits.ndim > 2 and labels.shape == logits.shape[: labels.ndim]:  # classes come last
        logits, labels = logits.flatten(0, -2), labels.flatten(0, logits.ndim - 2)
    loss = CutoffLoss(**{"multilabel": is_multilabel} | options)(logits, labels)
    if num_items_in_batch is None:
        return loss
    # Under DataParallel it has an entry for each device, and their sum is the right divisor.
    total = torch.as_tensor(num_items_in_batch, device=loss.device).sum()
    return loss * (count / total.clamp(min=1))


def _logits_of(outputs: Any) -> Tensor:
    if not isinstance(outputs, tuple) or hasattr(outputs, "logits"):
        return as_logits(outputs)
    if outputs[0].ndim > 2:
        raise TypeError(
            "A plain tuple does not tell whether its logits predict each token's label or the "
            "next token. Set model.config.return_dict = True."
        )
    return outputs[0]
