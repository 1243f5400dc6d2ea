"""Waiting: for an operation, for the other ranks, or for them to run out of data."""

from typing import Any

import torch

from atomo.horovod._handles import CPU, Handle, Signature
from atomo.horovod._reduction import dense_stand_in, sparse_handle
from atomo.horovod._runtime import coordinator, submit, wait
from atomo.horovod._unsupported import check_process_set, global_process_set


def poll(handle: Handle) -> bool:
    """Whether `synchronize` would return, or raise, at once."""
    return _check_handle(handle).done.is_set()


def synchronize(handle: Handle) -> Any:
    """Wait for an operation, and return its tensor or, for a group, its list of tensors."""
    result = wait(_check_handle(handle))
    return result[0] if handle.unwrap else result


def _check_handle(handle: object) -> Handle:
    if not isinstance(handle, Handle):
        raise ValueError(f"the handle must come from one of the *_async functions, not {handle!r}")
    return handle


def barrier(process_set: object = global_process_set) -> None:
    """Wait until every rank has called this, or has joined."""
    check_process_set(process_set)
    wait(submit(_barrier()))


def _barrier() -> Handle:
    """A barrier needs no action, since it is matched only once every rank has called it."""
    return Handle(None, {"operation": "barrier"}, lambda *_: None)


def join(device: int = -1) -> int:
    """Add zeros to the others' reductions until every rank has joined. Return the last that did.

    Means still divide by the number of all ranks. The zeros for CUDA tensors are made on GPU
    `device`, or on the current one.
    """
    shared = coordinator().shared
    if device < 0 and torch.cuda.is_initialized():
        device = torch.cuda.current_device()

    def stand_in(signature: Signature) -> Handle:
        if signature["operation"] == "barrier":
            return _barrier()
        if signature["operation"] == "gradients":
            handle: Handle = shared[signature["optimizer"]].stand_in(signature["bucket"])
            return handle
        place = CPU if signature["device"] == "cpu" else torch.device("cuda", max(device, 0))
        make = dense_stand_in if signature["operation"] == "allreduce" else sparse_handle
        return make(signature, place)

    return coordinator().join(stand_in)
