"""Score rows with whatever a fit returned: a module, an estimator or any other function."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from torch_cutoff._input.arrays import as_floats
from torch_cutoff._input.scorer import (
    as_scores,
    bind_inputs,
    evaluating,
    input_names,
    only_device,
    takes_several_inputs,
    to_device,
)
from torch_cutoff._refit.adapters import EstimatorScorer
from torch_cutoff._refit.containers import Collate, batches_of, count_rows, is_dataset
from torch_cutoff._rules.decisions import AnyDecision
from torch_cutoff._runtime.notices import warn, with_progress

Scorer = Callable[[Any], Any]

LABEL_KEYS = ("labels", "label")


class Scoring:
    """A module first gets the rows as they are, since it may convert them itself.

    If it cannot take those, it gets tensors from then on.
    """

    def __init__(self, classes: int, batch_size: int, collate: Collate | None, shown: bool) -> None:
        self.classes, self.batch_size = classes, batch_size
        self.collate, self.shown = collate, shown
        self.needs_tensors = False

    def of(self, scorer: Scorer, inputs: Any) -> Tensor:
        """Scores, or many classes' logits."""
        with evaluating(scorer):
            scores = torch.cat(self._in_parts(scorer, inputs))
        if len(scores) != count_rows(inputs):
            raise ValueError(
                f"The scorer must return one score for each row, got {len(scores)} for "
                f"{count_rows(inputs)} rows."
            )
        return scores

    def _in_parts(self, scorer: Scorer, inputs: Any) -> list[Tensor]:
        if not isinstance(scorer, nn.Module) or isinstance(inputs, Tensor):
            return self._score(scorer, self._batches(scorer, inputs))
        if self.needs_tensors:
            batches = (_for_module(batch, scorer) for batch in self._collated(scorer, inputs))
            return self._score(scorer, batches)
        try:
            return self._score(scorer, self._batches(scorer, inputs))
        except Exception:
            self.needs_tensors = True
            return self._in_parts(scorer, inputs)  # if that fails too, both errors are shown

    def _batches(self, scorer: Scorer, inputs: Any) -> Iterable[Any]:
        is_for_batches = isinstance(inputs, Dataset) or not isinstance(scorer, EstimatorScorer)
        if self.collate is not None or (is_dataset(inputs) and is_for_batches):
            return self._collated(scorer, inputs)
        if isinstance(scorer, nn.Module) and isinstance(inputs, Tensor):
            return inputs.split(self.batch_size)
        return [inputs]

    def _collated(self, scorer: Scorer, inputs: Any) -> Iterable[Any]:
        batches = batches_of(inputs, self.batch_size, self.collate)
        return (_without_label(batch, scorer) for batch in batches)

    def _score(self, scorer: Scorer, batches: Iterable[Any]) -> list[Tensor]:
        device = only_device(scorer) if isinstance(scorer, nn.Module) else None
        parts = []
        for batch in with_progress(batches, "scoring", self.shown):
            args: tuple[Any, ...] = (_moved(batch, device),)
            keywords: dict[str, Any] = {}
            if isinstance(scorer, nn.Module):
                args, keywords = bind_inputs(scorer, args, keywords)
            output = scorer(*args, **keywords)
            output = output.score if isinstance(output, AnyDecision) else output
            logits = torch.atleast_1d(as_floats(getattr(output, "logits", output), "scores"))
            scores, _ = as_scores(logits, self.classes if self.classes > 2 else 1)
            parts.append(scores.to("cpu", copy=True))
        return parts


def _moved(batch: Any, device: torch.device | None) -> Any:
    """A batch of graphs moves itself, as a packed sequence does."""
    moves_itself = device is not None and hasattr(type(batch), "to")
    return batch.to(device) if moves_itself else to_device(batch, device)


def _without_label(batch: Any, scorer: Scorer) -> Any:
    """Of tuples, the first item. The rest is taken for the label."""
    if not isinstance(batch, list | tuple) or hasattr(batch, "to"):
        return batch
    if isinstance(batch[0], str):  # the texts themselves
        return batch
    if len(batch) > 2 and isinstance(scorer, nn.Module) and takes_several_inputs(scorer):
        warn(
            "Only the first item of the dataset's tuples is scored, but the scorer takes more "
            "inputs. Make that item a dict of them, by the scorer's names."
        )
    return batch[0]


def _for_module(batch: Any, module: nn.Module) -> Any:
    """With floats in the module's dtype. Of a dict, the keys that it names, or the only input."""
    if isinstance(batch, Tensor) and batch.is_floating_point():
        dtypes = (weight.dtype for weight in module.parameters() if weight.is_floating_point())
        return batch.to(next(dtypes, batch.dtype))
    if not isinstance(batch, Mapping):
        return batch
    inputs = {key: _for_module(batch[key], module) for key in batch if key not in LABEL_KEYS}
    named = {key: inputs[key] for key in input_names(module) if key in inputs}
    if not named and len(inputs) == 1:
        return next(iter(inputs.values()))
    return named or inputs
