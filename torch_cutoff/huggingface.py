"""Train with Hugging Face's ``Trainer``, and serve with its pipelines."""

import inspect
import types
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_cutoff._decisions.reading import is_dense
from torch_cutoff._huggingface.loss import cutoff_loss
from torch_cutoff._huggingface.padding import without_padding
from torch_cutoff._huggingface.pipeline import SelectivePipeline
from torch_cutoff._input.signatures import input_names
from torch_cutoff._loss.module import CutoffLoss
from torch_cutoff._modules.classifier import SelectiveClassifier
from torch_cutoff._runtime.notices import warn

__all__ = ["SelectivePipeline", "WithLoss", "cutoff_loss"]


class _WithScorersSignature:
    """A method that shows the scorer's arguments: ``Trainer`` drops the columns that it lacks."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __get__(self, model: Any, owner: type | None = None) -> Callable[..., Any]:
        if model is None:
            return self.function

        def forward(*args: Any, **inputs: Any) -> Any:
            return self.function(*args, **inputs)

        own = inspect.signature(self.function).parameters
        keywords = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name in dict.fromkeys([*input_names(model.scorer), "labels", "weight", "groups"])
        )
        forward.__signature__ = inspect.Signature([own["self"], *keywords])  # type: ignore[attr-defined]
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
            accepted = without_padding(accepted, inputs.get("attention_mask"), labels)
        outputs = {"logits": decision.score, "label": decision.label, "accepted": accepted}
        if labels is None:
            return outputs
        return {"loss": self.criterion(decision, labels, weight), **outputs}
