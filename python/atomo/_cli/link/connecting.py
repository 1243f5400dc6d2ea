"""Connects the ranks as a training script would, and finds out why if that fails."""

import contextlib
import functools
import ipaddress
import socket
from concurrent.futures import ThreadPoolExecutor

import torch
import torch.distributed as dist

from atomo._cli.link.hosts import Host, Layout
from atomo._cli.link.meeting import Meeting
from atomo._cli.link.network import INTERFACE_VARIABLES, is_loopback
from atomo._cli.link.watch import Watch
from atomo._dist.groups import new_threads_do_not_preempt

_PROBE_SECONDS = 4.0  # TCP sends a first packet three times in so long.
_PROBES_AT_ONCE = 256


def connect(meeting: Meeting, layout: Layout, watch: Watch) -> list[str]:
    """Make the default process group. Return what is wrong with the network all the same."""
    watch.begin("the hosts could not try each other's addresses")
    seconds = min(_PROBE_SECONDS, watch.timeout / 2)
    faults = _find_faults(meeting, layout, seconds)
    variable = INTERFACE_VARIABLES[layout.backend]
    usual = [f"The ranks of a host may differ in {variable}, or it may name a wrong interface."]
    if layout.backend == "nccl":
        usual += [
            "InfiniBand or RoCE may be present but unusable. Try NCCL_IB_DISABLE=1.",
            "Within a host, try NCCL_P2P_DISABLE=1, and give a container more shared memory.",
            "NCCL_DEBUG=INFO shows each step, and --cpu tries the network without NCCL.",
        ]
    # Gloo needs only one of two hosts to reach the other, so it gets its chance despite a fault.
    watch.begin(
        f"the ranks met, but {layout.backend} could not connect them",
        (faults or usual) + layout.notes,
        seconds if faults and layout.backend == "gloo" else None,
    )
    store = dist.PrefixStore("group", meeting.store)
    start = functools.partial(
        dist.init_process_group, store=store, rank=meeting.rank, world_size=meeting.size
    )
    if layout.backend == "nccl":
        start("nccl", device_id=layout.device)
    else:
        with new_threads_do_not_preempt():  # Dense gets the same help as Atomo's own connections.
            start("gloo")
    total = torch.ones(1, device=layout.device)
    dist.all_reduce(total)
    total.item()  # This waits for the GPU.
    return faults


def _find_faults(meeting: Meeting, layout: Layout, seconds: float) -> list[str]:
    """Each host's first rank listens as its backend would, and connects to every other host."""
    own = next((host for host in layout.hosts if host.ranks[0] == meeting.rank), None)
    with contextlib.ExitStack() as cleanup:
        port = None
        if own and own.address and not ipaddress.ip_address(own.address).is_link_local:
            family = socket.AF_INET6 if ":" in own.address else socket.AF_INET
            server = socket.create_server((own.address, 0), family=family, backlog=meeting.size)
            port = cleanup.enter_context(server).getsockname()[1]
        ports = meeting.gather("port", port)

        def probe(host: Host) -> str | None:
            if own is None or own.member.machine == host.member.machine:
                return None
            return _probe(own, host, ports[host.ranks[0]], layout, seconds)

        with ThreadPoolExecutor(_PROBES_AT_ONCE) as pool:
            by_rank = meeting.gather("faults", list(pool.map(probe, layout.hosts)))
    # One fault for each host that was not reached is enough.
    by_host = (next(filter(None, faults), None) for faults in zip(*by_rank, strict=True))
    return list(filter(None, by_host))


def _probe(own: Host, other: Host, port: int | None, layout: Layout, seconds: float) -> str | None:
    """Why `own` cannot reach `other`, and what to do. None if it can."""
    if other.address is None or port is None:
        return None
    variable = INTERFACE_VARIABLES[layout.backend]
    better = _interface_to_store(other, layout.hosts)
    remedy = f"Set {variable}={better or 'INTERFACE'} there."
    offer = f"{other.name} offers {other.address} on {other.interface}"
    if is_loopback(other.address):
        reason = "its name resolves to that in /etc/hosts, or to nothing"
        if other.setting or layout.backend == "nccl":
            reason = f"{variable} is {other.setting or 'not set'}"
        return f"{offer}, which is loopback, because {reason}. {remedy}"
    if other.address in own.member.interfaces:
        return f"{offer}, but {own.name} has that address too, as with Docker's bridge. {remedy}"
    try:
        socket.create_connection((other.address, port), seconds).close()
    except OSError as error:
        failure = f"{offer}, but {own.name} cannot reach port {port} there"
        failure += f" ({error.strerror or 'no answer'})."
        if better not in (None, other.interface):
            return f"{failure} That is not the interface by which the ranks met. {remedy}"
        return (
            f"{failure} A firewall, or a cloud's security group, is the usual cause. Allow all TCP "
            f"ports between the hosts, since {layout.backend} takes any free one."
        )
    return None


def _interface_to_store(host: Host, hosts: list[Host]) -> str | None:
    """The interface that is known to work, since the ranks met through it."""
    # The store's own host may have reached it over loopback, but the others did not.
    addresses = [*host.member.route[:1], *(end for own in hosts for end in own.member.route[1:])]
    known = host.member.interfaces
    return next((known[own] for own in addresses if own in known and not is_loopback(own)), None)
