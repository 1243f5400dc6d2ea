"""Atomo's own connections among the ranks of a process group."""

import contextlib
import os
import signal
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from atomo._dist.rendezvous import Meeting, rendezvous
from atomo._loader import native


def check_group(group: object) -> dist.ProcessGroup | None:
    if group is None or isinstance(group, dist.ProcessGroup):
        return group
    if isinstance(group, int) and group == dist.GroupMember.NON_GROUP_MEMBER:
        raise ValueError("this rank is not in the process group; only its members may use it")
    raise ValueError(f"the process group must be a ProcessGroup or None, not {group!r}")


def resolve_group(group: dist.ProcessGroup | None) -> dist.ProcessGroup:
    group = group or dist.group.WORLD
    if group is None:
        raise ValueError("there is no process group; call dist.init_process_group first")
    return group


def ranks_of(group: dist.ProcessGroup) -> list[int]:
    try:
        return dist.get_process_group_ranks(group)
    except KeyError:  # A group that was built by hand is a world of its own.
        return list(range(group.size()))


def has_subgroups() -> bool:
    """Whether this rank is in a group that lacks some of the world's ranks."""
    return any(
        group.size() < dist.get_world_size() for group in dist.distributed_c10d._world.pg_map
    )


def store_of(group: dist.ProcessGroup) -> Any:
    if hasattr(group, "get_group_store"):
        return group.get_group_store()
    return dist.distributed_c10d._get_process_group_store(group)  # As in torch 2.7.


def timeout_of(group: dist.ProcessGroup) -> timedelta:
    for device in group._device_types:
        options = getattr(_exact_backend(group, device), "options", None)
        if isinstance(timeout := getattr(options, "_timeout", None), timedelta):
            return timeout
    return dist.constants.default_pg_timeout


def rendezvous_in(group: dist.ProcessGroup, facts: Sequence[str] = (), note: str = "") -> Meeting:
    """All ranks of the group call this, and no others."""
    return rendezvous(store_of(group), group.rank(), group.size(), timeout_of(group), facts, note)


def backend_for(group: dist.ProcessGroup, device: torch.device) -> Any:
    """What a native state's `connect` takes. All ranks of the group call this, and no others.

    It is never the "atomo" backend, so nothing is compressed twice.
    """
    native.require_supported_device(device)
    if device.type == "cpu":
        return private_gloo(
            rendezvous_in(group).store, group.rank(), group.size(), timeout_of(group)
        )
    backend = _exact_backend(group, device) if device.type in _device_types(group) else None
    if backend is None or backend.name() == "gloo":
        raise ValueError(
            f"the tensors are on {device}, and the process group's backend is {group.name()}; "
            'CUDA tensors need init_process_group("nccl")'
        )
    return backend


def compressing_backend(group: dist.ProcessGroup, device: torch.device) -> Any:
    """The group's "atomo" backend for the device, or None if it has another."""
    backend = group._get_backend(device)
    backend = getattr(backend, "wrapped_pg", backend)  # Under TORCH_DISTRIBUTED_DEBUG=DETAIL.
    return backend if isinstance(backend, native.Backend) else None


def _exact_backend(group: dist.ProcessGroup, device: torch.device) -> Any:
    outer = compressing_backend(group, device)
    return group._get_backend(device) if outer is None else outer.inner(device)


def _device_types(group: dist.ProcessGroup) -> list[str]:
    return [device.type for device in group._device_types]


def private_gloo(store: Any, rank: int, size: int, timeout: timedelta) -> Any:
    """Connect a group's ranks anew, through the store of their meeting.

    Collectives match by their order. On connections of its own, Atomo's worker cannot change
    places with what DDP or the user's code sends meanwhile.
    """
    with new_threads_do_not_preempt(), new_threads_block_sigpipe():
        gloo: Any = dist.ProcessGroupGloo(dist.PrefixStore("private", store), rank, size, timeout)
    # A rank that raised and dropped its connections would fail those that are still connecting.
    with contextlib.suppress(RuntimeError):  # One has passed this point, and dropped them.
        gloo.barrier(dist.BarrierOptions()).wait()
    return gloo


@contextlib.contextmanager
def new_threads_block_sigpipe() -> Iterator[None]:
    """Gloo's write to a lost peer raises SIGPIPE, which a script may have made fatal again."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def new_threads_do_not_preempt() -> Iterator[None]:
    """Threads started inside inherit SCHED_BATCH, under which waking one preempts nobody.

    Gloo's event loop spins while a sender holds a socket's lock. Where cores are few, it would
    otherwise push that very sender off its core, and spin through a whole time slice.
    """
    with contextlib.ExitStack() as restore:
        with contextlib.suppress(AttributeError, OSError):  # Not Linux, or not allowed.
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
