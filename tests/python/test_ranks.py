"""The launcher that the distributed tests rest on must be able to fail."""

import os
import time

import pytest
import torch
import torch.distributed as dist

from ranks import RankError, run_ranks


def sum_of_ranks(offset):
    total = torch.tensor(dist.get_rank() + offset)
    dist.all_reduce(total)
    return dist.get_rank(), total


def test_results_come_in_rank_order():
    assert run_ranks(3, sum_of_ranks, 10) == [(0, 33), (1, 33), (2, 33)]


def on_rank_one(action, *args):
    if dist.get_rank() == 1:
        action(*args)


@pytest.mark.parametrize(
    ("call", "timeout", "message"),
    [
        ((int, "x"), 60, r"(?s)rank 1 raised.*in on_rank_one.*ValueError"),
        ((os._exit, 3), 60, "rank 1 died with code 3"),
        ((time.sleep, 600), 1, "rank 1 was still running"),
    ],
)
def test_a_failure_is_reported(call, timeout, message):
    with pytest.raises(RankError, match=message):
        run_ranks(2, on_rank_one, *call, timeout=timeout)
