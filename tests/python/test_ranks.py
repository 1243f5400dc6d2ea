"""The launcher that the distributed tests rest on must be able to fail."""

import os
import time

import pytest
import torch
import torch.distributed as dist

from ranks import RankError, SharedLaunch, run_ranks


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


def passes():
    assert sum_of_ranks(0)[1] == 1


def raises():
    on_rank_one(int, "x")


def skips():
    pytest.skip("for a reason")


def hangs():
    on_rank_one(time.sleep, 600)


def test_each_check_of_a_shared_launch_has_its_own_outcome():
    launch = SharedLaunch(2, [raises, skips, hangs, passes], check_timeout=1)
    launch.report(passes)
    with pytest.raises(RankError, match=r"(?s)rank 1 raised.*ValueError"):
        launch.report(raises)
    with pytest.raises(pytest.skip.Exception, match="for a reason"):
        launch.report(skips)
    with pytest.raises(RankError, match=r"(?s)rank 1: Timeout.*in hangs"):
        launch.report(hangs)


def test_a_shared_launch_that_cannot_start_fails_every_check():
    launch = SharedLaunch(1, [skips, passes], backend="absent")
    for check in (skips, passes):
        with pytest.raises(RankError, match=r"(?i)absent"):
            launch.report(check)
