"""Atomo's own connections among the ranks of a process group."""

from datetime import timedelta
from typing import Any

import torch.distributed as dist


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


def timeout_of(group: dist.ProcessGroup) -> timedelta:
    for device in group._device_types:
        options = getattr(group._get_backend(device), "options", None)
        if isinstance(timeout := getattr(options, "_timeout", None), timedelta):
            return timeout
    return dist.constants.default_pg_timeout


def private_gloo(group: dist.ProcessGroup) -> Any:
    """Connect the group's ranks anew; all of them call this, and no others.

    Collectives match by their order. On connections of its own, Atomo's worker cannot change
    places with what DDP or the user's code sends meanwhile.
    """
    store = group.get_group_store()
    number = store.add(f"atomo/connections/{group.rank()}", 1)
    return dist.ProcessGroupGloo(
        dist.PrefixStore(f"atomo/{number}", store), group.rank(), group.size(), timeout_of(group)
    )
