"""Private names of process groups and their backends."""

import functools
import inspect
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from atomo._compat.features import GROUPS, NCCL_BACKEND, PYTHON_HOOK


@GROUPS.guard
def backends_of(group: dist.ProcessGroup) -> dict[str, Any]:
    """The group's backend for each type of device that it serves, such as "cpu"."""
    return {device.type: group._get_backend(device) for device in group._device_types}


def without_debug_wrapper(backend: Any) -> Any:
    """TORCH_DISTRIBUTED_DEBUG=DETAIL wraps every backend in one that checks its calls."""
    return getattr(backend, "wrapped_pg", backend)


def backend_timeout(backend: Any) -> timedelta | None:
    """None for a third party's backend, which need not have options."""
    timeout = getattr(getattr(backend, "options", None), "_timeout", None)
    return timeout if isinstance(timeout, timedelta) else None


@GROUPS.guard
def store_of(group: dist.ProcessGroup) -> Any:
    if hasattr(group, "get_group_store"):
        return group.get_group_store()
    return dist.distributed_c10d._get_process_group_store(group)  # torch 2.7 has no public way.


@PYTHON_HOOK.guard
def live_groups() -> list[dist.ProcessGroup]:
    """The groups that this rank is in, and that have not been destroyed."""
    return list(dist.distributed_c10d._world.pg_map)


@NCCL_BACKEND.guard
def make_nccl(request: Any, options: Any) -> Any:
    """The backend that the name "nccl" would give, except that it is never split from a parent.

    The arguments are those that torch passes to the creator of a backend with the extended API.
    """
    if hasattr(dist.Backend, "_ensure_backend_registered"):
        dist.Backend._ensure_backend_registered("nccl")
    if (plugin := dist.Backend._plugins.get("NCCL")) is not None:
        request.split_from = None
        return plugin.creator_fn(request, options)
    options = options or dist.ProcessGroupNCCL.Options()
    options._timeout = request.timeout
    options.global_ranks_in_group = request.global_ranks_in_group
    options.group_name = request.group_id
    return dist.ProcessGroupNCCL(request.store, request.group_rank, request.group_size, options)


@NCCL_BACKEND.guard
def nccl_request(store: dist.Store, rank: int, size: int, timeout: timedelta, name: str) -> Any:
    """The first argument of `make_nccl`, for a group that torch's own code is not making."""
    c10d: Any = dist.distributed_c10d
    request = c10d._DistributedBackendOptions()
    request.store, request.group_rank, request.group_size = store, rank, size
    request.timeout, request.group_id = timeout, name
    return request


def forbid_splits_with(name: str) -> None:
    """Keep `new_group` from splitting the world's communicator where either has this backend.

    Under `device_id=`, torch 2.11 splits whatever the two backends are. NCCL then refuses a foreign
    parent, and the ranks that a foreign group leaves out wait in a split that its members never
    make. Later versions compare the backends, and are left alone.
    """
    c10d: Any = dist.distributed_c10d
    source = getattr(c10d, "_get_split_source", None)
    helper = getattr(c10d, "_new_process_group_helper", None)
    if source is None or helper is None or len(inspect.signature(source).parameters) > 1:
        return

    @functools.wraps(helper)
    def make_group(size: int, rank: int, ranks: Any, backend: str, *args: Any, **kw: Any) -> Any:
        configurations = str(backend), dist.get_backend_config() if dist.is_initialized() else ""
        if not any(name in configuration for configuration in configurations):
            return helper(size, rank, ranks, backend, *args, **kw)
        c10d._get_split_source = lambda _: None
        try:
            return helper(size, rank, ranks, backend, *args, **kw)
        finally:
            c10d._get_split_source = source

    c10d._new_process_group_helper = make_group
