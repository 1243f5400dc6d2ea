"""What an allreduce does once the ranks have matched it."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist

from atomo._loader import native
from atomo.horovod._handles import Handle, Signature, describe, is_plain, write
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
    if len(devices := {str(tensor.device) for tensor in tensors}) != 1:
        raise ValueError(f"a group needs tensors, all on one device; it has {sorted(devices)}")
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
    signature = {
        "operation": "allreduce",
        "tensors": [describe(tensor.dtype, tensor.shape) for tensor in tensors],
        "op": op.name,
        "prescale_factor": float(scales[0]),
        "postscale_factor": float(scales[1]),
        "compression": method,
    }
    action = functools.partial(_reduce, list(tensors), signature)
    return Handle(name, signature, action, tensors[0].device)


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
            _reduce_exactly(values, op, transport)
        _scale(values, signature["postscale_factor"])
        if not direct:
            parts = values.split([member.numel() for member in members])
            for member, part in zip(members, parts, strict=True):
                write(member, part.view(member.shape))
    return tensors


def _transfer_dtype(dtype: torch.dtype, op: Op) -> torch.dtype:
    """Gloo and NCCL have no int16, and a mean of bytes should not wrap around on the way."""
    narrow = dtype == torch.int16 or (op is Average and dtype in (torch.uint8, torch.int8))
    return torch.int32 if narrow else dtype


def _reduce_exactly(values: torch.Tensor, op: Op, transport: Transport) -> None:
    if op is Average and values.dtype not in _INTEGERS:
        transport.all_reduce(values.div_(transport.predivisor), _TORCH_OPS[op])
        values.div_(transport.size / transport.predivisor)
        return
    transport.all_reduce(values, _TORCH_OPS[op])
    if op is Average:
        values.div_(transport.size, rounding_mode="trunc")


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
