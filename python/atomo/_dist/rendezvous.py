"""How a group's ranks find each other in a store, and check that their settings agree.

torchrun keeps one store through all restarts of a job. It then holds the addresses of dead
processes, and counters that a crash has left uneven. Nor do all hosts agree on the number of
restarts. So each call takes an id that no earlier call had, from a counter in the store. Rank 0's
id names a fresh prefix, which it sends to every other rank under that rank's id. Only a live rank
can therefore answer under the prefix.

The keys are spelled as in every release, so that ranks of unlike versions are told of it.
"""

import contextlib
import json
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import NamedTuple

import torch.distributed as dist

from atomo._core.checks import first_difference
from atomo._loader import native

_SHORTEST_PAUSE_SECONDS = 0.0002
_LONGEST_PAUSE_SECONDS = 0.1


class Rendezvous(NamedTuple):
    store: dist.Store
    """An empty store that only the ranks of this rendezvous share."""
    message: str
    """The message that rank 0 passed."""


def rendezvous(
    store: dist.Store,
    rank: int,
    size: int,
    timeout: timedelta,
    settings: Sequence[str] = (),
    message: str = "",
) -> Rendezvous:
    """All ranks call this. Unless they have the same `settings` and version, all raise."""
    settings = [f"Atomo version {native.version}", *settings]
    handshake = _Handshake(store, timeout)
    try:
        if rank == 0:
            fresh, difference = handshake.lead(size, settings, message)
        else:
            fresh, difference, message = handshake.follow(rank, settings)
    except RuntimeError as error:
        raise RuntimeError(f"Atomo could not connect rank {rank}: {error}") from None
    if difference:
        raise RuntimeError(
            f"the ranks disagree: {difference}; all ranks must have the same settings, model and "
            "version"
        )
    return Rendezvous(dist.PrefixStore("own", fresh), message)


class _Handshake:
    """One rank's side of one rendezvous. All its waits share one timeout."""

    def __init__(self, store: dist.Store, timeout: timedelta) -> None:
        self._store = dist.PrefixStore("atomo/meetings", store)
        self._seconds = timeout.total_seconds()
        self._start = time.monotonic()

    def lead(self, size: int, settings: list[str], message: str) -> tuple[dist.Store, str]:
        """Rank 0's side. Return the fresh prefix, and how the ranks differ if they do."""
        leader_id = self._new_id()
        fresh = self._prefix_of(leader_id)
        fresh.set("agenda", json.dumps([settings, message]))
        answers: dict[int, str] = {}
        invited: set[str] = set()
        absent = list(range(1, size))
        for _ in self._polls():
            for rank in absent:
                if (answer := _peek(fresh, f"answer {rank}")) is not None:
                    answers[rank] = json.loads(answer)
                elif (peer_id := _peek(self._store, f"rank {rank}")) and peer_id not in invited:
                    invited.add(peer_id)
                    self._store.set(f"invitation {peer_id}", leader_id)
            if not (absent := [rank for rank in absent if rank not in answers]):
                break
        else:
            raise self._timed_out(f"ranks {absent}")

        difference = next((answers[rank] for rank in sorted(answers) if answers[rank]), "")
        fresh.set("difference", json.dumps(difference))
        if difference:  # This rank may be the store's server, and is about to raise and exit.
            with contextlib.suppress(RuntimeError):
                for rank in answers:
                    self._await(fresh, f"informed {rank}", f"rank {rank}")
        return fresh, difference

    def follow(self, rank: int, settings: list[str]) -> tuple[dist.Store, str, str]:
        """Another rank's side. Return what `lead` does, and rank 0's message."""
        own_id = self._new_id()
        self._store.set(f"rank {rank}", own_id)
        fresh = self._prefix_of(self._await(self._store, f"invitation {own_id}", "rank 0"))
        expected, message = json.loads(fresh.get("agenda"))
        pair = first_difference(expected, settings)
        answer = f"rank 0 has {pair[0]} where rank {rank} has {pair[1]}" if pair else ""
        fresh.set(f"answer {rank}", json.dumps(answer))
        if difference := json.loads(self._await(fresh, "difference", "another rank")):
            with contextlib.suppress(RuntimeError):
                fresh.set(f"informed {rank}", "yes")
        return fresh, difference, message

    def _new_id(self) -> str:
        return str(self._store.add("tickets", 1))

    def _prefix_of(self, leader_id: str) -> dist.Store:
        return dist.PrefixStore(f"room {leader_id}", self._store)

    def _polls(self) -> Iterator[None]:
        """Yield until the timeout, with backoff. A store's blocking wait would ignore Ctrl-C."""
        yield
        while (waited := time.monotonic() - self._start) < self._seconds:
            time.sleep(min(max(waited / 8, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS))
            yield

    def _await(self, store: dist.Store, key: str, who: str) -> str:
        for _ in self._polls():
            if (value := _peek(store, key)) is not None:
                return value
        raise self._timed_out(who)

    def _timed_out(self, who: str) -> RuntimeError:
        return RuntimeError(f"{who} did not arrive within {self._seconds:g} s")


def _peek(store: dist.Store, key: str) -> str | None:
    return store.get(key).decode() if store.check([key]) else None
