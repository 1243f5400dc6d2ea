"""The operations that only move tensors: allgather and broadcast."""

import operator
from collections.abc import Iterable
from typing import Any

import torch

from atomo.horovod._allreduce import allreduce, gradient_name, grouped_allreduce
from atomo.horovod._handles import (
    Handle,
    check_dense,
    check_writable,
    common_device,
    describe,
    is_plain,
    listed,
    snapshot,
    write,
)
from atomo.horovod._process_set import ProcessSet, global_process_set
from atomo.horovod._runtime import coordinator, rank, submit, wait
from atomo.horovod._transport import Transport


def allgather(
    tensor: torch.Tensor, name: str | None = None, process_set: ProcessSet = global_process_set
) -> torch.Tensor:
    """Every rank's tensor, joined along the first dimension, in which alone they may differ."""
    return grouped_allgather([tensor], name, process_set)[0]


def allgather_async(
    tensor: torch.Tensor, name: str | None = None, process_set: ProcessSet = global_process_set
) -> Handle:
    """Start an `allgather`. `synchronize` returns the result."""
    handle = grouped_allgather_async([tensor], name, process_set)
    handle.unwrap = True
    return handle


def grouped_allgather(
    tensors: Iterable[torch.Tensor],
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> list[torch.Tensor]:
    """`allgather` on each tensor, as one operation."""
    own = [torch.atleast_1d(check_dense(tensor)) for tensor in listed(tensors)]
    return list(_Allgather.apply(name, process_set, *own))


def grouped_allgather_async(
    tensors: Iterable[torch.Tensor],
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start a `grouped_allgather`. `synchronize` returns the list of results."""
    return start_allgather(listed(tensors), name, [], process_set)


def start_allgather(
    tensors: Iterable[torch.Tensor],
    name: str | None,
    rows: list[list[int]],
    process_set: ProcessSet,
) -> Handle:
    """Submit an allgather. When it runs, rows[i][r] becomes the length of rank r's tensor i."""
    copies = [torch.atleast_1d(snapshot(tensor)) for tensor in tensors]

    def action(transport: Transport, all_metadata: list[Any]) -> list[torch.Tensor]:
        rows[:] = map(list, zip(*all_metadata, strict=True))
        return [
            transport.all_gather_rows(own, counts) for own, counts in zip(copies, rows, strict=True)
        ]

    signature = {"operation": "allgather", "rows": [describe(x.dtype, x.shape[1:]) for x in copies]}
    lengths = [len(own) for own in copies]
    return submit(Handle(name, signature, action, common_device(copies), lengths), process_set)


def broadcast(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> torch.Tensor:
    """A copy of the root's tensor. The others pass one of the same shape and dtype."""
    result: torch.Tensor = _Broadcast.apply(check_dense(tensor), root_rank, name, process_set)
    return result


def broadcast_(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> torch.Tensor:
    """`broadcast` in place."""
    wait(broadcast_async_(tensor, root_rank, name, process_set))
    return tensor


def broadcast_async(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start a `broadcast`. `synchronize` returns the result."""
    return broadcast_async_(snapshot(tensor), root_rank, name, process_set)


def broadcast_async_(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start a `broadcast` in place. Leave the tensor alone until `synchronize` returns it."""
    check_writable(tensor)
    root = check_root(root_rank, process_set)

    def action(transport: Transport, _: list[Any]) -> torch.Tensor:
        direct = is_plain(tensor)
        values = tensor.detach() if direct else snapshot(tensor)
        transport.broadcast(values, root)
        if not direct and transport.ranks[transport.rank] != root:
            write(tensor, values)
        return tensor

    signature = {
        "operation": "broadcast",
        "tensors": [describe(tensor.dtype, tensor.shape)],
        "root_rank": root,
    }
    return submit(Handle(name, signature, action, tensor.device), process_set)


def check_root(root_rank: Any, process_set: ProcessSet = global_process_set) -> int:
    """The root is named by its rank in the job, within a process set too."""
    ranks = coordinator(process_set).ranks
    if not hasattr(root_rank, "__index__") or root_rank not in ranks:
        valid = f"from 0 to {ranks[-1]}" if ranks[-1] == len(ranks) - 1 else f"one of {ranks}"
        raise ValueError(f"root_rank must be {valid}, not {root_rank!r}")
    return operator.index(root_rank)


# As in Horovod, allgather and broadcast give the gradient of the mean of the ranks' losses.


class _Allgather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str | None, process_set: ProcessSet, *tensors: torch.Tensor) -> Any:
        ctx.operation_name, ctx.process_set, ctx.rows = name, process_set, []
        return tuple(wait(start_allgather(tensors, name, ctx.rows, process_set)))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        # Ranks may differ in which inputs need a gradient, but not in the dtypes.
        chosen = [i for i, x in enumerate(gradients) if x.is_floating_point() or x.is_complex()]
        name, place = gradient_name(ctx.operation_name), ctx.process_set.rank()
        means = grouped_allreduce(
            [gradients[i] for i in chosen], name=name, process_set=ctx.process_set
        )
        own = {i: mean.split(ctx.rows[i])[place] for i, mean in zip(chosen, means, strict=True)}
        return None, None, *map(own.get, range(len(gradients)))


class _Broadcast(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, tensor: torch.Tensor, root_rank: int, name: str | None, process_set: ProcessSet
    ) -> Any:
        ctx.operation_name, ctx.process_set, ctx.root_rank = name, process_set, root_rank
        return wait(broadcast_async(tensor, root_rank, name, process_set))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        name = gradient_name(ctx.operation_name)
        mean = allreduce(gradients[0], name=name, process_set=ctx.process_set)
        return mean if rank() == ctx.root_rank else torch.zeros_like(mean), None, None, None
