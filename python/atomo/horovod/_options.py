"""The values of `op=` and `compression=`."""

import enum
import pkgutil
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import torch

from atomo._core.settings import canonical_method
from atomo.horovod._unsupported import refuse


class Op(enum.Enum):
    Average = enum.auto()
    Sum = enum.auto()
    Adasum = enum.auto()
    Min = enum.auto()
    Max = enum.auto()
    Product = enum.auto()

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"atomo.horovod:{self.name}",)


Average, Sum, Adasum, Min, Max, Product = Op


def check_op(op: object, average: bool | None = None) -> Op:
    if op is None:
        return Average if average is None or average else Sum
    if average is not None:
        raise ValueError("op= replaces average=; pass only one of them")
    if op is Adasum:
        refuse("Adasum", "use op=hvd.Average")
    if not isinstance(op, Op):
        raise ValueError(f"op must be hvd.Average, Sum, Min, Max or Product, not {op!r}")
    return op


@runtime_checkable
class Compressor(Protocol):
    def compress(self, tensor: torch.Tensor) -> tuple[torch.Tensor, Any]: ...

    def decompress(self, tensor: torch.Tensor, ctx: Any) -> torch.Tensor: ...


@dataclass(frozen=True)
class _Cast:
    """Sends floating-point tensors in `dtype`, or unchanged if that is None."""

    dtype: torch.dtype | None

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (Compression, "none" if self.dtype is None else "fp16")

    def compress(self, tensor: torch.Tensor) -> tuple[torch.Tensor, Any]:
        if self.dtype is None or not tensor.is_floating_point():
            return tensor, None
        return tensor.to(self.dtype), tensor.dtype

    def decompress(self, tensor: torch.Tensor, ctx: Any) -> torch.Tensor:
        return tensor if ctx is None else tensor.to(ctx)


class Compression:
    """Horovod's two choices. Wherever they are valid, so is a method such as "qsgd:bits=4"."""

    none: Compressor = _Cast(None)
    fp16: Compressor = _Cast(torch.float16)


def check_compression(compression: object) -> tuple[Compressor, str | None]:
    """What to apply around the exchange, and the method to use within it, if any."""
    if isinstance(compression, str):
        return Compression.none, canonical_method(compression)
    if not isinstance(compression, Compressor):
        raise ValueError(
            "compression must be Compression.none, Compression.fp16 or a method such as "
            f"'qsgd:bits=4', not {compression!r}"
        )
    return compression, None
