"""What an allreduce or a reducescatter does once the ranks have matched it."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.utils.rnn import pad_sequence

from atomo._loader import native
from atomo.horovod._handles import (
    Handle,
    Signature,
    check_rows,
    common_device,
    describe,
    is_plain,
    write,
)
from atomo.horovod._options import Average, Max, Min, Op, Product, Sum
from atomo.horovod._transport import Transport

_TORCH_OPS = {
    Average: dist.ReduceOp.SUM,
    Sum: dist.ReduceOp.SUM,
    Min: dist.ReduceOp.MIN,
    Max: dist.ReduceOp.MAX,
    Product: dist.ReduceOp.PRODUCT,
}
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_INTEGERS = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)
_COMPLEX = (torch.complex64, torch.complex128)


def dense_reduction(
    tensors: Sequence[torch.Tensor],
    name: str | None,
    op: Op,
    scales: tuple[float, float],
    method: str | None = None,
) -> Handle:
    """A handle that reduces the tensors in place. `scales` has the prescale and postscale."""
    device = common_device(tensors)
    signature = _signature("allreduce", tensors, op, scales, method)
    return Handle(name, signature, functools.partial(_reduce, list(tensors), signature), device)


def scattered_reduction(
    tensors: Sequence[torch.Tensor],
    name: str | None,
    op: Op,
    scales: tuple[float, float],
    method: str | None = None,
) -> Handle:
    """A handle whose result has this rank's rows of each. It overwrites the contiguous tensors."""
    device = common_device([check_rows(tensor, "reducescatter") for tensor in tensors])
    if op not in (Average, Sum):
        raise ValueError(f"reducescatter needs op=hvd.Average or hvd.Sum, not {op.name}")
    signature = _signature("reducescatter", tensors, op, scales, method)

    def action(transport: Transport, _: list[Any]) -> list[torch.Tensor]:
        return [_reduce_scatter(tensor, signature, transport) for tensor in tensors]

    return Handle(name, signature, action, device)


def _signature(
    operation: str,
    tensors: Sequence[torch.Tensor],
    op: Op,
    scales: tuple[float, float],
    method: str | None,
) -> Signature:
    """Check a dense reduction's arguments, and list those that the ranks must agree on."""
    if not all(isinstance(scale, numbers.Real) and math.isfinite(scale) for scale in scales):
        raise ValueError(f"prescale_factor and postscale_factor must be finite, not {scales}")
    if method is not None and op not in (Average, Sum):
        raise ValueError(f"a method needs op=hvd.Average or hvd.Sum, not {op.name}")
    for tensor in tensors:
        if tensor.dtype not in _FLOATS + _INTEGERS + (_COMPLEX if op in (Average, Sum) else ()):
            raise ValueError(
                f"a tensor has dtype {tensor.dtype}; {op.name} takes float and signed integer "
                "tensors and uint8, and Sum and Average take complex ones too"
            )
        if method is not None and tensor.is_floating_point():
            native.Collectives.check(tensor, True)
    return {
        "operation": operation,
        "tensors": [describe(tensor.dtype, tensor.shape) for tensor in tensors],
        "op": op.name,
        "prescale_factor": float(scales[0]),
        "postscale_factor": float(scales[1]),
        "compression": method,
    }


def dense_stand_in(signature: Signature, device: torch.device) -> Handle:
    """A joined rank's part in an allreduce: the op's neutral value, such as zeros for a sum."""

    def action(transport: Transport, all_metadata: list[Any]) -> None:
        tensors = [
            torch.empty(shape, dtype=getattr(torch, dtype), device=device)
            for dtype, shape in signature["tensors"]
        ]
        for tensor in tensors:
            tensor.fill_(_neutral(Op[signature["op"]], tensor.dtype))
        _reduce(tensors, {**signature, "prescale_factor": 1.0}, transport, all_metadata)

    return Handle(None, signature, action, device)


def _neutral(op: Op, dtype: torch.dtype) -> float:
    if op not in (Min, Max):
        return int(op is Product)
    if dtype.is_floating_point:
        return math.inf if op is Min else -math.inf
    return torch.iinfo(dtype).max if op is Min else torch.iinfo(dtype).min


