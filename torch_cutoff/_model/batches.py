"""Score a loader's batches as the model will in use."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset

from torch_cutoff._certificate.fingerprint import Model
from torch_cutoff._input.arrays import as_tensor
from torch_cutoff._input.naming import Naming
from torch_cutoff._input.rows import Batch, read_class_dim
from torch_cutoff._input.scorer import accepts, only_device, run_scorer, to_device
from torch_cutoff._model.heads import Heads, read_hidden, stored_head, tapped, uncompiled
from torch_cutoff._model.loaders import Padding, loader_of
from torch_cutoff._rules.decisions import AnyDecision
from torch_cutoff._runtime.internals import passing_hook
from torch_cutoff._runtime.notices import warn, with_progress
from torch_cutoff._runtime.offloading import is_offloaded
from torch_cutoff._training.layer import count_scores, watching
from torch_cutoff._training.stored_band import memory_of, without_memory

DATASET_REMEDY = "To pass a dataset of single rows, wrap it: DataLoader(dataset, batch_size=256)."


def score_inputs(
    model: Model, args: tuple[Any, ...], keywords: dict[str, Any], labels: Any
) -> tuple[Tensor, int | None]:
    """The scorer's scores, and the dimension of their classes or tasks."""
    columns = count_scores(model.cutoff)
    return run_scorer(model.scorer, args, keywords, labels, columns, model.class_dim)


def device_of(model: Model) -> torch.device:
    """Where the scores will be, as far as one can tell before there are any."""
    first = next(model.scorer.parameters(), model.cutoff.lower)
    is_elsewhere = first.is_meta and is_offloaded(model.scorer)
    return (model.cutoff.lower if is_elsewhere else first).device


def remembered_head(model: Model) -> Heads:
    """The layer whose input was remembered, if any was."""
    memory = memory_of(model.cutoff)
    return {} if memory is None else stored_head(model.scorer, memory.source.head)


@contextmanager
def noting_autocast(model: Model) -> Iterator[set[str]]:
    """The dtypes that the scorer runs under in this block, by their names.

    The caller may have turned autocast on. So may accelerate, within a ``forward`` that it wraps.
    """
    device, seen = device_of(model).type, set[str]()

    def note(*_: Any) -> None:
        can_tell = device != "meta" and not torch.compiler.is_compiling()
        if can_tell and torch.is_autocast_enabled(device):
            seen.add(str(torch.get_autocast_dtype(device)).removeprefix("torch."))

    note()
    wrapped = [m for m in cast("Any", model).modules() if "_original_forward" in vars(m)]
    with ExitStack() as hooks:
        for child in itertools.chain.from_iterable(module.children() for module in wrapped):
            hooks.enter_context(passing_hook(child, note))
        yield seen


