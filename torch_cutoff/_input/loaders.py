"""Read the batches of a data loader, and refuse one that would void a guarantee."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import IterableDataset

DATASET_REMEDY = "To pass a dataset of single rows, wrap it: DataLoader(dataset, batch_size=256)."


class LoadedBatch(NamedTuple):
    args: tuple[Any, ...]
    keywords: dict[str, Any]
    labels: Any
    weight: Any = None


def as_batch(item: Any) -> LoadedBatch:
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


def require_fixed_order(batches: Any) -> None:
    """Identifiers that come apart from the batches pair with their rows only in a known order."""
    if _may_reorder(_loader_of(batches)):
        raise ValueError(
            "groups pairs with the rows by position, but this loader reorders them. Build it with "
            'shuffle=False and no sampler, or let each batch be a dict with its own "groups".'
        )


def require_no_repeats(batches: Any) -> None:
    sampler = _index_sampler(_loader_of(batches))
    while hasattr(sampler, "sampler"):  # a sampler of batches holds one of rows
        sampler = sampler.sampler
    if getattr(sampler, "replacement", False):
        raise ValueError(
            "confidence needs each row once, but this loader's sampler draws with replacement. "
            "Build the loader without that sampler."
        )


def require_no_lost_groups(batches: Any) -> None:
    """For dict batches that came without groups: a collator may have dropped that column."""
    dataset = getattr(_loader_of(batches), "dataset", None)
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__getitem__"):
        return
    row = dataset[0]  # type: ignore[index]
    if isinstance(row, Mapping) and "groups" in row:
        raise ValueError(
            'The dataset has a "groups" column, but its batches do not, so rows would count as '
            "independent. Collators drop text: number the groups, or pass them as groups=."
        )


def _loader_of(batches: Any) -> Any:
    while hasattr(batches, "iterable"):  # a progress bar
        batches = batches.iterable
    return batches


def _index_sampler(loader: Any) -> Any:
    """What yields a loader's indices, or an iterator's over one. None for anything else."""
    for name in ("batch_sampler", "sampler", "_index_sampler"):
        if (sampler := getattr(loader, name, None)) is not None:
            return sampler
    return None


def _may_reorder(loader: Any) -> bool:
    workers = getattr(loader, "num_workers", 0)
    if isinstance(getattr(loader, "dataset", getattr(loader, "_dataset", None)), IterableDataset):
        return workers > 1  # their shards interleave
    sampler = _index_sampler(loader)
    if sampler is None:
        return False
    if isinstance(sampler, Iterator) or (workers > 1 and not getattr(loader, "in_order", True)):
        return True
    indices = [index for drawn in sampler for index in np.ravel(drawn)]
    return indices != sorted(set(indices))