def _reduce(
    tensors: list[torch.Tensor], signature: Signature, transport: Transport, _: list[Any]
) -> list[torch.Tensor]:
    op, method = Op[signature["op"]], signature["compression"]
    fused: dict[object, list[torch.Tensor]] = {}
    for index, tensor in enumerate(tensors):
        # Exact tensors are fused by dtype. A compressed one goes alone, since its shape matters.
        coded = method is not None and tensor.is_floating_point()
        fused.setdefault(index if coded else tensor.dtype, []).append(tensor)

    for key, members in fused.items():
        dtype = _transfer_dtype(members[0].dtype, op)
        direct = len(members) == 1 and is_plain(members[0]) and members[0].dtype == dtype
        if direct:
            values = members[0].detach()
        else:
            values = torch.cat([member.reshape(-1) for member in members]).to(dtype)
        _scale(values, signature["prescale_factor"])
        if isinstance(key, int):
            transport.all_reduce_compressed(values.view(members[0].shape), method, op is Average)
        else:
            reduce = functools.partial(transport.all_reduce, op=_TORCH_OPS[op])
            _reduce_exactly(values, op, transport, reduce)
        _scale(values, signature["postscale_factor"])
        if not direct:
            parts = values.split([member.numel() for member in members])
            for member, part in zip(members, parts, strict=True):
                write(member, part.view(member.shape))
    return tensors


def _reduce_scatter(
    tensor: torch.Tensor, signature: Signature, transport: Transport
) -> torch.Tensor:
    op, method = Op[signature["op"]], signature["compression"]
    values = tensor.to(_transfer_dtype(tensor.dtype, op))
    _scale(values, signature["prescale_factor"])
    shards = _equal_shards(values, transport.size)
    if method is not None and tensor.is_floating_point():
        own = transport.reduce_scatter_compressed(shards, method, op is Average)
    else:
        own = _reduce_exactly(shards, op, transport, transport.reduce_scatter)
    _scale(own, signature["postscale_factor"])
    # Autograd forbids writing to a result that it knows to be a view, and `detach` hides that.
    return own[: len(range(transport.rank, len(tensor), transport.size))].to(tensor.dtype).detach()


def _equal_shards(tensor: torch.Tensor, count: int) -> torch.Tensor:
    """The rows in `count` shards, along a new first dimension. Short ones are padded with zeros."""
    if len(tensor) % count == 0:
        return tensor.view(count, len(tensor) // count, *tensor.shape[1:])
    return pad_sequence(list(tensor.tensor_split(count)), batch_first=True)


def _transfer_dtype(dtype: torch.dtype, op: Op) -> torch.dtype:
    """Gloo and NCCL have no int16, and a mean of bytes should not wrap around on the way."""
    narrow = dtype == torch.int16 or (op is Average and dtype in (torch.uint8, torch.int8))
    return torch.int32 if narrow else dtype


def _reduce_exactly(
    values: torch.Tensor,
    op: Op,
    transport: Transport,
    reduce: Callable[[torch.Tensor], torch.Tensor],
) -> torch.Tensor:
    """Run `reduce`, and divide around it for a mean."""
    if op is not Average:
        return reduce(values)
    if values.dtype in _INTEGERS:
        return reduce(values).div_(transport.size, rounding_mode="trunc")
    return reduce(values.div_(transport.predivisor)).div_(transport.size / transport.predivisor)


def _scale(values: torch.Tensor, factor: float) -> None:
    if factor == 1:
        return
    if values.dtype in _INTEGERS:
        values.copy_(values.double() * factor)
    else:
        values.mul_(factor)


def sparse_reduction(tensor: torch.Tensor, name: str | None, op: Op) -> Handle:
    """A handle whose result is a new sparse tensor."""
    if op not in (Average, Sum):
        raise ValueError(f"a sparse tensor needs op=hvd.Average or hvd.Sum, not {op.name}")
    signature = {
        "operation": "sparse_allreduce",
        "tensors": [describe(tensor.dtype, tensor.shape)],
        "sparse_dim": tensor.sparse_dim(),
        "op": op.name,
    }
    return sparse_handle(signature, tensor.device, tensor.detach().clone(), name)


def sparse_handle(
    signature: Signature,
    device: torch.device,
    own: torch.Tensor | None = None,
    name: str | None = None,
) -> Handle:
    def action(transport: Transport, _: list[Any]) -> torch.Tensor:
        [(dtype, shape)] = signature["tensors"]
        like = torch.empty(shape, dtype=getattr(torch, dtype), device="meta")
        mean = Op[signature["op"]] is Average
        return transport.sum_sparse(own, like, signature["sparse_dim"], device, mean)

    return Handle(name, signature, action, device)
