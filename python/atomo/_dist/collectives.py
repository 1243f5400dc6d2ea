"""Compressed collectives on single tensors."""

import itertools
import threading
import warnings
import weakref
from datetime import timedelta
from typing import Literal, overload

import torch
import torch.distributed as dist

from atomo._core.checks import check_tensor
from atomo._core.hosts import host_report
from atomo._core.seeds import derive_seed
from atomo._core.settings import canonical_method
from atomo._dist.groups import (
    backend_for,
    check_group,
    connecting,
    is_live,
    rendezvous_in,
    resolve_group,
)
from atomo._loader import native

# A group's reducers, with their threads and sockets, go when the group does.
_reducers = weakref.WeakKeyDictionary[dist.ProcessGroup, dict[torch.device, native.Collectives]]()
_seeds_drawn = itertools.count()


class Work:
    """An all-reduce in flight. Leave its tensors alone until it has completed."""

    def __init__(self, work: dist.Work, reducer: object) -> None:
        self._work = work
        self._future: torch.futures.Future[list[torch.Tensor]] = work.get_future()
        # A reducer's destructor waits for its work, which destroying the group must not do.
        self._reducer = reducer

    def wait(self, timeout: timedelta | None = None) -> bool:
        """Return True once the tensors hold the result, or raise the operation's error."""
        if timeout and not self._future.done():
            running = threading.Lock()  # Ctrl-C could leave an Event locked, and the worker stuck.
            running.acquire()
            self._future.add_done_callback(lambda _: running.release())
            if not running.acquire(timeout=max(timeout.total_seconds(), 0)):
                raise RuntimeError(f"atomo.all_reduce is still in flight after {timeout}")
        self._work.wait()
        return True

    def is_completed(self) -> bool:
        """Whether the operation has ended, well or not."""
        if done := self._future.done():
            self._work.is_completed()  # On a GPU, this makes the current stream wait.
        return done

    def get_future(self) -> torch.futures.Future[list[torch.Tensor]]:
        """A future of a list that holds the tensors."""
        return self._future


@overload
def all_reduce(
    tensor: torch.Tensor,
    method: str,
    op: object = ...,
    group: dist.ProcessGroup | None = ...,
    async_op: Literal[False] = ...,
    *,
    key: str | None = ...,
) -> None: ...
@overload
def all_reduce(
    tensor: torch.Tensor,
    method: str,
    op: object = ...,
    group: dist.ProcessGroup | None = ...,
    *,
    async_op: Literal[True],
    key: str | None = ...,
) -> Work: ...
@overload
def all_reduce(
    tensor: torch.Tensor,
    method: str,
    op: object = ...,
    group: dist.ProcessGroup | None = ...,
    async_op: bool = ...,
    *,
    key: str | None = ...,
) -> Work | None: ...
def all_reduce(
    tensor: torch.Tensor,
    method: str,
    op: object = dist.ReduceOp.SUM,
    group: dist.ProcessGroup | None = None,
    async_op: bool = False,
    *,
    key: str | None = None,
) -> Work | None:
    """Replace the tensor with an estimate of its sum or mean over the ranks, the same on each.

    Error feedback needs a `key`, which names the tensor from step to step.
    """
    native.Collectives.check(check_tensor("tensor", tensor), True)
    method = canonical_method(method)
    if key is not None and not (isinstance(key, str) and key):
        raise ValueError(f"key must be None or a string that is not empty, not {key!r}")
    if key is None:
        warn_if_feedback(method, "give each tensor its own key=, or use atomo.register")
    mean = is_mean(op)
    reducer = _reducer_for(_live_group(group), tensor.device)
    if not tensor.is_inference():  # Autograd must notice the write if it has saved the tensor.
        torch.autograd.graph.increment_version(tensor)
    work = Work(reducer.all_reduce(tensor, method, mean, key or ""), reducer)
    if async_op:
        return work
    work.wait()
    return None


def all_gather(
    tensor: torch.Tensor, method: str, group: dist.ProcessGroup | None = None
) -> list[torch.Tensor]:
    """Estimates of every rank's tensor, this rank's own included. All ranks get the same bits."""
    native.Collectives.check(check_tensor("tensor", tensor), False)
    method = canonical_method(method)
    group = _live_group(group)
    output = torch.empty(group.size(), *tensor.shape, dtype=tensor.dtype, device=tensor.device)
    _reducer_for(group, tensor.device).all_gather(tensor, method, output).wait()
    return list(output.unbind())


def warn_if_feedback(method: str, remedy: str) -> None:
    if native.Method(method).feedback:
        warnings.warn(
            f"{method!r} runs without error feedback, because nothing says which tensor this is; "
            f"{remedy}",
            stacklevel=3,
        )


def is_mean(op: object) -> bool:
    kind = op.op if type(op) is dist.ReduceOp else op
    if not isinstance(kind, dist.ReduceOp.RedOpType) or kind.name not in ("SUM", "AVG"):
        raise ValueError(f"op must be ReduceOp.SUM or ReduceOp.AVG, not {kind!r}")
    return bool(kind.name == "AVG")


def _live_group(group: object) -> dist.ProcessGroup:
    # PyTorch tells no one that a group is destroyed, and the caller may still hold it.
    for reference in _reducers.keyrefs():  # This is a copy, since another thread may add a group.
        if (known := reference()) is not None and not is_live(known):
            _reducers.pop(known, None)
    resolved = resolve_group(check_group(group))
    if not is_live(resolved):
        raise ValueError("the process group has been destroyed; pass one that is in use")
    return resolved


def _reducer_for(group: dist.ProcessGroup, device: torch.device) -> native.Collectives:
    reducers = _reducers.setdefault(group, {})
    if device not in reducers:
        with connecting(group):
            if device not in reducers:
                reducers[device] = open_collectives(group, device, fresh_seed(group), compare=True)
    return reducers[device]


def open_collectives(
    group: dist.ProcessGroup, device: torch.device, seed: int, *, compare: bool
) -> native.Collectives:
    """A reducer for tensors on `device`. All ranks of the group call this, and no others.

    With `compare`, the ranks check on every call that they do the same thing.
    """
    collectives = native.Collectives(seed, compare, False)
    collectives.session.connect(backend_for(group, device), device, host_report())
    return collectives


def fresh_seed(group: dist.ProcessGroup) -> int:
    """A new seed that the group's ranks share, derived from torch.manual_seed on its rank 0."""
    seed = 0
    if group.rank() == 0:
        world_rank = dist.get_rank() if dist.is_initialized() else 0
        parts = torch.initial_seed(), world_rank, next(_seeds_drawn)
        seed = derive_seed(*parts, byteorder="big")
    return int(rendezvous_in(group, message=f"{seed:x}").message, 16)
