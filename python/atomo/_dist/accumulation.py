"""Sets up the watch for gradients that accumulate from one exchange to the next."""

from datetime import timedelta

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.callers import untraced
from atomo._compat.live_objects import instances_of
from atomo._dist.groups import rendezvous_in
from atomo._loader import native

PATIENCE = timedelta(seconds=5)
"""How long the first rank to see accumulation waits for the others to see it too."""


def connect(accumulation: native.Accumulation, group: dist.ProcessGroup) -> None:
    """All ranks of the group call this."""
    accumulation.connect(rendezvous_in(group).store, group.size(), PATIENCE)


def watch_ddp(backend: native.Backend, store: dist.Store) -> None:
    """Have the backend recognise DDP's buckets. Its ranks have `store` to themselves."""
    backend.watch_ddp(store, PATIENCE, _reducer_of)


@untraced
def _reducer_of(parameter: torch.Tensor) -> "dist.Reducer | None":
    """Look the model up among the live objects. After `gc.freeze()` it may not be there."""
    reducers = [
        vars(model)["reducer"]
        for model in instances_of(DistributedDataParallel)
        if "reducer" in vars(model) and any(parameter is own for own in model.parameters())
    ]
    return reducers[0] if len(reducers) == 1 else None
