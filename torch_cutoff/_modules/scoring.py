"""Score a model's calibration batches as it will score them in use."""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor
from torch.utils.data import Dataset

from torch_cutoff._input.arrays import as_tensor
from torch_cutoff._input.heads import Heads, read_hidden
from torch_cutoff._input.labels import Unknown
from torch_cutoff._input.loaders import DATASET_REMEDY, as_batch, require_no_lost_groups
from torch_cutoff._input.rows import Batch, read_class_dim
from torch_cutoff._input.scorer import only_device, to_device
from torch_cutoff._rules.decisions import AnyDecision
from torch_cutoff._runtime.notices import warn, with_progress
from torch_cutoff._runtime.taps import tapped, uncompiled

if TYPE_CHECKING:
    from torch_cutoff._modules.classifier import SelectiveClassifier


class Scored(NamedTuple):
    batch: Batch
    groups: Any  # those that a dict batch brought, if any
    head: str | None  # the layer whose input is the batch's features


def score_batches(
    model: "SelectiveClassifier[Any, Any]",
    batches: Iterable[Any],
    heads: Heads,
    *,
    title: str,
    progress: bool,
    unknown: Unknown | None = None,
    seeks_groups: bool = False,
) -> Iterator[Scored]:
    """Score each batch as the model will in use. With ``heads``, it also has its features.

    With ``seeks_groups``, dict batches are refused if they have lost their dataset's groups.
    """
    device, columns = only_device(model.scorer), model.cutoff._kind().columns
    for index, item in enumerate(with_progress(batches, title, progress)):
        args, keywords, labels, weight = as_batch(item)
        groups = keywords.pop("groups", None)
        is_first_dict = index == 0 and not args
        if seeks_groups and is_first_dict and groups is None:
            require_no_lost_groups(batches)
        args, keywords = to_device((args, keywords), device)
        known = labels
        if unknown is not None:  # the model may check the labels that it is given
            known = as_tensor(labels, "labels")
            known = known.masked_fill(unknown.find(known, columns), 0)
        try:
            with tapped(heads) as calls, uncompiled() if heads else nullcontext():
                scores = _scores_of(model, args, keywords, known)
        except Exception as error:
            if isinstance(batches, Dataset):  # it may hold whole batches, so it had to be tried
                error.args = (f"{DATASET_REMEDY} As a batch, an item gave: {error}",)
            raise
        dim = read_class_dim(model.class_dim, scores.ndim) if columns > 1 else None
        hidden = read_hidden(calls, heads, scores, dim) if heads else None
        head = calls[-1][0] if heads else None
        yield Scored(Batch(scores, dim, labels, weight, hidden), groups, head)


def _scores_of(
    model: "SelectiveClassifier[Any, Any]",
    args: tuple[Any, ...],
    keywords: dict[str, Any],
    labels: Any,
) -> Tensor:
    """Through ``model(...)``, since hooks or a subclass may gather shards or prepare the inputs.

    A subclass may return anything, so the scores are taken where they reach the layer.
    """
    output = None
    with model.cutoff._watching() as seen:
        for given in (keywords | {"labels": labels}, keywords):
            if _accepts(model, *args, **given):
                output = model(*args, **given)
                break
    if len(seen) == 1:
        return seen[0]
    if isinstance(output, AnyDecision):  # compiled code may skip a hook that is new to it
        return output.score
    if not type(model).forward.__module__.startswith("torch_cutoff."):
        warn(
            f"{type(model).__name__}.forward does not pass these batches' scores to the layer "
            "once, so the scorer is calibrated on the batches as they are. If it changes the "
            "inputs or the logits, move that into the scorer."
        )
    return model._score(args, keywords, labels)[0]


def _accepts(model: Any, /, *args: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(type(model).forward).bind(model, *args, **keywords)
    except TypeError:
        return False
    return True
