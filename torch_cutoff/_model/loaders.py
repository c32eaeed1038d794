"""Judge a loader by the indices that it draws: a promise needs each row once, and chosen fairly."""

import contextlib
import copy
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import BatchSampler, IterableDataset, RandomSampler, SubsetRandomSampler

from torch_cutoff._input.arrays import as_names
from torch_cutoff._input.targets import RATES, Target
from torch_cutoff._runtime import distributed
from torch_cutoff._runtime.internals import loader_parts
from torch_cutoff._runtime.notices import warn

FEW = 0.01  # of the rows; so few cannot bias the rest much, however they were left out
ROWS_TO_COMPARE, UNLIKELY = 500, 1e-6

REMEDY = (
    "Build the loader without that sampler. If you mean only some rows, and they are a random "
    "sample, give it Subset(dataset, rows)."
)
REPEATS = (
    "confidence needs each row once, but this loader draws some again, as a sampler does that "
    f"draws with replacement. {REMEDY}"
)
REPEATS_ON_RANKS = (
    "confidence needs each row once, but several processes draw the same one, as when "
    "DistributedSampler pads its shards. Give that sampler drop_last=True, or give each process "
    "Subset(dataset, range(rank, len(dataset), world_size))."
)
ONLY_A_SHARD = (
    "This loader gives each process a shard of the rows, so each certifies another rule from its "
    "own. To certify one rule from all the rows, set model.cutoff.sync = True."
)


class Draws(NamedTuple):
    """The indices that one pass of a loader takes from a dataset of so many rows."""

    indices: np.ndarray
    size: int


@contextlib.contextmanager
def _unnoticed() -> Iterator[None]:
    """The user's own random numbers go on as if nobody had looked at a sampler."""
    with torch.random.fork_rng(devices=[]):
        yield


def loader_of(batches: Any) -> Any:
    while hasattr(batches, "iterable"):  # a progress bar
        batches = batches.iterable
    return batches


@_unnoticed()
def require_fixed_order(batches: Any, keyword: str) -> None:
    """Identifiers that come apart from the batches pair with their rows only in a known order."""
    if _may_reorder(loader_of(batches)):
        column = '"groups"' if keyword == "groups" else "subgroups, and pass their key as by="
        raise ValueError(
            f"{keyword} pairs with the rows by position, but this loader reorders them. Build it "
            f"with shuffle=False and no sampler, or let each batch be a dict with its own {column}."
        )


def _may_reorder(loader: Any) -> bool:
    workers, (dataset, sampler) = getattr(loader, "num_workers", 0), loader_parts(loader)
    if isinstance(dataset, IterableDataset):
        return workers > 1  # their shards interleave
    if sampler is None:
        return False
    if workers > 1 and not getattr(loader, "in_order", True):
        return True
    drawn = _draw(_before_sharding(sampler))
    return drawn is None or not (np.diff(np.concatenate([[-1], *drawn])) > 0).all()


@_unnoticed()
def require_fair_draws(batches: Any, target: Target, device: torch.device, sync: bool) -> None:
    """Refuse a loader that repeats rows or favours some. With ``sync``, every rank must call it."""
    loader = loader_of(batches)
    dataset, sampler = loader_parts(loader)
    with distributed.failing_together(device, sync):
        is_sharded = _count_shards(loader) > 1
        if is_sharded and not distributed.is_shared(sync):
            warn(ONLY_A_SHARD)
        draws = _read_draws(dataset, _before_sharding(sampler))
    # Those of an accelerate loader are already the draws of all the processes together.
    of_ranks = distributed.collect(None if is_sharded else draws, sync)
    with distributed.failing_together(device, sync):
        draws = _joined(of_ranks) or draws
        if draws is not None and _minds_the_classes_shares(target):
            _require_usual_labels(dataset, draws)


def _minds_the_classes_shares(target: Target) -> bool:
    is_of_rates = target.risk is None and set(target.edges) <= set(RATES)
    return target.prevalence is None and not is_of_rates


def _read_draws(dataset: Any, sampler: Any) -> Draws | None:
    """None for batches that no sampler draws, or if its draws cannot be seen."""
    if _is_shard(dataset) and not dataset.drop_last:
        raise ValueError(
            "confidence needs each row once, but accelerate pads the shards of this stream with "
            "repeats. Pass a dataset that has indices, or set dispatch_batches or drop_last."
        )
    if sampler is None or isinstance(dataset, IterableDataset):
        return None
    if (drawn := _draw(sampler)) is None or not hasattr(dataset, "__len__"):
        warn("This loader's draws cannot be checked. The promise needs each row once, unweighted.")
        return None
    if not drawn:
        return None
    indices = np.concatenate(drawn)
    if len(np.unique(indices)) < len(indices):
        raise ValueError(REPEATS)
    if len(indices) < len(dataset) and not _is_uniform(sampler):
        again = np.concatenate(_draw(sampler) or drawn)
        if np.isin(indices, again, invert=True).mean() > FEW:
            raise ValueError(
                "confidence needs a random sample of the rows, but this loader draws other ones "
                f"on every pass, as a weighted sampler does. {REMEDY}"
            )
    return Draws(indices, len(dataset))


