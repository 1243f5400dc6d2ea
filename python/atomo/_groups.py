"""Atomo's own connections among the ranks of a process group."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from atomo._native import native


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
        options = getattr(group._get_backend(device), "options", None)
        if isinstance(timeout := getattr(options, "_timeout", None), timedelta):
            return timeout
    return dist.constants.default_pg_timeout


def backend_for(group: dist.ProcessGroup, device: torch.device) -> Any:
    """What a native state's `connect` takes. All ranks of the group call this, and no others."""
    native.require_supported_device(device)
    if device.type == "cpu":
        return _private_gloo(group)
    backend = group._get_backend(device) if device.type in _device_types(group) else None
    if backend is None or backend.name() == "gloo":
        raise ValueError(
            f"the tensors are on {device}, and the process group's backend is {group.name()}; "
            'CUDA tensors need init_process_group("nccl")'
        )
    return backend


def _device_types(group: dist.ProcessGroup) -> list[str]:
    return [device.type for device in group._device_types]


def _private_gloo(group: dist.ProcessGroup) -> Any:
    """Connect the group's ranks anew.

    Collectives match by their order. On connections of its own, Atomo's worker cannot change
    places with what DDP or the user's code sends meanwhile.
    """
    store = store_of(group)
    number = store.add(f"atomo/connections/{group.rank()}", 1)
    own_store = dist.PrefixStore(f"atomo/{number}", store)
    with new_threads_wait_their_turn():
        return dist.ProcessGroupGloo(own_store, group.rank(), group.size(), timeout_of(group))


@contextlib.contextmanager
def new_threads_wait_their_turn() -> Iterator[None]:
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
