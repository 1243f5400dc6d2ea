"""The operations that only move tensors: allgather and broadcast."""

import operator
from typing import Any

import torch

from atomo.horovod._allreduce import allreduce, gradient_name
from atomo.horovod._handles import (
    Handle,
    check_dense,
    check_writable,
    describe,
    is_plain,
    snapshot,
    write,
)
from atomo.horovod._runtime import rank, size, submit, wait
from atomo.horovod._transport import Transport
from atomo.horovod._unsupported import check_process_set, global_process_set


def allgather(
    tensor: torch.Tensor, name: str | None = None, process_set: object = global_process_set
) -> torch.Tensor:
    """Every rank's tensor, joined along the first dimension, in which alone they may differ."""
    check_process_set(process_set)
    result: torch.Tensor = _Allgather.apply(torch.atleast_1d(check_dense(tensor)), name)
    return result


def allgather_async(
    tensor: torch.Tensor, name: str | None = None, process_set: object = global_process_set
) -> Handle:
    """Start an `allgather`. `synchronize` returns the result."""
    check_process_set(process_set)
    return start_allgather(tensor, name, [])


def start_allgather(tensor: torch.Tensor, name: str | None, rows: list[int]) -> Handle:
    """Submit an allgather, which fills `rows` with each rank's first dimension when it runs."""
    own = torch.atleast_1d(snapshot(tensor))

    def action(transport: Transport, all_metadata: list[Any]) -> torch.Tensor:
        rows[:] = all_metadata
        return transport.all_gather_rows(own, rows)

    signature = {"operation": "allgather", "rows": [describe(own.dtype, own.shape[1:])]}
    return submit(Handle(name, signature, action, own.device, metadata=len(own)))


def broadcast(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: object = global_process_set,
) -> torch.Tensor:
    """A copy of the root's tensor. The others pass one of the same shape and dtype."""
    check_process_set(process_set)
    result: torch.Tensor = _Broadcast.apply(check_dense(tensor), root_rank, name)
    return result


def broadcast_(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: object = global_process_set,
) -> torch.Tensor:
    """`broadcast` in place."""
    wait(broadcast_async_(tensor, root_rank, name, process_set))
    return tensor


def broadcast_async(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: object = global_process_set,
) -> Handle:
    """Start a `broadcast`. `synchronize` returns the result."""
    return broadcast_async_(snapshot(tensor), root_rank, name, process_set)


def broadcast_async_(
    tensor: torch.Tensor,
    root_rank: int,
    name: str | None = None,
    process_set: object = global_process_set,
) -> Handle:
    """Start a `broadcast` in place. Leave the tensor alone until `synchronize` returns it."""
    check_process_set(process_set)
    check_writable(tensor)
    root = check_root(root_rank)

    def action(transport: Transport, _: list[Any]) -> torch.Tensor:
        direct = is_plain(tensor)
        values = tensor.detach() if direct else snapshot(tensor)
        transport.broadcast(values, root)
        if not direct and transport.rank != root:
            write(tensor, values)
        return tensor

    signature = {
        "operation": "broadcast",
        "tensors": [describe(tensor.dtype, tensor.shape)],
        "root_rank": root,
    }
    return submit(Handle(name, signature, action, tensor.device))


def check_root(root_rank: Any) -> int:
    if not hasattr(root_rank, "__index__") or not 0 <= root_rank < size():
        raise ValueError(f"root_rank must be from 0 to {size() - 1}, not {root_rank!r}")
    return operator.index(root_rank)


# As in Horovod, allgather and broadcast give the gradient of the mean of the ranks' losses.


class _Allgather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: torch.Tensor, name: str | None) -> Any:
        ctx.operation_name, ctx.rows = name, []
        return wait(start_allgather(tensor, name, ctx.rows))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        mean = allreduce(gradients[0], name=gradient_name(ctx.operation_name))
        return mean.split(ctx.rows)[rank()], None


class _Broadcast(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: torch.Tensor, root_rank: int, name: str | None) -> Any:
        ctx.operation_name, ctx.root_rank = name, root_rank
        return wait(broadcast_async(tensor, root_rank, name))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        mean = allreduce(gradients[0], name=gradient_name(ctx.operation_name))
        return mean if rank() == ctx.root_rank else torch.zeros_like(mean), None, None
