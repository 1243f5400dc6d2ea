"""atomo.all_reduce and atomo.all_gather, on real ranks."""

import os
import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import atomo
from ranks import run_ranks

AVG = dist.ReduceOp.AVG


def values(rank, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(rank))


def total(ranks, *shape):
    return sum(values(rank, *shape) for rank in ranks)


def error(estimate, truth):
    return float((estimate - truth).norm() / truth.norm())


def _dense():
    rank, size = dist.get_rank(), dist.get_world_size()
    for dtype in (torch.float32, torch.float64, torch.float16, torch.bfloat16):
        for shape in [(), (0, 3), (1,), (1001,), (5, 7, 3)]:
            every = [(4 * values(r, *shape)).round().to(dtype) for r in range(size)]
            own = every[rank].clone()
            assert all(map(torch.equal, atomo.all_gather(own, "dense"), every))
            assert atomo.all_reduce(own, "dense") is None
            assert torch.equal(own, sum(every))
    own = values(rank, 50)
    atomo.all_reduce(own, "dense", op=dist.ReduceOp(AVG))
    torch.testing.assert_close(own, total(range(size), 50) / size)


@pytest.mark.parametrize("size", [1, 3])
def test_dense_is_exact(size):
    run_ranks(size, _dense)


def _repeat(method, shape, times):
    torch.manual_seed(0)
    results = [values(dist.get_rank(), *shape) for _ in range(times)]
    for work in [atomo.all_reduce(x, method, AVG, async_op=True) for x in results]:
        work.wait()
    return torch.stack(results)


@pytest.mark.parametrize(
    ("method", "shape"),
    [("qsgd:bits=2", (5000,)), ("spectral:s=3", (60, 20)), ("terngrad:exchange=scatter", (7000,))],
)
def test_calls_are_independent_unbiased_and_the_same_on_all_ranks(method, shape):
    first, *others = run_ranks(3, _repeat, method, shape, 100)
    assert all(torch.equal(first, other) for other in others)
    truth = total(range(3), *shape) / 3
    single = sum(error(x, truth) for x in first) / len(first)
    assert single > 0.5  # So it was coded, vector or not.
    # A bias, or words that repeat, would keep the mean of 100 from being 10 times closer.
    assert error(first.mean(0), truth) == pytest.approx(single / 10, rel=0.15)


def _gather():
    own = values(dist.get_rank(), 4000)
    gathered = [atomo.all_gather(own, "qsgd:bits=4") for _ in range(2)]
    assert torch.equal(own, values(dist.get_rank(), 4000))
    return torch.stack([torch.stack(parts) for parts in gathered])


def test_all_gather_gives_each_ranks_estimate():
    first, *others = run_ranks(3, _gather)
    assert all(torch.equal(first, other) for other in others)
    assert not torch.equal(first[0], first[1])
    assert all(0.05 < error(first[0][rank], values(rank, 4000)) < 0.25 for rank in range(3))


def _odd_tensors():
    rank = dist.get_rank()
    whole, expected = values(rank, 8, 10), values(rank, 8, 10)
    expected[:, ::2] = total(range(2), 8, 10)[:, ::2]
    assert torch.equal(atomo.all_gather(whole.t(), "dense")[1], values(1, 8, 10).t())
    atomo.all_reduce(whole[:, ::2], "dense", async_op=True).wait()
    assert torch.equal(whole, expected)

    parameter = values(rank, 3, 4).t().requires_grad_()
    with torch.inference_mode():
        inference = values(rank, 3, 4).t()
    for tensor in (parameter, inference):
        atomo.all_reduce(tensor, "dense")
        assert torch.equal(tensor, total(range(2), 3, 4).t())


def test_strided_leaf_and_inference_tensors_are_written_in_place():
    run_ranks(2, _odd_tensors)


def _work():
    own = torch.ones(10)
    atomo.all_reduce(own, "dense")
    if dist.get_rank() == 1:
        dist.barrier()
    work = atomo.all_reduce(own, "dense", async_op=True)
    if dist.get_rank() == 0:
        assert not work.is_completed()
        with pytest.raises(RuntimeError, match="still in flight"):
            work.wait(timedelta(milliseconds=10))
        dist.barrier()
    assert work.get_future().then(lambda future: future.value()[0].sum()).wait() == 40
    assert work.wait(timedelta(seconds=30))
    assert work.is_completed()


def test_async_op_returns_before_the_peer_has_called():
    run_ranks(2, _work)


