"""The MPI ranks of one launch. Rank 0 keeps the results."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from paper.records import Record

T = TypeVar("T")


@dataclass(frozen=True)
class World:
    link: str
    """A rate, `local` or `cluster`."""
    results: Path
    data: Path
    bridge: Path
    comm: MPI.Intracomm
    workers: MPI.Comm
    """All ranks but the first, which has a communicator to itself."""

    @property
    def is_first(self) -> bool:
        return self.comm.rank == 0

    def share(self, count: int) -> slice:
        """This worker's part of `count` things."""
        return share_of(count, self.workers.rank, self.workers.size)

    def rendezvous(self) -> None:
        """A barrier that sleeps, where MPI's own would take a core from those still working."""
        request = self.comm.Ibarrier()
        while not request.Test():
            time.sleep(1e-3)

    def gather(self, own: T) -> list[T]:
        self.rendezvous()
        return self.comm.allgather(own)

    def from_first(self, action: Callable[[], T]) -> T:
        own = action() if self.is_first else None
        self.rendezvous()
        result: T = self.comm.bcast(own)
        return result

    def record(self, name: str, **settings: object) -> Record:
        """Every rank adds the same runs to its copy."""
        record = self.from_first(lambda: Record(self.results, name, settings))
        record.writes = self.is_first
        return record

    def seconds(self, action: Callable[[], object]) -> float:
        """From a common start until the slowest rank has done it."""
        self.rendezvous()
        self.comm.Barrier()
        start = time.perf_counter()
        action()
        return max(self.gather(time.perf_counter() - start))

    def say(self, text: str) -> None:
        if self.is_first:
            print(f"{time.strftime('%H:%M:%S')} {text}", flush=True)


def share_of(count: int, index: int, parts: int) -> slice:
    return slice(count * index // parts, count * (index + 1) // parts)
