"""Horovod's operations and optimizer on some of the ranks."""

import os
import time

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import atomo.horovod as hvd
from atomo.horovod import _coordinator
from ranks import shared_launch


def values(rank, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(rank))


def fresh(*lists_of_ranks):
    dist.barrier()
    hvd.shutdown()
    sets = [hvd.ProcessSet(ranks) for ranks in lists_of_ranks]
    hvd.init(process_sets=sets)
    return sets


def every_operation_involves_the_members_alone():
    (pair,) = fresh([2, 1])
    rank, own = hvd.rank(), values(hvd.rank(), 3, 2)
    assert (pair.ranks, pair.size(), pair.included()) == ([1, 2], 2, rank > 0)
    assert (hvd.global_process_set.ranks, hvd.global_process_set.rank()) == ([0, 1, 2], rank)
    if rank == 0:
        with pytest.raises(ValueError, match=r"rank 0 is not in ProcessSet\(\[1, 2\]\)"):
            hvd.allreduce(own, process_set=pair)
    else:
        among, both = {"process_set": pair}, torch.stack([values(1, 3, 2), values(2, 3, 2)])
        assert pair.rank() == rank - 1
        assert_close(hvd.allreduce(own, **among), both.mean(0))
        assert_close(hvd.synchronize(hvd.allreduce_async(own, op=hvd.Max, **among)), both.amax(0))
        sparse = hvd.sparse_allreduce_async(own.to_sparse(), "s", hvd.Average, pair)()
        assert_close(sparse.to_dense(), both.mean(0))
        assert_close(hvd.allgather(own, **among), both.flatten(0, 1))
        assert_close(hvd.reducescatter(own, **among), both.mean(0).tensor_split(2)[rank - 1])
        assert_close(hvd.alltoall(own[:2], **among), both[:, rank - 1])
        for root in (1, 2):
            assert_close(hvd.broadcast_(own.clone().t(), root, **among), both[root - 1].t())
            assert hvd.broadcast_object(rank, root, **among) == root
        for operation in (hvd.allreduce, hvd.reducescatter):
            coded = operation(torch.full([600], 2.0 * rank), compression="terngrad", **among)
            assert_close(coded, torch.full_like(coded, 3))
        hvd.barrier(pair)
        with pytest.raises(ValueError, match=r"one of \[1, 2\], not 0"):
            hvd.broadcast(own, 0, **among)
        with pytest.raises(hvd.HorovodInternalError, match=r"rank 1 has .* where rank 2 has"):
            hvd.allreduce(own[:rank], **among)
    dist.barrier()  # Rank 0 has been here all along, and has made no call.


def gradients_stay_within_the_set():
    (pair,) = fresh([0, 2])
    if not pair.included():
        return
    rank, own = hvd.rank(), torch.ones(2, requires_grad=True)

    def gradient(operation, *arguments, **options):
        output = operation(own, *arguments, process_set=pair, **options)
        return torch.autograd.grad(output, own, torch.full_like(output, rank + 1))[0].tolist()

    assert gradient(hvd.allreduce) == gradient(hvd.allgather) == [2, 2]
    assert gradient(hvd.broadcast, 2) == [rank, rank]
    assert gradient(hvd.alltoall) == [1, 3]
    assert gradient(hvd.reducescatter, op=hvd.Sum) == [2, 6]


def overlapping_sets_share_names_and_ignore_order():
    sets = [each for each in fresh([0, 1], [1, 2], [0, 2]) if each.included()]
    sets = [*sets, hvd.global_process_set][:: (-1) ** hvd.rank()]
    own = torch.tensor(hvd.rank())
    handles = [hvd.allreduce_async(own, name="x", op=hvd.Sum, process_set=each) for each in sets]
    assert [hvd.synchronize(handle) for handle in handles] == [sum(each.ranks) for each in sets]


def step(process_set, gradient, compression=hvd.Compression.none):
    weight = torch.zeros_like(gradient, requires_grad=True)
    optimizer = hvd.DistributedOptimizer(
        torch.optim.SGD([weight], lr=1), compression=compression, process_set=process_set
    )
    (weight * gradient).sum().backward()
    optimizer.step()
    optimizer.compression_state.load_state_dict(optimizer.compression_state.state_dict())
    return -weight.detach()


def the_optimizer_averages_within_its_set():
    pair, *singles = fresh([1, 2], [0], [1], [2])
    rank = hvd.rank()
    expected = (values(1, 4, 4) + values(2, 4, 4)) / 2 if rank else values(0, 4, 4)
    assert_close(step(pair, values(rank, 4, 4)), expected)

    same = values(0, 64, 64)
    errors = hvd.allgather((step(singles[rank], same, "qsgd:bits=4") - same).view(1, -1))
    assert (errors.corrcoef() - torch.eye(3)).abs().max() < 0.1


