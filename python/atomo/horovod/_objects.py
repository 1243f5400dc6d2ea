"""Sending what is not one tensor: Python objects, a model's state and an optimizer's."""

import importlib
import importlib.util
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from atomo._compat.tensors import map_leaves
from atomo.horovod._gather_broadcast import (
    broadcast_,
    broadcast_async_,
    check_root,
    start_allgather,
)
from atomo.horovod._handles import Handle
from atomo.horovod._process_set import ProcessSet, global_process_set
from atomo.horovod._runtime import rank, submit, wait
from atomo.horovod._transport import Transport


def broadcast_object(
    obj: Any,
    root_rank: int = 0,
    name: str | None = None,
    process_set: ProcessSet = global_process_set,
) -> Any:
    """The root's object, pickled. What the others pass is ignored."""
    root = check_root(root_rank, process_set)
    own = _pickled(obj) if rank() == root else bytearray()

    def action(transport: Transport, lengths: list[Any]) -> bytearray:
        data = own or bytearray(max(lengths))
        transport.broadcast(torch.frombuffer(data, dtype=torch.uint8), root)
        return data

    signature = {"operation": "broadcast_object", "root_rank": root}
    data = wait(submit(Handle(name, signature, action, metadata=len(own)), process_set))
    return obj if rank() == root else pickle.loads(data)


def allgather_object(obj: Any, name: str | None = None) -> list[Any]:
    """Every rank's object, pickled, in rank order."""
    lengths: list[list[int]] = []
    own = torch.frombuffer(_pickled(obj), dtype=torch.uint8)
    objects = []
    [gathered] = wait(start_allgather([own], name, lengths, global_process_set))
    for part in gathered.split(lengths[0]):
        data = bytearray(len(part))
        torch.frombuffer(data, dtype=torch.uint8).copy_(part)
        objects.append(pickle.loads(data))
    return objects


def _pickled(obj: Any) -> bytearray:
    # Horovod uses cloudpickle, which also takes lambdas and local classes. pickle reads its output.
    module = "cloudpickle" if importlib.util.find_spec("cloudpickle") else "pickle"
    return bytearray(importlib.import_module(module).dumps(obj))


def broadcast_parameters(params: Mapping[str, Any] | Iterable[Any], root_rank: int) -> None:
    """Overwrite a state_dict(), named_parameters() or parameters() with the root's."""
    if isinstance(params, torch.Tensor) or not isinstance(params, Iterable):
        raise ValueError(
            "params must be a model's state_dict(), named_parameters() or parameters(), "
            f"not {type(params).__name__}"
        )
    items = params.items() if isinstance(params, Mapping) else params
    pairs = [item if isinstance(item, tuple) else (None, item) for item in items]
    for name, tensor in pairs:
        if not isinstance(tensor, torch.Tensor):
            raise ValueError(
                f"parameter {name!r} is of type {type(tensor).__name__}, not a tensor; "
                "send it with broadcast_object"
            )
    handles = [broadcast_async_(t, root_rank, name and str(name)) for name, t in pairs]
    for handle in handles:
        wait(handle)


@dataclass
class _Placeholder:
    """Stands for a tensor that is broadcast apart, so that it lands on the receiver's own GPU."""

    shape: torch.Size
    dtype: torch.dtype
    device: str


def broadcast_optimizer_state(
    optimizer: torch.optim.Optimizer, root_rank: int, model: object = None
) -> None:
    """Give the optimizer the root's state and settings, whether or not either has taken a step.

    `model` is accepted for Horovod's sake, and not needed.
    """
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise ValueError(f"optimizer must be a torch optimizer, not {type(optimizer).__name__}")
    tensors: list[torch.Tensor] = []

    def set_aside(tensor: torch.Tensor) -> object:
        if tensor.layout != torch.strided:
            return tensor.cpu()  # load_state_dict moves a tensor to its parameter's device.
        tensors.append(tensor)
        return _Placeholder(tensor.shape, tensor.dtype, tensor.device.type)

    def fill(placeholder: _Placeholder) -> torch.Tensor:
        tensor = torch.empty(placeholder.shape, dtype=placeholder.dtype, device=placeholder.device)
        return broadcast_(tensor, root_rank, "optimizer state")

    if rank() == check_root(root_rank):
        outline = map_leaves(torch.Tensor, set_aside, optimizer.state_dict())
        broadcast_object(outline, root_rank, "optimizer state")
        for tensor in tensors:
            broadcast_(tensor, root_rank, "optimizer state")
    else:
        outline = broadcast_object(None, root_rank, "optimizer state")
        optimizer.load_state_dict(map_leaves(_Placeholder, fill, outline))
        for parameter, state in optimizer.state.items():
            _lay_out_like(parameter, state)


def _lay_out_like(parameter: torch.Tensor, state: dict[str, Any]) -> None:
    """Give the state its parameter's strides, which fused optimizers assume that it has."""
    for key, value in state.items():
        dense = isinstance(value, torch.Tensor) and value.layout == torch.strided
        if dense and value.shape == parameter.shape and not parameter.is_contiguous():
            state[key] = torch.empty_like(parameter, dtype=value.dtype).copy_(value)
