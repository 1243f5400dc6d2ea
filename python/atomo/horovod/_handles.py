"""One rank's part in an operation, from its call to its result."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from atomo._compat.tensors import sparse_parts
from atomo._core.checks import check_tensor
from atomo._loader import native
from atomo.horovod._latch import Latch
from atomo.horovod._process_set import global_process_set
from atomo.horovod._transport import Transport

Signature = dict[str, Any]
"""What all ranks must agree on, in JSON's types. It holds at least the "operation"."""

Action = Callable[[Transport, list[Any]], Any]
"""Does the operation, given each rank's metadata, or None for a rank that has joined."""

CPU = torch.device("cpu")


class HorovodInternalError(RuntimeError):
    """A peer or a link failed, or the ranks asked for operations that do not match."""


class Handle:
    """An operation that a caller submits and waits for, and that the coordinator's thread runs.

    Unlike the `signature`, the `metadata` may differ between ranks, as a number of rows does.
    """

    def __init__(
        self,
        name: str | None,
        signature: Signature,
        action: Action,
        device: torch.device = CPU,
        metadata: Any = None,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise ValueError(f"name must be a string or None, not {name!r}")
        self.name = name
        self.signature = {**signature, "device": device.type}
        self.metadata = metadata
        self.device = device
        self.unwrap = False
        """Whether the caller wants the result's one item, and not the list."""
        self.process_set = global_process_set
        self.done = Latch()
        self._action = action
        self._result: Any = None
        self._error: str | None = None
        # On a GPU this marks where the inputs are ready and, after `run`, where the result is.
        self._event = None if device == CPU else torch.cuda.current_stream(device).record_event()

    def run(
        self, transport: Transport, all_metadata: list[Any], stream: "torch.cuda.Stream | None"
    ) -> None:
        if stream is None or self._event is None:
            self._result = self._action(transport, all_metadata)
        else:
            with torch.cuda.device(self.device), torch.cuda.stream(stream):
                stream.wait_event(self._event)
                self._result = self._action(transport, all_metadata)
                self._event = stream.record_event()
        self.done.set()

    def failure(self, cause: str) -> str:
        """The message of an error that ends this operation."""
        name = "" if self.name is None else f" {self.name!r}"
        return f"{self.signature['operation']}{name} failed: {cause}"

    def fail(self, cause: str) -> None:
        self._error = self.failure(cause)
        self.done.set()

    def result(self) -> Any:
        """Return a finished operation's result. On a GPU, the current stream waits for it."""
        if self._error is not None:
            raise HorovodInternalError(self._error)
        if self._event is not None:
            stream = torch.cuda.current_stream(self.device)
            stream.wait_event(self._event)
            for item in self._result if isinstance(self._result, list | tuple) else [self._result]:
                if isinstance(item, torch.Tensor) and item.device == self.device:
                    for part in sparse_parts(item) if item.is_sparse else [item]:
                        part.record_stream(stream)
        return self._result


def listed(tensors: object) -> list[Any]:
    if isinstance(tensors, torch.Tensor) or not isinstance(tensors, Iterable):
        raise ValueError(f"tensors must be a list of tensors, not {type(tensors).__name__}")
    return list(tensors)


def common_device(tensors: Sequence[torch.Tensor]) -> torch.device:
    if len(devices := {str(tensor.device) for tensor in tensors}) != 1:
        raise ValueError(f"a group needs tensors, all on one device; it has {sorted(devices)}")
    return tensors[0].device


def check_rows(tensor: torch.Tensor, operation: str) -> torch.Tensor:
    if tensor.dim() == 0:
        raise ValueError(f"{operation} splits a tensor's first dimension, and a scalar has none")
    return tensor


def check_dense(tensor: object) -> torch.Tensor:
    dense = check_tensor("tensor", tensor)
    native.require_supported_device(dense.device)
    if dense.layout != torch.strided or dense.is_quantized:
        raise ValueError(
            "a tensor is sparse or quantized; only plain dense ones are valid, except in "
            "sparse_allreduce_async"
        )
    return dense


def check_writable(tensor: object) -> torch.Tensor:
    dense = check_dense(tensor)
    steps = zip(dense.shape, dense.stride(), strict=True)
    if dense.numel() and any(count > 1 and step == 0 for count, step in steps):
        raise ValueError(
            f"a tensor of shape {list(dense.shape)} and strides {list(dense.stride())} has "
            "entries that share memory, so it cannot be written in place; clone it first"
        )
    return dense


def snapshot(tensor: object) -> torch.Tensor:
    """A contiguous copy for an operation to work on, so that the caller may reuse the input."""
    with torch.inference_mode(False):  # The coordinator's thread writes to it outside that mode.
        return check_dense(tensor).detach().clone(memory_format=torch.contiguous_format)


def is_plain(tensor: torch.Tensor) -> bool:
    """Whether a collective may use the tensor's memory as it lies."""
    lazy = tensor.is_conj() or tensor.is_neg()
    return tensor.is_contiguous() and not lazy and not tensor.is_inference()


def write(target: torch.Tensor, source: torch.Tensor) -> None:
    with torch.inference_mode():  # Only in this mode may every kind of tensor be written.
        target.copy_(source)


def describe(dtype: torch.dtype, shape: Sequence[int]) -> list[Any]:
    return [str(dtype).removeprefix("torch."), list(shape)]