def _subgroups():
    rank = dist.get_rank()
    groups = [dist.new_group([0, 1]), dist.new_group([2, 3])]
    own = values(rank, 100)
    atomo.all_reduce(own, "dense", group=groups[rank // 2])
    assert torch.equal(own, total([rank, rank ^ 1], 100))
    with pytest.raises(ValueError, match="not in the process group"):
        atomo.all_reduce(own, "dense", group=groups[1 - rank // 2])
    torch.manual_seed(0)
    return [atomo.all_gather(values(0, 999), "terngrad", g)[0] for g in (groups[rank // 2], None)]


def test_subgroups_are_apart_and_draw_their_own_words():
    (left, world), _, (right, _), _ = run_ranks(4, _subgroups)
    assert not torch.equal(left, right)
    assert not torch.equal(left, world)


def resources():
    return len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))


def _remake(folder):
    rank, draws, counts = dist.get_rank(), [], []
    torch.manual_seed(0)
    for turn in range(4):
        held = dist.new_group()
        draws.append(atomo.all_gather(values(0, 999), "terngrad", held)[0])
        dist.destroy_process_group(held)
        with pytest.raises(ValueError, match="destroyed"):
            atomo.all_gather(values(0, 999), "terngrad", held)
        del held
        draws.append(atomo.all_gather(values(0, 999), "terngrad")[0])
        dist.destroy_process_group()
        time.sleep(0.05)  # The kernel lists a thread for a moment after it has been joined.
        counts.append(resources())
        store = dist.FileStore(f"{folder}/{turn}", 2)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=2)
        del store
    assert len({tuple(draw.tolist()) for draw in draws}) == len(draws)
    assert counts[0] == counts[-1]
    assert not atomo._dist.collectives._reducers


def test_groups_made_again_draw_new_words_and_leave_no_threads_or_sockets(tmp_path):
    run_ranks(2, _remake, tmp_path)


def _disagree():
    odd = dist.get_rank() == 2
    calls = {
        r"\[4, 6\].*\[6, 4\]": lambda: atomo.all_reduce(
            torch.ones((4, 6)[:: 1 - 2 * odd]), "dense"
        ),
        r"\[5\].*\[6\]": lambda: atomo.all_gather(torch.ones(5 + odd), "dense"),
        "qsgd.*dense": lambda: atomo.all_reduce(torch.ones(500), "dense" if odd else "qsgd"),
        "sum.*mean": lambda: atomo.all_reduce(
            torch.ones(5), "dense", AVG if odd else dist.ReduceOp.SUM
        ),
        "reduce.*gather": lambda: [atomo.all_reduce, atomo.all_gather][odd](torch.ones(5), "dense"),
    }
    for pattern, call in [*calls.items()] * 2:  # The second time, each rank knows its own plan.
        with pytest.raises(RuntimeError, match=f"ranks disagree.*{pattern}"):
            call()
    own = torch.ones(5)
    atomo.all_reduce(own, "dense")
    assert own.tolist() == [3] * 5


def test_ranks_that_disagree_all_raise_and_can_go_on():
    run_ranks(3, _disagree)


def _lose_peer():
    atomo.all_reduce(torch.ones(5), "dense")
    dist.barrier()
    if dist.get_rank() == 1:
        os._exit(1)
    with pytest.raises(RuntimeError, match="all-reduce failed"):
        atomo.all_reduce(torch.ones(5), "dense", async_op=True).wait()


def test_a_lost_peer_raises():
    run_ranks(2, _lose_peer, may_die=[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tensor": torch.ones(3, dtype=torch.int64)}, "dtype.*float32"),
        ({"tensor": torch.ones(3, dtype=torch.complex64)}, "dtype.*float32"),
        ({"tensor": torch.ones(3).to_sparse()}, "layout Sparse"),
        ({"tensor": torch.ones(3, device="meta")}, "device meta"),
        ({"tensor": torch.ones(1).expand(3)}, "share memory"),
        ({"tensor": [1.0]}, "must be a torch.Tensor"),
        ({"method": "qsdg"}, "qsgd"),
        ({"method": AVG}, "method must be a string"),
        ({"op": dist.ReduceOp.MAX}, "SUM or ReduceOp.AVG, not.*MAX"),
        ({"op": "sum"}, "SUM or ReduceOp.AVG"),
        ({"group": "world"}, "must be a ProcessGroup"),
        ({}, "init_process_group"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        atomo.all_reduce(**{"tensor": torch.ones(3), "method": "qsgd", **change})
