"""Train with Hugging Face's ``Trainer``, and serve with its pipelines.

Importing this does not import transformers.
"""

import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cutoff._input.labels import IGNORE
from torch_cutoff._input.scorer import as_logits, input_names
from torch_cutoff._input.targets import NAMES
from torch_cutoff._model.classifier import SelectiveClassifier
from torch_cutoff._rules.decisions import is_dense
from torch_cutoff._runtime.notices import warn
from torch_cutoff._runtime.tracing import is_readable
from torch_cutoff._served_folder import save_pretrained
from torch_cutoff._serving import SelectivePipeline
from torch_cutoff._training.loss import CutoffLoss

NEVER_SHIFT = ("TokenClassifier", "MaskedLM")  # the kinds of output that say so
NEEDS_DECODER_INPUTS = (
    "Trainer keeps the labels from the model, so an encoder-decoder needs decoder_input_ids in "
    "each batch, as DataCollatorForSeq2Seq(tokenizer, model) adds them."
)

__all__ = ["SelectivePipeline", "WithLoss", "cutoff_loss", "save_pretrained"]
SelectivePipeline.__module__ = __name__  # which pickles name


def cutoff_loss(
    outputs: Any,
    labels: Tensor,
    num_items_in_batch: Tensor | int | None = None,
    *,
    shift: bool | None = None,
    criterion: CutoffLoss | None = None,
    **options: Any,
) -> Tensor:
    """``CutoffLoss`` for ``Trainer(model, compute_loss_func=cutoff_loss)``.

    Labels mean what they do to the model's own loss: a class for each text or token, a 0 or a 1 for
    each logit, or a causal language model's next tokens. In evaluation it is the cross-entropy.

    Args:
        outputs: The model's output, with ``logits``.
        labels: The batch's labels, with -100 for those to ignore.
        num_items_in_batch: How many labels count in all the batches of one optimizer step. This
            batch's loss is scaled by its share of them.
        shift: For a language model, whether each position predicts the next one's label, as in
            GPT-2 and Llama, or its own, as in BART and T5. Their outputs do not tell, so without
            this the loss guesses, and warns.
        criterion: A ``CutoffLoss`` to use, bound with ``functools.partial``. A target needs one,
            since it keeps count of recent batches.
        **options: In its place, any other options of ``CutoffLoss``. ``Trainer`` ignores its own
            ``label_smoothing_factor`` when it is given a loss.

    Returns:
        The loss, as a scalar.
    """
    if labels is None:
        raise ValueError('cutoff_loss needs a "labels" column, and the batch has none.')
    logits = _logits_of(outputs, is_told=shift is not None)
    labels = labels.to(logits.device)
    if _shifts(outputs, logits, labels, shift):
        logits, labels = logits[..., :-1, :], labels[..., 1:]
    criterion = _criterion(criterion, options, is_multilabel=labels.shape == logits.shape)
    count = ((labels != IGNORE) & (labels != criterion.ignore_index)).sum()
    if logits.ndim > 2 and labels.shape == logits.shape[: labels.ndim]:  # classes come last
        logits, labels = logits.flatten(0, -2), labels.flatten(0, logits.ndim - 2)
    loss = criterion(logits, labels)
    if num_items_in_batch is None:
        return loss
    # Under DataParallel it has an entry for each device, and their sum is the right divisor.
    total = torch.as_tensor(num_items_in_batch, device=loss.device).sum()
    return loss * (count / total.clamp(min=1))


def _shifts(outputs: Any, logits: Tensor, labels: Tensor, told: bool | None) -> bool:
    """Whether each position predicts the next one's label."""
    kind = type(outputs).__name__
    if not (told is None or isinstance(told, bool)):
        raise TypeError(f"shift must be True or False, got {told!r}.")
    if logits.ndim < 3 or labels.ndim != logits.ndim - 1:
        if told:
            raise ValueError(
                f"shift needs a label for each token, got shape {tuple(labels.shape)}."
            )
        return False
    is_language_model = told is not None or "LM" in kind
    if is_language_model and labels.shape != logits.shape[:-1]:
        raise ValueError(
            f"The logits have {logits.shape[-2]} positions, and the labels {labels.shape[-1]}. "
            "With prompt tuning, pad the labels on the left with -100 for each virtual token. "
            f"{NEEDS_DECODER_INPUTS}"
        )
    if told is not None or labels.shape != logits.shape[:-1] or kind.startswith(NEVER_SHIFT):
        return bool(told)
    if kind.startswith("Seq2Seq"):
        encoded = getattr(outputs, "encoder_last_hidden_state", None)
        if encoded is None or encoded.shape[1] == logits.shape[1]:  # it may have read the input
            warn(f"{NEEDS_DECODER_INPUTS} If these batches have them, pass shift=False.")
        return False
    guess = "CausalLM" in kind
    warn(
        f"A {kind} does not tell whether each position predicts its own label or the next one, so "
        f"cutoff_loss guesses shift={guess}. Pass functools.partial(cutoff_loss, shift=...): True "
        "for GPT-2 or Llama, and False for BART's decoder or for classifying tokens."
    )
    return guess


