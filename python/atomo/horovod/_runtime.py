"""`init` and `shutdown`, the process sets in use, and this process's ranks and sizes."""

import atexit
import itertools
import os
import socket
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as dist

from atomo._dist.backend import NAME as ATOMO_BACKEND
from atomo._dist.groups import (
    destroy_group,
    is_live,
    new_threads_block_sigpipe,
    new_threads_do_not_preempt,
    rendezvous_in,
    timeout_of,
)
from atomo._dist.launch import Launch, check_alone, read_launch
from atomo.horovod._built import nccl_built
from atomo.horovod._coordinator import Coordinator
from atomo.horovod._handles import Handle, HorovodInternalError
from atomo.horovod._launch import open_store
from atomo.horovod._process_set import ProcessSet, check_process_set, global_process_set
from atomo.horovod._transport import Transport
from atomo.horovod._unsupported import refuse


@dataclass
class _Subset:
    """A process set that has been added. Only its members have the group and the coordinator."""

    process_set: ProcessSet
    group: dist.ProcessGroup | None = None
    coordinator: Coordinator | None = None


@dataclass
class _Runtime:
    group: dist.ProcessGroup
    backend: str
    owned_world: dist.ProcessGroup | None  # This is the default group, if init() made it.
    coordinator: Coordinator
    places: list[list[int]]  # Each rank has its local rank and local size here.
    pid: int
    subsets: dict[int, _Subset] = field(default_factory=dict)  # The keys are the sets' ids.


_runtime: _Runtime | None = None
_process_set_ids = itertools.count(1)


def init(comm: object = None, process_sets: object = None) -> None:
    """Connect the ranks that mpirun, srun or torchrun started; a plain process is a job of one.

    An existing default process group is adopted. Calling this again only adds new `process_sets`.
    """
    global _runtime
    if comm is not None:
        refuse("init(comm=...)", "call hvd.init() on every rank of the job, and use a process set")
    # Sets may always be added later, which is what "dynamic" asks for.
    if process_sets is None or (
        isinstance(process_sets, str) and process_sets.lower() == "dynamic"
    ):
        process_sets = []
    if isinstance(process_sets, str) or not isinstance(process_sets, Iterable):
        raise ValueError(
            f"process_sets must be a list of hvd.ProcessSet, or 'dynamic', not {process_sets!r}"
        )
    wanted = [check_process_set(process_set) for process_set in process_sets]
    _runtime = _runtime or _connect()
    for process_set in wanted:
        if process_set.process_set_id is None:
            add_process_set(process_set)


def _connect() -> _Runtime:
    owns_world = not dist.is_initialized()
    if (launch := read_launch(os.environ)) is None and owns_world:
        check_alone(os.environ)
    launch = launch or Launch()
    # NCCL connects on first use, by when the script has chosen its GPU.
    backend = "cpu:gloo,cuda:nccl" if nccl_built() and torch.cuda.is_available() else "gloo"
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
    group = _new_group(None, backend, world)
    assert group is not None
    transport = Transport(group)

    launcher_agrees = (launch.rank, launch.size) == (transport.rank, transport.size)
    hosts = transport.all_gather_json(socket.gethostname())
    host = hosts[transport.rank]
    local = [hosts[: transport.rank].count(host), hosts.count(host)]
    for index, value in enumerate([launch.local_rank, launch.local_size]):
        if launcher_agrees and value is not None:
            local[index] = value
    places = transport.all_gather_json(local)
    return _Runtime(
        group, backend, world if owns_world else None, _start(transport), places, os.getpid()
    )


def _new_group(
    ranks: list[int] | None, backend: str, like: dist.ProcessGroup
) -> dist.ProcessGroup | None:
    """All ranks call this, and those outside `ranks` get None. The timeout is that of `like`."""
    with new_threads_do_not_preempt(), new_threads_block_sigpipe():
        group = dist.new_group(ranks, timeout_of(like), backend)
    return group if isinstance(group, dist.ProcessGroup) else None


def _start(transport: Transport) -> Coordinator:
    with new_threads_block_sigpipe():
        return Coordinator(transport)


@atexit.register
def shutdown() -> None:
    """Close this rank's connections. What the others call from now on fails, and does not hang."""
    global _runtime
    runtime, _runtime = _runtime, None
    if runtime is None or runtime.pid != os.getpid():
        return
    runtime.coordinator.stop()
    for subset in runtime.subsets.values():
        if subset.coordinator is not None:
            subset.coordinator.stop()
        _dissolve(subset)
    if runtime.owned_world is not None and runtime.owned_world is dist.group.WORLD:
        destroy_group()
    elif is_live(runtime.group):
        destroy_group(runtime.group)