def _draw(sampler: Any) -> list[np.ndarray] | None:
    """Each batch's indices. None if they are no whole numbers, or looking would use them up."""
    if isinstance(_of_rows(sampler), Iterator):
        return None
    drawn = [np.atleast_1d(as_names(batch)) for batch in sampler]
    drawn = [batch for batch in drawn if len(batch)]
    return drawn if all(b.ndim == 1 and b.dtype.kind in "iu" for b in drawn) else None


def _is_uniform(sampler: Any) -> bool:
    """Whether it is one of torch's that favour no row, which a few passes could never show."""
    is_torchs = isinstance(_of_rows(sampler), RandomSampler | SubsetRandomSampler)
    return is_torchs and not getattr(_of_rows(sampler), "replacement", False)


def _of_rows(sampler: Any) -> Any:
    return sampler.sampler if type(sampler) is BatchSampler else sampler


def _joined(of_ranks: Sequence[Draws | None]) -> Draws | None:
    """The draws of all the ranks, if they divide one dataset rather than have one each."""
    shards = [draws for draws in of_ranks if draws is not None]
    if len(shards) < 2 or len({draws.size for draws in shards}) > 1:
        return None
    indices = np.concatenate([draws.indices for draws in shards])
    if len(indices) >= shards[0].size + len(shards):  # more than any padding explains
        return None
    if len(np.unique(indices)) < len(indices):
        raise ValueError(REPEATS_ON_RANKS)
    return Draws(indices, shards[0].size)


def _require_usual_labels(dataset: Any, draws: Draws) -> None:
    """A fixed list of some rows may be a held-out split, or a balanced one. Their labels tell."""
    if len(draws.indices) >= (1 - FEW) * draws.size:
        return
    from scipy.stats import chi2_contingency  # slow to import

    rng = np.random.default_rng(0)
    samples = (rng.permutation(rows)[:ROWS_TO_COMPARE] for rows in (draws.indices, draws.size))
    drawn, usual = (Counter(_label_of(dataset, row) for row in rows.tolist()) for rows in samples)
    # Only the labels that it draws count, since it may be there to pass over rows that have none.
    table = [(drawn[label], usual[label]) for label in drawn if usual[label]]
    if table and chi2_contingency(table).pvalue < UNLIKELY:
        raise ValueError(
            "confidence needs a random sample of the rows, but this loader draws some classes more "
            f"often than its dataset holds them. {REMEDY} Or state the true shares as prevalence=."
        )


def _label_of(dataset: Any, index: int) -> Any:
    """None unless that row can be read, and has just one in the usual place."""
    try:
        row = dataset[index]
        label = row.get("labels", row.get("label")) if isinstance(row, Mapping) else row[1]
        return as_names(label).item()
    except Exception:
        return None


def _is_shard(part: Any) -> bool:
    """Whether this sampler or dataset is accelerate's, and gives one process a part of the rows."""
    return type(part).__name__ in ("BatchSamplerShard", "IterableDatasetShard")


def _is_dispatcher(loader: Any) -> bool:
    """Whether it is accelerate's, and reads on the first process to hand out slices."""
    return type(loader).__name__ == "DataLoaderDispatcher"


def _count_shards(loader: Any) -> int:
    if _is_dispatcher(loader):
        return loader.state.num_processes
    return next((part.num_processes for part in loader_parts(loader) if _is_shard(part)), 1)


def _before_sharding(sampler: Any) -> Any:
    return sampler.batch_sampler if _is_shard(sampler) else sampler


class Padding:
    """The items that accelerate repeats, so that every process gets as many batches, all full.

    They come last. They must still be scored, since sharded weights need every process to run.
    """

    def __init__(self, batches: Any) -> None:
        self.loader = loader_of(batches)
        self.sizes: list[int] | None = None  # of this process's batches, without their padding
        _, sampler = loader_parts(self.loader)
        if _is_shard(sampler) and sampler.even_batches:
            unpadded = copy.copy(sampler)
            unpadded.even_batches = False
            with _unnoticed():
                self.sizes = list(map(len, unpadded))

    def count_new(self, batch: int, items: int) -> int:
        """How many items are no repeats, of the batch that the loader has just given."""
        if _is_dispatcher(self.loader) and self.loader.end_of_dataloader:
            of_earlier_ranks = self.loader.state.process_index * items
            return min(max(self.loader.remainder - of_earlier_ranks, 0), items)
        if self.sizes is None or batch < len(self.sizes) - 1:
            return items
        return min(self.sizes[batch], items) if batch < len(self.sizes) else 0
