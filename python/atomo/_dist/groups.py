"""Atomo's own connections among the ranks of a process group."""

import contextlib
import os
import signal
import threading
import weakref
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from atomo._compat.distributed import (
    backend_timeout,
    backends_of,
    live_groups,
    store_of,
    without_debug_wrapper,
)
from atomo._core.seeds import derive_seed
from atomo._dist.rendezvous import Rendezvous, rendezvous
from atomo._loader import native

_connection_locks = weakref.WeakKeyDictionary[dist.ProcessGroup, AbstractContextManager[object]]()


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


def world_ranks_of(group: dist.ProcessGroup) -> list[int]:
    """Like `ranks_of`, but a hand-built group's ranks ask each other. All of them call this."""
    with contextlib.suppress(KeyError):
        return dist.get_process_group_ranks(group)
    own = dist.get_rank() if dist.is_initialized() else group.rank()
    return [int(rank) for rank in gather_in(group, b"%d" % own)]


def default_seed(group: dist.ProcessGroup) -> int:
    """What the seed 0 stands for: itself in the whole world, and another in each part of it.

    All ranks of the group call this.
    """
    ranks = sorted(world_ranks_of(group))
    is_whole = not dist.is_initialized() or len(ranks) >= dist.get_world_size()
    return 0 if is_whole else derive_seed("ranks", *ranks)


def is_live(group: dist.ProcessGroup) -> bool:
    """False for a group that torch.distributed made, and has destroyed."""
    try:
        dist.get_backend(group)
    except (TypeError, ValueError):  # The error's type depends on torch's version.
        # It never knew a hand-built group, and gives each of its own a name and a description.
        return not (group.group_desc and group.group_name)
    return True


def destroy_group(group: dist.ProcessGroup | None = None) -> None:
    """Like `dist.destroy_process_group`, but what it destroys is freed without the GIL.

    Freeing a Gloo group joins its threads, and one of them may need the GIL to drop its last
    tensors. Torch 2.7 holds the GIL meanwhile, and so can deadlock.
    """
    for own in live_groups() if group is None else [group]:
        # Python's object lets go of the group before this runs.
        weakref.finalize(own, native.hold_group(own)).atexit = False
    dist.destroy_process_group(group)


def connecting(group: dist.ProcessGroup) -> AbstractContextManager[object]:
    """The lock that lets one thread at a time connect among the group's ranks."""
    return _connection_locks.setdefault(group, threading.RLock())


def timeout_of(group: dist.ProcessGroup) -> timedelta:
    timeouts = (
        backend_timeout(_uncompressed(backend, torch.device(kind)))
        for kind, backend in backends_of(group).items()
    )
    return next((t for t in timeouts if t is not None), dist.constants.default_pg_timeout)


def rendezvous_in(
    group: dist.ProcessGroup, settings: Sequence[str] = (), message: str = ""
) -> Rendezvous:
    """`rendezvous` through the group's store. All ranks of the group call this, and no others."""
    rank, size = group.rank(), group.size()
    with connecting(group):
        return rendezvous(store_of(group), rank, size, timeout_of(group), settings, message)


def gather_in(group: dist.ProcessGroup, own: bytes) -> list[bytes]:
    """Every rank's bytes, through the group's store. All ranks of the group call this."""
    store = rendezvous_in(group).store
    store.set(str(group.rank()), own)  # type: ignore[arg-type]
    return [store.get(str(rank)) for rank in range(group.size())]


def gather_across(groups: Sequence[dist.ProcessGroup], own: bytes) -> list[bytes]:
    """Like `gather_in`, over a mesh with a group for each dimension, the fastest varying first."""
    found = [b64encode(own)]
    for group in groups:
        found = b",".join(gather_in(group, b",".join(found))).split(b",")
    return [*map(b64decode, found)]


def backend_for(group: dist.ProcessGroup, device: torch.device) -> Any:
    """The c10d backend that carries a session's payloads. All ranks of the group call this.

    It is never the "atomo" backend, so nothing is compressed twice. A GPU without NCCL gets Gloo,
    and its payloads then pass through pinned memory.
    """
    native.require_supported_device(device)
    backend = None if device.type == "cpu" else backends_of(group).get(device.type)
    backend = _uncompressed(backend, device)
    if backend is not None and without_debug_wrapper(backend).name() != "gloo":
        return backend
    return private_gloo(rendezvous_in(group).store, group.rank(), group.size(), timeout_of(group))


def has_atomo_backend(group: dist.ProcessGroup) -> bool:
    backends = map(without_debug_wrapper, backends_of(group).values())
    return any(isinstance(backend, native.Backend) for backend in backends)


def _uncompressed(backend: Any, device: torch.device) -> Any:
    """The Gloo or NCCL backend inside an "atomo" backend. Any other is returned as it is."""
    outer = without_debug_wrapper(backend)
    return outer.inner(device) if isinstance(outer, native.Backend) else backend


def private_gloo(store: dist.Store, rank: int, size: int, timeout: timedelta) -> Any:
    """Connect a group's ranks anew, through the store of their rendezvous.

    Collectives match by their order. On separate connections, those of Atomo's worker thread cannot
    be reordered with those that DDP or the user's code starts meanwhile.
    """
    with new_threads_do_not_preempt(), new_threads_block_sigpipe():
        gloo: Any = dist.ProcessGroupGloo(dist.PrefixStore("private", store), rank, size, timeout)
    # A rank that raised and dropped its connections would fail those that are still connecting.
    with contextlib.suppress(RuntimeError):  # A rank may pass the barrier and then disconnect.
        gloo.barrier(dist.BarrierOptions()).wait()
    return gloo


@contextlib.contextmanager
def new_threads_block_sigpipe() -> Iterator[None]:
    """Threads started inside block SIGPIPE, which Gloo's write to a lost peer raises.

    Python ignores that signal, but a script may have made it fatal again.
    """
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
        with contextlib.suppress(AttributeError, OSError):  # Only Linux has SCHED_BATCH.
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                restore.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
