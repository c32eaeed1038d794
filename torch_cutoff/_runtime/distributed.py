"""Talk to other processes: the one file that knows ``torch.distributed``."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_cutoff._runtime.tracing import widest_float

Item = TypeVar("Item")


def is_shared(sync: bool) -> bool:
    return sync and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_first_rank() -> bool:
    return not is_shared(True) or dist.get_rank() == 0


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


def collect(local: Item, sync: bool) -> list[Item]:
    """This process's item, or with ``sync`` every rank's. It must pickle."""
    if not is_shared(sync):
        return [local]
    items: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(items, local)
    return items


def total(values: Tensor, sync: bool) -> Tensor:
    """The sum of this process's values, or with ``sync`` of every rank's."""
    if not is_shared(sync):
        return values.sum()
    local = values.sum(dtype=widest_float(values.device)).view(1)
    return join_shards(local, [1] * dist.get_world_size()).sum().to(values.dtype)


def over_ranks(values: Tensor, sync: bool) -> Tensor:
    """This process's values, or with ``sync`` each one's sum over the ranks. It has no gradient."""
    return stack_ranks(values.detach()).sum(0) if is_shared(sync) else values.detach()


def join_shards(shard: Tensor, sizes: list[int]) -> Tensor:
    """Every rank's shard, of these sizes along the last dimension. Gradients return to each."""
    return _JoinShards.apply(shard, sizes)


def stack_ranks(tensor: Tensor) -> Tensor:
    """Every rank's tensor of this shape, along a new first dimension."""
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, tensor)
    return torch.stack(parts)


class _JoinShards(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shard: Tensor, sizes: list[int]) -> Tensor:
        ctx.sizes = sizes
        padded = torch.nn.functional.pad(shard, (0, max(sizes) - shard.shape[-1]))
        parts = stack_ranks(padded.contiguous())
        return torch.cat([part[..., :size] for part, size in zip(parts, sizes, strict=True)], -1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        total = grad.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)  # every rank's loss depends on this rank's rows
        return total.split(ctx.sizes, -1)[dist.get_rank()], None
