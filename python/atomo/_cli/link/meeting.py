"""The ranks find rank 0's store, and tell each other through it who they are."""

import json
import os
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from atomo._cli.link.network import is_loopback
from atomo._cli.link.watch import Watch
from atomo._dist.launch import Launch, store_on_one_host
from atomo._dist.rendezvous import rendezvous

_PAUSE_SECONDS = 0.1
_PORT_IS_TAKEN = "Another program, or an earlier job, may hold the port. Change MASTER_PORT."
_ABSENT = (
    "A rank may have failed before this point, as it does where Atomo is not installed. Read its "
    "output.",
    "It may not reach MASTER_ADDR and MASTER_PORT, or have other values for them.",
    "WORLD_SIZE may be more than the ranks that were started, or two may have one RANK.",
    "It may only be late, as it is when its first import of Atomo compiles. Raise --timeout.",
)


@dataclass(frozen=True)
class Meeting:
    rank: int
    size: int
    store: dist.Store
    route: list[str]
    """The addresses of the two ends of this rank's connection to the store, if it has one."""

    def gather(self, topic: str, own: Any) -> list[Any]:
        """Every rank's value, as JSON carries it. A topic serves once."""
        self.store.set(f"{topic} {self.rank}", json.dumps(own))
        keys = [f"{topic} {rank}" for rank in range(self.size)]
        self.store.wait(keys, dist.constants.default_pg_timeout)  # The watch has the deadline.
        return [json.loads(value) for value in self.store.multi_get(keys)]


def meet(
    launch: Launch, master: tuple[str, int] | None, settings: Sequence[str], watch: Watch
) -> Meeting:
    """Return once all ranks have come, with the same settings and the same version of Atomo.

    Without a `master`, they are on one host, and meet through a file.
    """
    route: list[str] = []
    if master is None:
        store = store_on_one_host(launch)
    else:
        store, route = _reach_store(launch.rank, *master, watch)
    store = dist.PrefixStore("atomo/link", store)
    _call_the_roll(store, launch, watch)
    watch.begin("the ranks could not agree on what to measure")
    timeout = timedelta(seconds=watch.timeout)
    fresh = rendezvous(store, launch.rank, launch.size, timeout, settings).store
    return Meeting(launch.rank, launch.size, fresh, route)


def _reach_store(rank: int, host: str, port: int, watch: Watch) -> tuple[dist.Store, list[str]]:
    store = None
    if rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        watch.begin(f"it cannot open the store on port {port}", [_PORT_IS_TAKEN])
        # Where MASTER_ADDR is wrong, torch would only try again and again to reach its own store.
        store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False)
    route = _knock(host, port, watch)
    watch.begin(
        f"what listens at {host}, port {port}, does not answer as a store of PyTorch's",
        [_PORT_IS_TAKEN, "Torch looks up each address's name, so a slow DNS server delays it."],
    )
    return store or dist.TCPStore(host, port), route


def _knock(host: str, port: int, watch: Watch) -> list[str]:
    """Connect with a plain socket, since its errors tell the causes apart and torch's do not."""
    place = f"{host}, port {port}"
    right_host = "MASTER_ADDR must be an address of rank 0's host that all hosts can reach."
    firewall = f"A firewall, or a cloud's security group, may block TCP port {port}."
    watch.begin(
        f"the name {host} in MASTER_ADDR does not resolve",
        ["Give rank 0's IP address, or add the name to /etc/hosts on every host."],
    )
    addresses = [str(own[4][0]) for own in socket.getaddrinfo(host, port)]
    absent = ["Rank 0 may not have started, or have failed, or have another MASTER_PORT."]
    if all(map(is_loopback, addresses)):
        absent.append(f"{host} is loopback here, which is right only on rank 0's own host.")
    watch.begin(f"there is no answer from {place}", [firewall, right_host])
    while True:
        try:
            with socket.create_connection((host, port)) as connection:
                return [connection.getsockname()[0], connection.getpeername()[0]]
        except ConnectionRefusedError:
            watch.explain(f"nothing listens at {place}", [*absent, right_host, firewall])
        except OSError as error:
            watch.explain(f"it cannot reach {place} ({error.strerror})", [right_host, firewall])
        time.sleep(_PAUSE_SECONDS)


def _call_the_roll(store: dist.Store, launch: Launch, watch: Watch) -> None:
    """Wait for all ranks. Once one gives up, all do, and each can name those that are absent."""
    deadline = time.monotonic() + watch.timeout
    watch.begin("the store stopped answering", seconds=2 * watch.timeout)
    given_up = store.add("given up", 0)  # torchrun keeps its store when it restarts a job.
    store.append("present", f"{launch.rank}/{launch.size} ")  # type: ignore[attr-defined]
    while True:
        entries = [entry.split(b"/") for entry in store.get("present").split()]
        sizes = {int(rank): int(size) for rank, size in entries}
        for rank, size in sizes.items():
            # A restart may change the size, but torchrun never gives its ranks different ones.
            if size != launch.size and "TORCHELASTIC_RUN_ID" not in os.environ:
                raise ValueError(
                    f"rank {rank} has a WORLD_SIZE of {size}, and rank {launch.rank} of "
                    f"{launch.size}; all must have the same"
                )
        if not (absent := [rank for rank in range(launch.size) if rank not in sizes]):
            return
        watch.explain(f"{spell_ranks(absent)} of {launch.size} did not arrive", _ABSENT)
        if store.add("given up", int(time.monotonic() > deadline)) > given_up:
            raise TimeoutError(f"The first to arrive waited {watch.timeout:g} s.")
        time.sleep(_PAUSE_SECONDS)


def spell_ranks(ranks: Sequence[int]) -> str:
    """Such as "rank 3" or "ranks 0-7,16"."""
    known = set(ranks)
    firsts = [rank for rank in ranks if rank - 1 not in known]
    lasts = [rank for rank in ranks if rank + 1 not in known]
    runs = (f"{a}-{b}" if a < b else f"{a}" for a, b in zip(firsts, lasts, strict=True))
    return f"rank{'s' if len(ranks) > 1 else ''} {','.join(runs)}"