class ScoredBatch(NamedTuple):
    batch: Batch
    groups: Any  # those that a dict batch brought, if any
    by: Any  # and its subgroups
    head: str | None  # the layer whose input is the batch's features

    def first(self, items: int) -> "ScoredBatch":
        """With only so many of its items, such as images or texts."""
        scores, dim, labels, weight, hidden = self.batch
        if items == len(scores):
            return self

        def cut(values: Any) -> Any:
            return None if values is None else values[:items]

        hidden = None if hidden is None else hidden[: len(hidden) // len(scores) * items]
        batch = Batch(cut(scores), dim, cut(labels), cut(weight), hidden)
        return ScoredBatch(batch, cut(self.groups), cut(self.by), self.head)


def score_batches(
    model: Model,
    batches: Iterable[Any],
    heads: Heads,
    *,
    title: str,
    progress: bool,
    naming: Naming | None = None,
    seeks_groups: bool = False,
    by_key: str | None = None,
) -> Iterator[ScoredBatch]:
    """Score each batch as the model will in use. With ``heads``, it also has its features.

    Items that accelerate repeats to fill its shards are left out. With ``seeks_groups``, dict
    batches are refused if they have lost their dataset's groups.
    """
    device, columns = only_device(model.scorer), count_scores(model.cutoff)
    padding = Padding(batches)
    for index, item in enumerate(with_progress(batches, title, progress)):
        args, keywords, labels, weight = _as_batch(item)
        groups = keywords.pop("groups", None)
        if by_key is not None and by_key not in keywords:
            raise ValueError(
                f"by={by_key!r} names a key of dict batches, but a batch lacks it. Collators drop "
                "text: number the subgroups, or pass by= a name for each item."
            )
        by = None if by_key is None else keywords.pop(by_key)
        is_first_dict = index == 0 and not args
        if seeks_groups and is_first_dict and groups is None:
            _require_no_lost_groups(batches)
        args, keywords = to_device((args, keywords), device)
        unknown = None
        if naming is not None:
            weight = naming.lined_up(weight)
            labels, unknown = naming.read(labels, weight)
        known = labels
        if unknown is not None:  # the model may check the labels that it is given
            known = as_tensor(labels, "labels")
            known = known.masked_fill(unknown.find(known, columns), 0)
        try:
            with tapped(heads) as calls, uncompiled() if heads else nullcontext():
                scores = without_memory(partial(_scores_of, model, args, keywords, known))
        except Exception as error:
            if isinstance(batches, Dataset):  # it may hold whole batches, so it had to be tried
                error.args = (f"{DATASET_REMEDY} As a batch, an item gave: {error}",)
            raise
        dim = read_class_dim(model.class_dim, scores.ndim) if columns > 1 else None
        hidden = read_hidden(calls, heads, scores, dim, may_wait=True) if heads else None
        head = calls[-1][0] if heads else None
        scored = ScoredBatch(Batch(scores, dim, labels, weight, hidden), groups, by, head)
        yield scored.first(padding.count_new(index, len(scores)))


def _scores_of(
    model: Model, args: tuple[Any, ...], keywords: dict[str, Any], labels: Any
) -> Tensor:
    """Through ``model(...)``, since hooks or a subclass may gather shards or prepare the inputs.

    A subclass may return anything, so the scores are taken where they reach the layer.
    """
    output = None
    with watching(model.cutoff) as seen:
        for given in (keywords | {"labels": labels}, keywords):
            if accepts(cast("Any", type(model)).forward, model, *args, **given):
                output = model(*args, **given)
                break
    if len(seen) == 1:
        return seen[0]
    if isinstance(output, AnyDecision):  # compiled code may skip a hook that is new to it
        return output.score
    if not cast("Any", type(model)).forward.__module__.startswith("torch_cutoff."):
        warn(
            f"{type(model).__name__}.forward does not pass these batches' scores to the layer "
            "once, so the scorer is calibrated on the batches as they are. If it changes the "
            "inputs or the logits, move that into the scorer."
        )
    return score_inputs(model, args, keywords, labels)[0]


class LoadedBatch(NamedTuple):
    args: tuple[Any, ...]
    keywords: dict[str, Any]
    labels: Any
    weight: Any = None


def _as_batch(item: Any) -> LoadedBatch:
    batch = _split(item)
    if isinstance(batch.labels, int | float | str) or getattr(batch.labels, "ndim", None) == 0:
        raise ValueError(f"batches must yield batches, got a single row. {DATASET_REMEDY}")
    return batch


def _split(batch: Any) -> LoadedBatch:
    if isinstance(batch, Mapping) and "labels" in batch:
        keywords = dict(batch)
        return LoadedBatch((), keywords, keywords.pop("labels"), keywords.pop("weight", None))
    if isinstance(batch, tuple | list) and len(batch) in (2, 3):
        return LoadedBatch((batch[0],), {}, *batch[1:])
    length = f" of length {len(batch)}" if isinstance(batch, tuple | list) else ""
    raise TypeError(
        "batches must yield (inputs, labels) pairs, (inputs, labels, weight), or dicts with "
        f'"labels", got a {type(batch).__name__}{length}. Pass a DataLoader or a list.'
    )


def _require_no_lost_groups(batches: Any) -> None:
    """For dict batches that came without groups: a collator may have dropped that column."""
    dataset = getattr(loader_of(batches), "dataset", None)
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
        return
    row = dataset[0]  # type: ignore[index]
    if isinstance(row, Mapping) and "groups" in row:
        raise ValueError(
            'The dataset has a "groups" column, but its batches do not, so rows would count as '
            "independent. Collators drop text: number the groups, or pass them as groups=."
        )
