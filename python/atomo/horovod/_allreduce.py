"""allreduce in its forms: in place or not, blocking or not, on one tensor or a group."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from atomo._core.checks import check_tensor
from atomo._dist.collectives import warn_if_feedback
from atomo._loader import native
from atomo.horovod._handles import Handle, check_dense, check_writable, listed, snapshot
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
from atomo.horovod._reduction import dense_reduction, sparse_reduction
from atomo.horovod._runtime import submit, wait


def allreduce(
    tensor: torch.Tensor,
    average: bool | None = None,
    name: str | None = None,
    compression: Compressor | str = Compression.none,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> torch.Tensor:
    """The mean of the tensor over the ranks, or what `op` asks for. It is differentiable."""
    return grouped_allreduce(
        [tensor], average, name, compression, op, prescale_factor, postscale_factor, process_set
    )[0]


def allreduce_(
    tensor: torch.Tensor,
    average: bool | None = None,
    name: str | None = None,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> torch.Tensor:
    """`allreduce` in place."""
    wait(
        allreduce_async_(tensor, average, name, op, prescale_factor, postscale_factor, process_set)
    )
    return tensor


def allreduce_async(
    tensor: torch.Tensor,
    average: bool | None = None,
    name: str | None = None,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start an `allreduce`. `synchronize` returns the result."""
    return allreduce_async_(
        snapshot(tensor), average, name, op, prescale_factor, postscale_factor, process_set
    )


def allreduce_async_(
    tensor: torch.Tensor,
    average: bool | None = None,
    name: str | None = None,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start an `allreduce` in place. Leave the tensor alone until `synchronize` returns it."""
    handle = grouped_allreduce_async_(
        [tensor], average, name, op, prescale_factor, postscale_factor, process_set
    )
    handle.unwrap = True
    return handle


def grouped_allreduce(
    tensors: Iterable[torch.Tensor],
    average: bool | None = None,
    name: str | None = None,
    compression: Compressor | str = Compression.none,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> list[torch.Tensor]:
    """`allreduce` on each tensor, as one operation."""
    compressor, method = check_compression(compression)
    if method is not None:
        warn_if_feedback(method, "use DistributedOptimizer")
    compressed = [compressor.compress(check_dense(tensor)) for tensor in listed(tensors)]
    settings = (check_op(op, average), (prescale_factor, postscale_factor), method)
    results = _Allreduce.apply(name, process_set, settings, *(tensor for tensor, _ in compressed))
    return [compressor.decompress(x, ctx) for x, (_, ctx) in zip(results, compressed, strict=True)]


def grouped_allreduce_(
    tensors: Iterable[torch.Tensor],
    average: bool | None = None,
    name: str | None = None,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> list[torch.Tensor]:
    """`grouped_allreduce` in place."""
    handle = grouped_allreduce_async_(
        tensors, average, name, op, prescale_factor, postscale_factor, process_set
    )
    return list(wait(handle))


def grouped_allreduce_async(
    tensors: Iterable[torch.Tensor],
    average: bool | None = None,
    name: str | None = None,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start a `grouped_allreduce`. `synchronize` returns the list of results."""
    copies = [snapshot(tensor) for tensor in listed(tensors)]
    return grouped_allreduce_async_(
        copies, average, name, op, prescale_factor, postscale_factor, process_set
    )


def grouped_allreduce_async_(
    tensors: Iterable[torch.Tensor],
    average: bool | None = None,
    name: str | None = None,
    op: Op | None = None,
    prescale_factor: float = 1.0,
    postscale_factor: float = 1.0,
    process_set: ProcessSet = global_process_set,
) -> Handle:
    """Start a `grouped_allreduce` in place."""
    targets = [check_writable(tensor) for tensor in listed(tensors)]
    scales = (prescale_factor, postscale_factor)
    return submit(dense_reduction(targets, name, check_op(op, average), scales), process_set)


def sparse_allreduce_async(
    tensor: torch.Tensor, name: str | None, op: Op, process_set: ProcessSet = global_process_set
) -> Callable[[], torch.Tensor]:
    """Start the sum or mean of a sparse COO tensor. Call what this returns to get the result."""
    native.require_supported_device(check_tensor("tensor", tensor).device)
    if not tensor.is_sparse:
        raise ValueError(f"the tensor must be sparse (COO), and has layout {tensor.layout}")
    handle = submit(sparse_reduction(tensor, name, check_op(op)), process_set)
    return lambda: wait(handle)


def gradient_name(name: str | None) -> str | None:
    return None if name is None else f"{name} (gradient)"


class _Allreduce(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, name: str | None, process_set: ProcessSet, settings: Any, *tensors: torch.Tensor
    ) -> Any:
        ctx.operation_name, ctx.process_set, ctx.settings = name, process_set, settings
        copies = [snapshot(tensor) for tensor in tensors]
        return tuple(wait(submit(dense_reduction(copies, name, *settings), process_set)))

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        if (op := ctx.settings[0]) not in (Average, Sum):
            raise RuntimeError(f"allreduce has a gradient for Average and Sum, not for {op.name}")
        name = gradient_name(ctx.operation_name)
        return None, None, None, *_Allreduce.apply(name, ctx.process_set, ctx.settings, *gradients)
