"""`init` and `shutdown`, and this process's ranks and sizes."""

import atexit
import os
import socket
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from atomo._dist.backend import NAME as ATOMO_BACKEND
from atomo._dist.groups import (
    is_live,
    new_threads_block_sigpipe,
    new_threads_do_not_preempt,
    rendezvous_in,
    timeout_of,
)
from atomo.horovod._built import nccl_built
from atomo.horovod._coordinator import Coordinator
from atomo.horovod._handles import Handle, HorovodInternalError
from atomo.horovod._launch import open_store, read_launch
from atomo.horovod._transport import Transport
from atomo.horovod._unsupported import refuse


@dataclass
class _Runtime:
    group: dist.ProcessGroup
    owned_world: dist.ProcessGroup | None  # This is the default group, if init() made it.
    coordinator: Coordinator
    places: list[list[int]]  # Each rank has its local rank and local size here.
    pid: int


_runtime: _Runtime | None = None


def init(comm: object = None, process_sets: object = None) -> None:
    """Connect the ranks that mpirun, srun or torchrun started; a plain process is a job of one.

    An existing default process group is adopted. Calling this again does nothing.
    """
    global _runtime
    if comm is not None or process_sets:
        refuse("init(comm=..., process_sets=...)", "call hvd.init() on every rank of the job")
    if _runtime is not None:
        return
    launch = read_launch(os.environ)
    # NCCL connects on first use, by when the script has chosen its GPU.
    backend = "cpu:gloo,cuda:nccl" if nccl_built() and torch.cuda.is_available() else "gloo"
    owns_world = not dist.is_initialized()
    if owns_world:
        store = open_store(launch)
        dist.init_process_group(backend, store=store, rank=launch.rank, world_size=launch.size)
    world = dist.group.WORLD
    assert world is not None
    if not owns_world:
        rendezvous_in(world)  # This compares Atomo's versions, as open_store does.
        # After a restart by torchrun, a new Gloo group could read dead ranks' addresses from the
        # store. The "atomo" backend cannot, and the coordinator runs it with compression off.
        if dist.get_backend(world) == ATOMO_BACKEND:
            backend = ATOMO_BACKEND
    # On a separate group, the script's own collectives cannot be reordered with Horovod's.
    with new_threads_do_not_preempt(), new_threads_block_sigpipe():
        group = dist.new_group(backend=backend, timeout=timeout_of(world))
    assert isinstance(group, dist.ProcessGroup)
    transport = Transport(group)

    launcher_agrees = (launch.rank, launch.size) == (transport.rank, transport.size)
    hosts = transport.all_gather_json(socket.gethostname())
    host = hosts[transport.rank]
    local = [hosts[: transport.rank].count(host), hosts.count(host)]
    for index, value in enumerate([launch.local_rank, launch.local_size]):
        if launcher_agrees and value is not None:
            local[index] = value
    places = transport.all_gather_json(local)
    with new_threads_block_sigpipe():
        started = Coordinator(transport)
    _runtime = _Runtime(group, world if owns_world else None, started, places, os.getpid())


@atexit.register
def shutdown() -> None:
    """Close this rank's connections. What the others call from now on fails, and does not hang."""
    global _runtime
    runtime, _runtime = _runtime, None
    if runtime is None or runtime.pid != os.getpid():
        return
    runtime.coordinator.stop()
    if runtime.owned_world is not None and runtime.owned_world is dist.group.WORLD:
        dist.destroy_process_group()
    elif is_live(runtime.group):
        dist.destroy_process_group(runtime.group)


def is_initialized() -> bool:
    return _runtime is not None


def _current() -> _Runtime:
    if _runtime is None:
        raise ValueError("atomo.horovod has not been initialized; call hvd.init() first")
    return _runtime


def coordinator() -> Coordinator:
    runtime = _current()
    if runtime.pid != os.getpid():
        raise HorovodInternalError("a forked child is not a rank, and cannot take part")
    return runtime.coordinator


def submit(handle: Handle) -> Handle:
    return coordinator().submit(handle)


def wait(handle: Handle) -> Any:
    return handle.result() if handle.done.is_set() else coordinator().wait(handle)


def rank() -> int:
    return _current().group.rank()


def size() -> int:
    return _current().group.size()


def local_rank() -> int:
    """This rank's place among those on its host."""
    return _current().places[rank()][0]


def local_size() -> int:
    return _current().places[rank()][1]


def cross_rank() -> int:
    """This rank's place among those with the same local rank."""
    return [place[0] for place in _current().places[: rank()]].count(local_rank())


def cross_size() -> int:
    return Counter(place[0] for place in _current().places)[local_rank()]


def is_homogeneous() -> bool:
    """Whether every host has as many ranks."""
    return len({place[1] for place in _current().places}) == 1
