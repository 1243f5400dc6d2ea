"""How a group's ranks find each other in a store, and compare what must be alike on all.

torchrun keeps one store through all restarts of a job. It then holds the addresses of dead
processes, and counts that a crash has left uneven. Nor do all hosts agree on the number of
restarts. So every call draws a ticket that no other ever had, and rank 0 invites each rank by its
ticket to a room that is named after its own. Whoever answers there is alive.
"""

import contextlib
import itertools
import json
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import torch.distributed as dist

from atomo._loader import native

_SHORTEST_PAUSE_SECONDS = 0.0002
_LONGEST_PAUSE_SECONDS = 0.1


class Meeting(NamedTuple):
    store: Any
    """Empty, and shared by the ranks that met."""
    note: str
    """Rank 0's."""


def rendezvous(
    store: Any, rank: int, size: int, timeout: timedelta, facts: Sequence[str] = (), note: str = ""
) -> Meeting:
    """All ranks call this. Unless they have the same `facts` and version, all raise."""
    facts = [f"Atomo version {native.version}", *facts]
    desk = _Desk(store, timeout)
    try:
        if rank == 0:
            room, difference = desk.host(size, facts, note)
        else:
            room, difference, note = desk.attend(rank, facts)
    except RuntimeError as error:
        raise RuntimeError(f"Atomo could not connect rank {rank}: {error}") from None
    if difference:
        raise RuntimeError(
            f"the ranks disagree: {difference}; all ranks must have the same settings, model and "
            "version"
        )
    return Meeting(dist.PrefixStore("own", room), note)


class _Desk:
    """One rank's part in one meeting, all of which has one timeout."""

    def __init__(self, store: Any, timeout: timedelta) -> None:
        self._store = dist.PrefixStore("atomo/meetings", store)
        self._seconds = timeout.total_seconds()
        self._start = time.monotonic()

    def host(self, size: int, facts: list[str], note: str) -> tuple[Any, str]:
        number = self._draw_ticket()
        room = self._room(number)
        room.set("agenda", json.dumps([facts, note]))
        answers: dict[int, str] = {}
        invited: set[str] = set()
        absent = list(range(1, size))
        for _ in self._turns():
            for rank in absent:
                if (answer := _peek(room, f"answer {rank}")) is not None:
                    answers[rank] = json.loads(answer)
                elif (ticket := _peek(self._store, f"rank {rank}")) and ticket not in invited:
                    invited.add(ticket)
                    self._store.set(f"invitation {ticket}", number)
            if not (absent := [rank for rank in absent if rank not in answers]):
                break
        else:
            raise self._missed(f"ranks {absent}")

        difference = next((answers[rank] for rank in sorted(answers) if answers[rank]), "")
        room.set("difference", json.dumps(difference))
        if difference:  # This rank may be the store's server, and is about to raise and exit.
            with contextlib.suppress(RuntimeError):
                for rank in answers:
                    self._await(room, f"informed {rank}", f"rank {rank}")
        return room, difference

    def attend(self, rank: int, facts: list[str]) -> tuple[Any, str, str]:
        ticket = self._draw_ticket()
        self._store.set(f"rank {rank}", ticket)
        room = self._room(self._await(self._store, f"invitation {ticket}", "rank 0"))
        first, note = json.loads(room.get("agenda"))
        pairs = itertools.zip_longest(first, facts, fillvalue="nothing more")
        differences = (f"rank 0 has {a} where rank {rank} has {b}" for a, b in pairs if a != b)
        room.set(f"answer {rank}", json.dumps(next(differences, "")))
        if difference := json.loads(self._await(room, "difference", "another rank")):
            with contextlib.suppress(RuntimeError):
                room.set(f"informed {rank}", "yes")
        return room, difference, note

    def _draw_ticket(self) -> str:
        return str(self._store.add("tickets", 1))

    def _room(self, number: str) -> Any:
        return dist.PrefixStore(f"room {number}", self._store)

    def _turns(self) -> Iterator[None]:
        """Until the timeout. A store's own wait takes one key, and is deaf to Ctrl-C."""
        yield
        while (waited := time.monotonic() - self._start) < self._seconds:
            time.sleep(min(max(waited / 8, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS))
            yield

    def _await(self, store: Any, key: str, who: str) -> str:
        for _ in self._turns():
            if (value := _peek(store, key)) is not None:
                return value
        raise self._missed(who)

    def _missed(self, who: str) -> RuntimeError:
        return RuntimeError(f"{who} did not arrive within {self._seconds:g} s")


def _peek(store: Any, key: str) -> str | None:
    return str(store.get(key).decode()) if store.check([key]) else None
