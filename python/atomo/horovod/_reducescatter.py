"""reducescatter in its forms: blocking or not, on one tensor or a group."""

from collections.abc import Iterable
from typing import Any

import torch

from atomo._dist.collectives import warn_if_feedback
from atomo.horovod._allreduce import gradient_name
from atomo.horovod._gather_broadcast import grouped_allgather
from atomo.horovod._handles import Handle, check_dense, listed, snapshot
from atomo.horovod._options import (
    Average,
    Compression,
    Compressor,
    Op,
    Sum,
    check_compression,
    check_op,
)
from atomo.horovod._process_set import ProcessSet, global_process_set
from atomo.horovod._reduction import scattered_reduction
from atomo.horovod._runtime import submit, wait


def reducescatter(
    tensor: torch.Tensor,
    name: str | None = None,
    compression: Compressor | str = Compression.none,
    op: Op = Average,
    process_set: ProcessSet = global_process_set,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
) -> torch.Tensor:
    """This rank's rows of the mean or sum over the ranks. It is differentiable.

    If the rows do not divide evenly, the first ranks get one more each.
    """
    return grouped_reducescatter(
        [tensor], name, compression, op, process_set, prescale_factor, postscale_factor
    )[0]


def reducescatter_async(
    tensor: torch.Tensor,
    name: str | None = None,
    op: Op = Average,
    process_set: ProcessSet = global_process_set,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
) -> Handle:
    """Start a `reducescatter`. `synchronize` returns the result."""
    handle = grouped_reducescatter_async(
        [tensor], name, op, process_set, prescale_factor, postscale_factor
    )
    handle.unwrap = True
    return handle


def grouped_reducescatter(
    tensors: Iterable[torch.Tensor],
    name: str | None = None,
    compression: Compressor | str = Compression.none,
    op: Op = Average,
    process_set: ProcessSet = global_process_set,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
) -> list[torch.Tensor]:
    """`reducescatter` on each tensor, as one operation."""
    compressor, method = check_compression(compression)
    if method is not None:
        warn_if_feedback(method, "use DistributedOptimizer")
    compressed = [compressor.compress(check_dense(tensor)) for tensor in listed(tensors)]
    settings = (check_op(op), (prescale_factor, postscale_factor), method)
    results = _Reducescatter.apply(name, process_set, settings, *(x for x, _ in compressed))
    return [compressor.decompress(x, ctx) for x, (_, ctx) in zip(results, compressed, strict=True)]


def grouped_reducescatter_async(
    tensors: Iterable[torch.Tensor],
    name: str | None = None,
    op: Op = Average,
    process_set: ProcessSet = global_process_set,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
) -> Handle:
    """Start a `grouped_reducescatter`. `synchronize` returns the list of results."""
    copies = [snapshot(tensor) for tensor in listed(tensors)]
    scales = (prescale_factor, postscale_factor)
    return submit(scattered_reduction(copies, name, check_op(op), scales), process_set)


class _Reducescatter(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, name: str | None, process_set: ProcessSet, settings: Any, *tensors: torch.Tensor
    ) -> Any:
        ctx.operation_name, ctx.process_set, ctx.settings = name, process_set, settings
        copies = [snapshot(tensor) for tensor in tensors]
        return tuple(wait(submit(scattered_reduction(copies, name, *settings), process_set)))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        # Scripts rely on Horovod's scale, which is that of the sum of the ranks' losses times the
        # number of ranks.
        op, (prescale, postscale), _ = ctx.settings
        gathered = grouped_allgather(gradients, gradient_name(ctx.operation_name), ctx.process_set)
        factor = prescale * postscale * (ctx.process_set.size() if op is Sum else 1)
        return None, None, None, *(gradient * factor for gradient in gathered)