def a_joined_rank_adds_zeros_in_its_sets():
    (pair,) = fresh([1, 2])
    rank, six = hvd.rank(), torch.full([2, 2], 6.0)
    weight = torch.zeros(2, 2, requires_grad=True)
    optimizer = hvd.DistributedOptimizer(torch.optim.SGD([weight], lr=1), process_set=pair)
    if rank == 1:
        assert hvd.allreduce(six, process_set=pair).equal(six / 2)
        with pytest.raises(hvd.HorovodInternalError, match=r"ranks \[2\] have joined"):
            hvd.reducescatter(six, process_set=pair)
        (weight * six).sum().backward()
        optimizer.synchronize()
        assert weight.grad.equal(six / 2)
    hvd.join()
    if pair.included():
        assert hvd.allreduce(six, process_set=pair).equal(six)


def a_failed_join_closes_the_sets_that_it_had_reached():
    _coordinator._DEADLOCK_SECONDS = 0.2
    (pair,) = fresh([0, 1])
    rank, one = hvd.rank(), torch.ones(1)
    with pytest.raises(hvd.HorovodInternalError, match="every rank waits"):
        hvd.allreduce(one, name=str(rank)) if rank else hvd.join()
    hvd.barrier()
    if pair.included():
        with pytest.raises(hvd.HorovodInternalError, match=["add it again", "no longer"][rank]):
            hvd.allreduce(one, process_set=pair)
    assert hvd.remove_process_set(pair)
    if hvd.add_process_set(pair).included():
        assert hvd.allreduce(one, op=hvd.Sum, process_set=pair) == 2


def removal_frees_the_set_and_spares_the_others():
    fresh()
    rank, ones, counts = hvd.rank(), torch.ones(600), []
    for _ in range(3):
        assert_close(hvd.allreduce(ones, compression="terngrad"), ones)
        pair = hvd.add_process_set([0, 2])
        if pair.included():
            assert_close(hvd.allreduce(ones, compression="terngrad", process_set=pair), ones)
        unpaired = hvd.allreduce_async(ones, name="x", process_set=pair) if rank == 0 else None
        assert hvd.remove_process_set(pair)
        if unpaired:
            with pytest.raises(hvd.HorovodInternalError, match="has been removed"):
                hvd.synchronize(unpaired)
        assert (pair.process_set_id, pair.size(), pair.rank()) == (None, None, None)
        assert not hvd.remove_process_set(pair)
        dist.barrier()
        time.sleep(0.05)  # The kernel lists a thread for a moment after it has been joined.
        counts.append([len(os.listdir(f"/proc/self/{kind}")) for kind in ("task", "fd")])
    assert counts[0] == counts[-1]
    assert not hvd.remove_process_set(hvd.global_process_set)


def only_the_default_seed_differs_between_sets():
    def estimate(process_set, seed):
        weight = torch.nn.Parameter(torch.zeros(64, 64))
        optimizer = hvd.DistributedOptimizer(
            torch.optim.SGD([weight], 1), compression="qsgd", process_set=process_set, seed=seed
        )
        assert (
            not process_set.included() or optimizer.compression_state.state_dict()["seed"] == seed
        )
        if process_set.included():
            weight.backward(values(0, 64, 64))
            optimizer.step()
        return weight.detach()

    sets = fresh([0, 1], [0, 2])
    for seed in (0, 7):
        first, second = (estimate(own, seed) for own in sets)
        assert hvd.rank() != 0 or first.equal(second) == (seed != 0)


def bad_sets_are_refused():
    (pair,) = fresh([0, 1])
    invalid = {
        "list of ranks, not 2": lambda: hvd.ProcessSet(2),
        r"one or more ranks.*not \[\]": lambda: hvd.add_process_set([]),
        r"distinct.*not \[1, 1\]": lambda: hvd.ProcessSet([1, 1]),
        r"from 0 to 2, not \[0, 3\]": lambda: hvd.add_process_set([0, 3]),
        "added already": lambda: hvd.add_process_set([1, 0]),
        "not in use": lambda: hvd.barrier(hvd.ProcessSet([0, 2])),
        r"hvd.ProcessSet, not \[0, 1\]": lambda: hvd.barrier([0, 1]),
        "or 'dynamic', not 'static'": lambda: hvd.init(process_sets="static"),
    }
    for pattern, call in invalid.items():
        with pytest.raises(ValueError, match=pattern):
            call()
    with pytest.raises(hvd.HorovodInternalError, match=r"rank 0 has \[0\] where rank 1 has \[1\]"):
        hvd.add_process_set([hvd.rank()])
    hvd.init(process_sets="dynamic")
    hvd.shutdown()
    assert pair.process_set_id is None


test_process_sets = shared_launch(
    3,
    [
        every_operation_involves_the_members_alone,
        gradients_stay_within_the_set,
        overlapping_sets_share_names_and_ignore_order,
        the_optimizer_averages_within_its_set,
        a_joined_rank_adds_zeros_in_its_sets,
        a_failed_join_closes_the_sets_that_it_had_reached,
        removal_frees_the_set_and_spares_the_others,
        only_the_default_seed_differs_between_sets,
        bad_sets_are_refused,
    ],
)
