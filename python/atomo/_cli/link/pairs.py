"""The bandwidth and the round trip between each host and the next."""

import functools
import itertools
from dataclasses import asdict, dataclass

import torch
import torch.distributed as dist

from atomo._cli.link.hosts import Layout
from atomo._cli.link.meeting import Meeting
from atomo._cli.link.network import received_bytes
from atomo._cli.link.timing import largest, seconds_of
from atomo._cli.link.watch import Watch

_SIZES = [2**power for power in range(14, 27, 2)]
_ROUND_TRIPS = 5
_LONG_ENOUGH_SECONDS = 0.2


@dataclass(frozen=True)
class Pair:
    name: str
    bytes_a_second: float
    """The rate at which each side receives, while it sends at the same rate."""
    round_trip: float
    """In seconds."""
    is_on_interface: bool
    """Whether the first side's interface counted the bytes, as it does not under RDMA."""


def measure_pairs(meeting: Meeting, layout: Layout, watch: Watch) -> list[Pair]:
    """On one host, the only pair is ranks 0 and 1. All ranks call this, and get all pairs."""
    # Hosts that share a machine talk over loopback, whichever interface has their address.
    are_apart = len({host.member.machine for host in layout.hosts}) == len(layout.hosts)
    ends = [(own.ranks[0], own.name, own.interface if are_apart else None) for own in layout.hosts]
    if len(ends) == 1:
        ends = [(rank, f"rank {rank}", None) for rank in range(2)]
    neighbours, own = list(itertools.pairwise(ends)), None
    # Every second pair runs at once, so many hosts take no longer than three.
    for turn in (neighbours[::2], neighbours[1::2]):
        for (first, name, interface), (second, other_name, _) in turn:
            if meeting.rank in (first, second):
                peer = _Peer(first + second - meeting.rank, layout.device)
                pair = peer.measure(f"{name} and {other_name}", interface, watch)
                own = asdict(pair) if meeting.rank == first else own
        largest([0], layout.device)
        watch.note_progress()
    return [Pair(**fields) for fields in meeting.gather("pair", own) if fields]


@dataclass(frozen=True)
class _Peer:
    rank: int
    device: torch.device

    def measure(self, name: str, interface: str | None, watch: Watch) -> Pair:
        word = torch.zeros(1, device=self.device)
        ping = functools.partial(self._ping, word)
        round_trip = self._agreed(min(seconds_of(ping, self.device) for _ in range(_ROUND_TRIPS)))
        for size in _SIZES:
            sent, received = torch.zeros(2, size, dtype=torch.uint8, device=self.device)
            swap = functools.partial(self._swap, sent, received)
            before = received_bytes(interface) if interface else 0
            seconds = self._agreed(seconds_of(swap, self.device))
            watch.note_progress()
            if seconds > _LONG_ENOUGH_SECONDS + 4 * round_trip:
                break
        is_on_interface = interface is None or received_bytes(interface) - before > size / 2
        # By now TCP's window has opened, and the memory has been touched.
        seconds = min(seconds, self._agreed(seconds_of(swap, self.device)))
        seconds = max(seconds - round_trip, seconds / 2)
        return Pair(name, size / seconds, round_trip, is_on_interface)

    def _ping(self, word: torch.Tensor) -> None:
        steps = [dist.isend, dist.irecv]
        for step in steps if dist.get_rank() < self.rank else reversed(steps):
            _run(dist.P2POp(step, word, self.rank))

    def _swap(self, sent: torch.Tensor, received: torch.Tensor) -> None:
        _run(dist.P2POp(dist.irecv, received, self.rank), dist.P2POp(dist.isend, sent, self.rank))

    def _agreed(self, seconds: float) -> float:
        both = torch.full([2, 1], seconds, dtype=torch.float64, device=self.device)
        self._swap(both[0], both[1])
        return float(both.max())


def _run(*operations: dist.P2POp) -> None:
    for work in dist.batch_isend_irecv(list(operations)):
        work.wait()
