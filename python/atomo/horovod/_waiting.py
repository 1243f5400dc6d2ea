"""Waiting: for an operation, for the other ranks, or for them to run out of data."""

import functools
from typing import Any

import torch

from atomo.horovod._coordinator import Coordinator
from atomo.horovod._handles import CPU, Handle, HorovodInternalError, Signature
from atomo.horovod._process_set import ProcessSet, global_process_set
from atomo.horovod._reduction import dense_stand_in, sparse_handle
from atomo.horovod._runtime import coordinators, submit, wait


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


def barrier(process_set: ProcessSet = global_process_set) -> None:
    """Wait until every rank of the set has called this, or has joined."""
    wait(submit(_barrier(), process_set))


def _barrier() -> Handle:
    """A barrier needs no action, since it is matched only once every rank has called it."""
    return Handle(None, {"operation": "barrier"}, lambda *_: None)


def join(device: int = -1) -> int:
    """Add zeros to the others' reductions until every rank has joined. Return the last that did.

    That holds in every process set of this rank's. Means still divide by the number of all ranks
    in the set. The zeros for CUDA tensors are made on GPU `device`, or on the current one.
    """
    everyone, *subsets = coordinators()
    if device < 0 and torch.cuda.is_initialized():
        device = torch.cuda.current_device()

    def start(coordinator: Coordinator) -> Handle:
        return coordinator.start_join(functools.partial(_stand_in, coordinator.shared, device))

    joins: dict[Coordinator, Handle] = {}
    try:
        for subset in subsets:
            joins[subset] = start(subset)
        last = int(everyone.wait(start(everyone)))
        for subset, handle in joins.items():
            subset.wait(handle)
    except HorovodInternalError:
        # A set that still took this rank for joined would add zeros in place of its next tensors.
        for subset, handle in joins.items():
            if not handle.done.is_set():
                subset.abandon("hvd.join() has failed; remove the process set, and add it again")
        raise
    return last


def _stand_in(shared: dict[int, Any], device: int, signature: Signature) -> Handle:
    if signature["operation"] == "barrier":
        return _barrier()
    if signature["operation"] == "gradients":
        handle: Handle = shared[signature["optimizer"]].stand_in(signature["bucket"])
        return handle
    place = CPU if signature["device"] == "cpu" else torch.device("cuda", max(device, 0))
    make = dense_stand_in if signature["operation"] == "allreduce" else sparse_handle
    return make(signature, place)
