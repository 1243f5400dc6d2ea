"""The value of `process_set=`: some of the job's ranks."""

import operator
import pkgutil
from collections.abc import Iterable
from typing import Any

import torch.distributed as dist


class ProcessSet:
    """Ranks that run operations among themselves, once `init` or `add_process_set` has it."""

    process_set_id: int | None = None
    """None until the set has been added, and again once it has been removed."""

    def __init__(self, ranks_or_comm: Iterable[int]) -> None:
        try:
            ranks = sorted(map(operator.index, ranks_or_comm))
        except TypeError:
            raise ValueError(
                f"a process set takes a list of ranks, not {ranks_or_comm!r}"
            ) from None
        if not ranks or ranks[0] < 0 or len(set(ranks)) < len(ranks):
            raise ValueError(
                f"a process set needs one or more ranks, distinct and from 0 up, not {ranks}"
            )
        self._ranks = ranks

    @property
    def ranks(self) -> list[int]:
        """The members' ranks in the job, in ascending order."""
        return list(self._ranks)

    def size(self) -> int | None:
        """The number of members, or None if the set has not been added."""
        return None if self.process_set_id is None else len(self.ranks)

    def rank(self) -> int | None:
        """This rank's place among the members, or None if the set has not been added."""
        if self.process_set_id is None:
            return None
        if not self.included():
            raise ValueError(
                f"rank {dist.get_rank()} is not in {self}; only its members may use it"
            )
        return self.ranks.index(dist.get_rank())

    def included(self) -> bool:
        """Whether this rank is a member."""
        return dist.get_rank() in self.ranks

    def __repr__(self) -> str:
        return f"ProcessSet({self.ranks})"


class _GlobalProcessSet(ProcessSet):
    """All ranks. It has no state, so the one in a pickle from Atomo 0.1.0 serves as well."""

    process_set_id: int | None = 0

    def __init__(self) -> None:
        pass

    @property
    def ranks(self) -> list[int]:
        return list(range(dist.get_world_size())) if dist.is_initialized() else []

    def __repr__(self) -> str:
        return "global_process_set"

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, ("atomo.horovod:global_process_set",)


global_process_set: ProcessSet = _GlobalProcessSet()


def check_process_set(process_set: object) -> ProcessSet:
    if not isinstance(process_set, ProcessSet):
        raise ValueError(f"process_set must be an hvd.ProcessSet, not {process_set!r}")
    return process_set
