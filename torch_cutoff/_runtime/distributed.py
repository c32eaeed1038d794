"""Join the rows of all processes: the one file that knows ``torch.distributed``."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_cutoff._input.rows import Rows
from torch_cutoff._runtime.tracing import widest_float

Item = TypeVar("Item")
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def is_running() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


@contextlib.contextmanager
def failing_together(device: torch.device) -> Iterator[None]:
    """Raise on every rank if the block raises on any, so that none is left waiting."""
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


def read_together(read: Callable[[], Rows], device: torch.device, sync: bool) -> Rows:
    """This process's rows, or with ``sync`` those of every rank."""
    if not (sync and is_running()):
        return read()
    with failing_together(device):
        rows = read()
    return _gather_rows(rows)


def collect(read: Callable[[], Item], device: torch.device, sync: bool) -> list[Item]:
    """What this process reads, or with ``sync`` what every rank does. It must pickle."""
    if not (sync and is_running()):
        return [read()]
    with failing_together(device):
        own = read()
    items: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(items, own)
    return items


def _gather_rows(rows: Rows) -> Rows:
    """Every rank's rows, in rank order. Gradients return to the rank that holds each row."""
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
