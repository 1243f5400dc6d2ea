"""Pairs the ranks' operations by name. Every rank keeps one table, and feeds it the same calls."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from atomo._core.checks import first_difference
from atomo.horovod._handles import Signature

# A rank that has joined can take part in these operations, by adding zeros.
_JOINABLE = ("allreduce", "sparse_allreduce", "gradients", "barrier")
_UNNAMED = "an unnamed operation"


def key_of(name: str | None, signature: Signature) -> str:
    """The key under which the ranks' calls are matched, in the order in which they were made."""
    if signature["operation"] == "barrier":
        return "barrier"
    return _UNNAMED if name is None else f"{signature['operation']} {name!r}"


@dataclass
class Match:
    key: str
    signature: Signature
    all_metadata: list[Any]
    error: str | None


class MatchTable:
    def __init__(self, ranks: Sequence[int]) -> None:
        """The table counts a process set's members from 0. Errors name their `ranks` in the job."""
        self._ranks = ranks
        self._size = len(ranks)
        self._queues: dict[str, dict[int, deque[tuple[Signature, Any]]]] = {}
        self.joined: list[int] = []
        """The ranks that have called `join`, in the order of their calls."""

    def add(self, rank: int, key: str, signature: Signature, metadata: Any) -> None:
        self._queues.setdefault(key, {}).setdefault(rank, deque()).append((signature, metadata))

    def take_matches(self) -> Iterator[Match]:
        """Remove and yield the operations that all ranks, but those that joined, have called."""
        active = set(range(self._size)).difference(self.joined)
        for key, queues in list(self._queues.items()):
            while queues and queues.keys() >= active:
                calls = {rank: queues[rank].popleft() for rank in sorted(queues)}
                for rank in calls:
                    if not queues[rank]:
                        del queues[rank]
                yield self._match(key, calls)
            if not queues:
                del self._queues[key]

    def give_up(self, reason: str) -> str:
        """Forget what is unmatched, and say what that was."""
        parts = [f"{key} on ranks {self._named(queues)}" for key, queues in self._queues.items()]
        joined = [f"join on ranks {self._named(self.joined)}"] if self.joined else []
        self._queues.clear()
        self.joined.clear()
        return (
            f"{reason} for an operation that another has not called: "
            f"{'; '.join(parts[:8] + ['...'] * (len(parts) > 8) + joined)}. All ranks must call "
            "the same operations with the same names, or call hvd.join() when they finish early"
        )

    def _named(self, members: Iterable[int]) -> list[int]:
        return sorted(self._ranks[member] for member in members)

    def _match(self, key: str, calls: dict[int, tuple[Signature, Any]]) -> Match:
        first = min(calls)
        signature = calls[first][0]
        all_metadata = [calls[rank][1] if rank in calls else None for rank in range(self._size)]
        error = None
        if odd := [rank for rank in calls if calls[rank][0] != signature]:
            other = calls[odd[0]][0]
            field = next(field for field in signature if signature[field] != other.get(field))
            ours, theirs = signature[field], other.get(field)
            if isinstance(ours, list) and isinstance(theirs, list):
                ours, theirs = first_difference(ours, theirs) or (ours, theirs)
            error = (
                f"the ranks disagree on the {field} of {key}: rank {self._ranks[first]} has {ours} "
                f"where rank {self._ranks[odd[0]]} has {theirs}"
            )
        elif len(calls) < self._size and signature["operation"] not in _JOINABLE:
            error = (
                f"{signature['operation']} needs every rank, and ranks {self._named(self.joined)} "
                "have joined; until all have, only allreduce, barrier and the optimizer's step are "
                "valid"
            )
        return Match(key, signature, all_metadata, error)