def _criterion(
    given: CutoffLoss | None, options: dict[str, Any], is_multilabel: bool
) -> CutoffLoss:
    if given is not None and options:
        raise TypeError(f"Give {next(iter(options))} to the criterion, not to cutoff_loss.")
    if targets := [name for name in NAMES if options.get(name) is not None]:
        raise TypeError(
            "A loss for a target must last from batch to batch. Pass "
            f"functools.partial(cutoff_loss, criterion=CutoffLoss({targets[0]}=...))."
        )
    criterion = CutoffLoss(**options) if given is None else given
    if criterion.reduction != "mean":
        raise ValueError('Trainer scales the loss itself, and needs reduction="mean".')
    if criterion.multilabel is None:
        criterion.multilabel = is_multilabel
    return criterion


def _logits_of(outputs: Any, is_told: bool) -> Tensor:
    if not isinstance(outputs, tuple) or hasattr(outputs, "logits"):
        return as_logits(outputs)
    if outputs[0].ndim > 2 and not is_told:
        raise TypeError(
            "A plain tuple does not tell whether its logits predict each token's label or the "
            "next token. Pass shift=, or set model.config.return_dict = True."
        )
    return outputs[0]


class _WithScorersSignature:
    """A method that shows the scorer's arguments: ``Trainer`` drops the columns that it lacks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, model: Any, owner: type | None = None) -> Callable[..., Any]:
        if model is None:
            return self.function

        def forward(*args: Any, **inputs: Any) -> Any:
            return self.function(*args, **inputs)

        parameters = inspect.signature(self.function).parameters
        keywords = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name in dict.fromkeys([*input_names(model.scorer), "labels", "weight", "groups"])
        )
        forward.__signature__ = inspect.Signature([parameters["self"], *keywords])  # type: ignore[attr-defined]
        return types.MethodType(forward, model)


class WithLoss(SelectiveClassifier[Any, Any]):
    """The same model, returning ``loss``, ``logits``, ``label`` and ``accepted`` as a dict.

    It shares the model's scorer and layer, and has the same ``state_dict``. A ``groups`` column
    reaches ``model.calibrate``, and plays no part in training. Tokens that are padded, or whose
    label is -100, are not accepted.

    It hides the scorer's configuration from ``Trainer``, so prefer ``cutoff_loss``.

    Args:
        model: The ``SelectiveClassifier`` to train.
        criterion: The loss. By default it is ``CutoffLoss()``.
    """

    def __init__(
        self, model: SelectiveClassifier, criterion: Callable[..., Tensor] | None = None
    ) -> None:
        if type(model).forward not in (SelectiveClassifier.forward, WithLoss.forward):
            warn(
                f"WithLoss runs the scorer and the layer, but not {type(model).__name__}.forward. "
                "If that changes the inputs or the logits, move it into the scorer."
            )
        super().__init__(model.scorer, model.cutoff, class_dim=model.class_dim)
        self.criterion = criterion or CutoffLoss()

    @_WithScorersSignature
    def forward(
        self, *, labels: Tensor | None = None, weight: Tensor | None = None, **inputs: Any
    ) -> dict[str, Tensor]:
        """Score and decide a batch.

        Args:
            labels: The rows' labels. With them, the result also has a ``loss``.
            weight: How many rows each row counts for. A weight of 0 leaves a row out.
            **inputs: The scorer's inputs, by name.

        Returns:
            A dict of ``logits``, ``label`` and ``accepted``.
        """
        if "groups" in inputs and "groups" not in input_names(self.scorer):
            del inputs["groups"]
        decision = super().forward(labels=labels, weight=weight, **inputs)
        accepted = decision.accepted
        if is_dense(decision):
            accepted = _without_padding(accepted, inputs.get("attention_mask"), labels)
        outputs = {"logits": decision.score, "label": decision.label, "accepted": accepted}
        if labels is None:
            return outputs
        return {"loss": self.criterion(decision, labels, weight), **outputs}


def _without_padding(accepted: Tensor, attention_mask: Any, labels: Any) -> Tensor:
    if isinstance(attention_mask, Tensor) and attention_mask.shape == accepted.shape[:2]:
        task_dims = [1] * (accepted.ndim - 2)
        is_token = (attention_mask != 0).view(*attention_mask.shape, *task_dims)
        accepted = accepted & is_token
    if isinstance(labels, Tensor) and labels.shape == accepted.shape and labels.dtype.is_signed:
        accepted = accepted & (labels != IGNORE)
    return accepted.as_subclass(_Mask) if is_readable(accepted) else accepted


class _Mask(Tensor):
    """It stays False where ``Trainer`` pads it.

    That joins batches of different lengths in a tensor or an array that it has filled with -100,
    which as a bool is True. Integers would avoid this, but would no longer index as a mask does.
    """

    def new_full(self, size: Any, fill_value: Any, **options: Any) -> Tensor:
        is_padding = self.dtype == torch.bool and fill_value == IGNORE
        return super().new_full(size, False if is_padding else fill_value, **options)

    def numpy(self, *, force: bool = False) -> np.ndarray:
        return super().numpy(force=force).view(_ArrayMask)


class _ArrayMask(np.ndarray):
    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is np.full_like and self.dtype == bool and args[1:] == (IGNORE,):
            args = self, False
        result = super().__array_function__(function, types, args, keywords)
        return result.view(_ArrayMask) if function is np.concatenate else result
