"""Under `device_id=`, no new group is split from a world of another backend."""

import torch
import torch.distributed as dist

from ranks import run_ranks


class Splits:
    """Stands for the world's NCCL backend."""

    supports_splitting = True
    splits = 0

    def perform_nocolor_split(self, _):
        self.splits += 1


def splits_that_a_left_out_rank_joins(backend):
    world, parent = dist.group.WORLD, Splits()
    world.bound_device_id = torch.device("cuda", 0)
    type(world)._get_backend = lambda *_: parent
    store = dist.distributed_c10d._get_default_store()
    dist.distributed_c10d._new_process_group_helper(
        1, None, [1], backend, store, "part", timeout=dist.constants.default_pg_timeout
    )
    return parent.splits


def test_a_rank_that_is_left_out_splits_only_for_the_worlds_own_backend():
    assert run_ranks(1, splits_that_a_left_out_rank_joins, "gloo") == [1]
    assert run_ranks(1, splits_that_a_left_out_rank_joins, "atomo") == [0]
    assert run_ranks(1, splits_that_a_left_out_rank_joins, "nccl", backend="atomo") == [0]


def timeout_in_the_options():
    return dist.group.WORLD._get_backend(torch.device("cpu")).options._timeout.total_seconds()


def test_split_group_finds_the_options():
    assert run_ranks(1, timeout_in_the_options, backend="atomo", timeout=40) == [80]
