"""Which host this rank is on."""

import os

import torch.distributed as dist

from atomo._loader import native


def host_report(rank: int = 0, ranks: int = 1) -> bytes:
    """What this rank tells the others about its host, from ATOMO_HOSTS or else from the system.

    That list goes by the world's ranks. The arguments stand for them while the world is being made.
    """
    if dist.is_initialized():
        rank, ranks = dist.get_rank(), dist.get_world_size()
    return native.host_report(os.environb.get(b"ATOMO_HOSTS", b""), rank, ranks)