def add_process_set(process_set: ProcessSet | Iterable[int]) -> ProcessSet:
    """Connect the set's members, and return the set. All ranks of the job call this."""
    runtime = _current()
    added = process_set if isinstance(process_set, ProcessSet) else ProcessSet(process_set)
    ranks = added.ranks
    if ranks[-1] >= size():
        raise ValueError(f"the ranks of a process set must be from 0 to {size() - 1}, not {ranks}")
    known = [subset.process_set.ranks for subset in runtime.subsets.values()]
    if added.process_set_id == 0 or ranks in known:
        raise ValueError(f"{added} has been added already; use that one, or remove it first")
    _agree("add_process_set", ranks)
    subset = _Subset(added, _new_group(ranks, runtime.backend, runtime.group))
    if subset.group is not None:
        subset.coordinator = _start(Transport(subset.group))
    added.process_set_id = next(_process_set_ids)
    runtime.subsets[added.process_set_id] = subset
    return added


def remove_process_set(process_set: ProcessSet) -> bool:
    """Disconnect the set's members. All ranks of the job call this.

    It returns False, and does nothing, for the global set and for one that is not in use.
    """
    subsets, number = _current().subsets, check_process_set(process_set).process_set_id
    if number is None or number not in subsets:
        return False
    _agree("remove_process_set", process_set.ranks)
    subset = subsets[number]
    if subset.coordinator is not None:
        subset.coordinator.retire(f"{process_set} has been removed")
    _dissolve(subsets.pop(number))
    return True


def _agree(operation: str, ranks: list[int]) -> None:
    """Ranks that made or destroyed different groups would hang, so they compare first."""
    wait(submit(Handle(None, {"operation": operation, "ranks": str(ranks)}, lambda *_: None)))


def _dissolve(subset: _Subset) -> None:
    subset.process_set.process_set_id = None
    if subset.group is not None and is_live(subset.group):
        destroy_group(subset.group)


def is_initialized() -> bool:
    """Whether `init` has been called, and `shutdown` has not since."""
    return _runtime is not None


def _current() -> _Runtime:
    if _runtime is None:
        raise ValueError("atomo.horovod has not been initialized; call hvd.init() first")
    return _runtime


def coordinator(process_set: ProcessSet = global_process_set) -> Coordinator:
    """The coordinator of a set that is in use, and that this rank is in."""
    runtime = _current()
    if runtime.pid != os.getpid():
        raise HorovodInternalError("a forked child is not a rank, and cannot take part")
    if (number := check_process_set(process_set).process_set_id) == 0:
        return runtime.coordinator
    if number is None or number not in runtime.subsets:
        raise ValueError(
            f"{process_set} is not in use; pass it to hvd.init() or hvd.add_process_set() first"
        )
    if (found := runtime.subsets[number].coordinator) is None:
        raise ValueError(f"rank {rank()} is not in {process_set}; only its members may use it")
    return found


def coordinators() -> list[Coordinator]:
    """Those of all sets that this rank is in, with the global set's first."""
    subsets = _current().subsets.values()
    return [coordinator(), *(each.coordinator for each in subsets if each.coordinator)]


def submit(handle: Handle, process_set: ProcessSet = global_process_set) -> Handle:
    handle.process_set = process_set
    return coordinator(process_set).submit(handle)


def wait(handle: Handle) -> Any:
    return handle.result() if handle.done.is_set() else coordinator(handle.process_set).wait(handle)


def rank() -> int:
    """This rank's number in the job, from 0."""
    return _current().group.rank()


def size() -> int:
    """The number of ranks in the job."""
    return _current().group.size()


def local_rank() -> int:
    """This rank's place among those on its host."""
    return _current().places[rank()][0]


def local_size() -> int:
    """The number of ranks on this rank's host."""
    return _current().places[rank()][1]


def cross_rank() -> int:
    """This rank's place among those with the same local rank."""
    return [place[0] for place in _current().places[: rank()]].count(local_rank())


def cross_size() -> int:
    """The number of ranks that have this rank's local rank, this one included."""
    return Counter(place[0] for place in _current().places)[local_rank()]


def is_homogeneous() -> bool:
    """Whether every host has as many ranks."""
    return len({place[1] for place in _current().places}) == 1
