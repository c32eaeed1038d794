"""Join the rows of all processes: the one file that knows ``torch.distributed``."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime.tracing import widest_float

Item = TypeVar("Item")
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def is_shared(sync: bool) -> bool:
    return sync and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def failing_together(device: torch.device, sync: bool) -> contextlib.AbstractContextManager[None]:
    """With ``sync``, raise on every rank if the block raises on any, so that none waits."""
    return _failing_together(device) if is_shared(sync) else contextlib.nullcontext()


@contextlib.contextmanager
def _failing_together(device: torch.device) -> Iterator[None]:
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failed = torch.tensor(int(failure is not None), device=device)
    dist.all_reduce(failed)
    if not failed:
        return
    messages: list[str | None] = [None] * dist.get_world_size()
    dist.all_gather_object(messages, failure and f"{type(failure).__name__}: {failure}")
    if failure is not None:
        raise failure
    rank, message = next((rank, message) for rank, message in enumerate(messages) if message)
    raise ValueError(f"Rank {rank} failed with {message}")


def collect(own: Item, sync: bool) -> list[Item]:
    """This process's item, or with ``sync`` every rank's. It must pickle."""
    if not is_shared(sync):
        return [own]
    items: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(items, own)
    return items


def total(values: Tensor, sync: bool) -> Tensor:
    """The sum of this process's values, or with ``sync`` of every rank's."""
    if not is_shared(sync):
        return values.sum()
    own = values.sum(dtype=widest_float(values.device)).view(1)
    return _GatherRows.apply(own, [1] * dist.get_world_size()).sum().to(values.dtype)


def gather_rows(rows: Rows, sync: bool) -> Rows:
    """With ``sync``, every rank's rows in rank order. Gradients return to each row's rank."""
    if not is_shared(sync):
        return rows
    scores, labels, weight = rows
    weight_code = -1 if weight is None else _FLOATS.index(weight.dtype)
    header = [
        scores.shape[-1],
        _FLOATS.index(scores.dtype),
        weight_code,
        labels.dtype != torch.bool,
    ]
    sizes, score_codes, weight_codes, are_soft = _all_gather(
        torch.tensor(header, device=scores.device)
    ).T.tolist()
    if not any(sizes):
        return rows

    parts = scores, labels, torch.ones_like(scores) if weight is None else weight
    packed = torch.stack([part.to(widest_float(scores.device)) for part in parts])
    scores, labels, weight = _GatherRows.apply(packed, sizes).unbind()
    # A rank with no rows has no say in the dtype.
    codes = [code for code, size in zip(score_codes, sizes, strict=True) if size]
    dtype = torch.promote_types(_FLOATS[min(codes)], _FLOATS[max(codes)])
    labels = (
        labels.detach().to(torch.promote_types(dtype, torch.float32))
        if any(are_soft)
        else labels > 0
    )
    if max(weight_codes) < 0:
        return Rows(scores.to(dtype), labels)
    return Rows(scores.to(dtype), labels, weight.to(_FLOATS[max(weight_codes)]))


def _all_gather(tensor: Tensor) -> Tensor:
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, tensor)
    return torch.stack(parts)


class _GatherRows(torch.autograd.Function):
    """Concatenate uneven shards along the last dimension."""

    @staticmethod
    def forward(ctx: Any, shard: Tensor, sizes: list[int]) -> Tensor:
        ctx.sizes = sizes
        padded = torch.nn.functional.pad(shard, (0, max(sizes) - shard.shape[-1]))
        parts = _all_gather(padded.contiguous())
        return torch.cat([part[..., :size] for part, size in zip(parts, sizes, strict=True)], -1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        total = grad.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)  # every rank's loss depends on this rank's rows
        return total.split(ctx.sizes, -1)[dist.get_rank()], None
