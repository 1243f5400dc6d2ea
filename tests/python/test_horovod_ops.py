"""Horovod's operations on tensors and objects."""

import os
import threading
import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import atomo.horovod as hvd
from atomo.horovod import _built, _coordinator
from ranks import run_ranks


def values(rank, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(rank))


def every(*shape):
    return torch.stack([values(rank, *shape) for rank in range(hvd.size())])


def _allreduce():
    hvd.init()
    rank, all_values = hvd.rank(), every(4, 5)
    own = values(rank, 4, 5)
    assert_close(hvd.allreduce(own), all_values.mean(0))
    assert_close(hvd.allreduce(own, average=False, name="sum"), all_values.sum(0))
    assert_close(hvd.allreduce(own, op=hvd.Min), all_values.amin(0))
    assert_close(hvd.allreduce(own, op=hvd.Max, prescale_factor=-1), -all_values.amin(0))
    product = hvd.allreduce(own, op=hvd.Product, prescale_factor=2, postscale_factor=3)
    assert_close(product, 3 * (2 * all_values).prod(0))
    assert_close(hvd.synchronize(hvd.allreduce_async(own.t())), all_values.mean(0).t())
    assert_close(hvd.allreduce(own * 1j), all_values.mean(0) * 1j)
    assert hvd.allreduce(own[:0]).shape == (0, 5)
    assert torch.equal(own, all_values[rank])

    half = hvd.allreduce(own, compression=hvd.Compression.fp16)
    assert torch.equal(half, half.half().float())
    assert_close(half, all_values.mean(0), atol=3e-3, rtol=0)
    assert hvd.allreduce(torch.tensor(60000.0).half()).item() == pytest.approx(60000, rel=1e-3)
    coded = hvd.allreduce(values(rank, 3000), compression="qsgd:bits=4")
    assert 0.05 < (coded - every(3000).mean(0)).norm() / coded.norm() < 0.25

    column = own[:, 1]
    assert hvd.allreduce_(column, op=hvd.Sum) is column
    assert_close(own[:, :2], torch.stack([all_values[rank, :, 0], all_values.sum(0)[:, 1]], 1))
    with torch.inference_mode():
        assert hvd.allreduce(torch.tensor(float(rank))) == (hvd.size() - 1) / 2

    counts = range(100, 100 + hvd.size())
    for dtype in (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64):
        mean = hvd.allreduce(torch.tensor([counts[rank]], dtype=dtype))
        assert_close(mean, torch.tensor([sum(counts) // hvd.size()], dtype=dtype))
    assert hvd.allreduce(torch.tensor(2**60 + 1), op=hvd.Sum).item() == (2**60 + 1) * hvd.size()
    assert hvd.allreduce(torch.tensor(5), op=hvd.Max, postscale_factor=0.5) == 2

    group = [values(rank, 3), torch.tensor([rank]), values(rank, 2, 2)]
    sums = [every(3).sum(0), torch.tensor([sum(range(hvd.size()))]), every(2, 2).sum(0)]
    assert_close(hvd.grouped_allreduce(group, op=hvd.Sum), sums)
    assert_close(hvd.synchronize(hvd.grouped_allreduce_async(group, op=hvd.Sum)), sums)
    assert hvd.grouped_allreduce_(group, op=hvd.Sum)[2] is group[2]
    assert_close(group, sums)

    sparse = hvd.sparse_allreduce_async(values(rank, 6, 2).relu().to_sparse(), "s", hvd.Average)()
    assert_close(sparse.to_dense(), every(6, 2).relu().mean(0))


@pytest.mark.parametrize("size", [1, 3])
def test_allreduce_in_every_form(size):
    run_ranks(size, _allreduce)


def _copies():
    hvd.init()
    rank = hvd.rank()
    for dtype in (torch.float32, torch.bfloat16, torch.int16, torch.bool):
        parts = [(3 * values(r, r, 2)).to(dtype) for r in range(3)]
        assert_close(hvd.allgather(parts[rank]), torch.cat(parts))
        own = (3 * values(rank, 2, 3)).relu().to(dtype).t()
        expected = (3 * values(2, 2, 3)).relu().to(dtype).t()
        assert_close(hvd.broadcast(own, root_rank=2), expected)
        assert rank == 2 or not torch.equal(own, expected)
        assert hvd.broadcast_(own, 2) is own
        assert_close(own, expected)
    assert hvd.synchronize(hvd.allgather_async(torch.tensor(rank))).tolist() == [0, 1, 2]
    assert hvd.allgather(torch.ones(0, 2)).shape == (0, 2)
    groups = [[values(r, r, 2), torch.full([3 - r], r)] for r in range(3)]
    gathered = [torch.cat(parts) for parts in zip(*groups, strict=True)]
    assert_close(hvd.grouped_allgather(groups[rank]), gathered)
    assert_close(hvd.synchronize(hvd.grouped_allgather_async(groups[rank])), gathered)
    assert hvd.broadcast_object({"from": rank}, root_rank=1) == {"from": 1}
    assert hvd.allgather_object("x" * 1000 * rank) == ["", "x" * 1000, "x" * 2000]

    for form in (torch.nn.Module.state_dict, torch.nn.Module.named_parameters):
        torch.manual_seed(rank)
        model = torch.nn.Sequential(*(torch.nn.Linear(2, 2) for _ in range(20)))
        roots = hvd.broadcast_object(model.state_dict(), 1)
        hvd.broadcast_parameters(form(model), root_rank=1)
        assert_close(model.state_dict(), roots)


def test_allgather_broadcast_and_objects():
    run_ranks(3, _copies)


def _scatters():
    hvd.init()
    rank, size = hvd.rank(), hvd.size()

    def own_rows(whole):
        each, extra = divmod(len(whole), size)
        return whole[rank * each + min(rank, extra) :][: each + (rank < extra)]

    for rows in (6, 7, 2, 0):
        own = values(rank, 5, rows).t()
        total = own_rows(every(5, rows).sum(0).t())
        assert_close(hvd.reducescatter(own), total / size)
        with torch.inference_mode():
            assert_close(hvd.reducescatter(own.clone(), prescale_factor=2), 2 * total / size)
        assert_close(hvd.reducescatter(own * 1j, op=hvd.Sum), total * 1j)
        handle = hvd.reducescatter_async(own, prescale_factor=2, postscale_factor=3)
        assert_close(hvd.synchronize(handle), 6 * total / size)
        coded = hvd.reducescatter(own, compression="qsgd:bits=8", op=hvd.Sum)
        assert_close(coded, total, atol=0.1, rtol=0)
        assert own.equal(values(rank, 5, rows).t())
    assert hvd.reducescatter(torch.full([size], 60000.0).half()) == pytest.approx(60000, rel=1e-3)

    counts = range(100, 100 + size)
    dtypes = [torch.uint8, torch.int16, torch.int64, torch.bfloat16]
    group = [torch.full([size], counts[rank], dtype=dtype) for dtype in dtypes]
    means = [torch.tensor([sum(counts) // size], dtype=dtype) for dtype in dtypes]
    assert_close(hvd.synchronize(hvd.grouped_reducescatter_async(group)), means)
    assert_close(hvd.grouped_reducescatter(group[:3], compression="terngrad"), means[:3])

    own, mean = values(rank, 31, 100), own_rows(every(31, 100).mean(0))
    draws = torch.stack([hvd.reducescatter(own, compression="qsgd:bits=4") for _ in range(25)])
    assert 0.05 < (draws[0] - mean).norm() / mean.norm() < 0.25
    assert (draws.mean(0) - mean).norm() < 0.25 * (draws[0] - mean).norm()
    half = hvd.reducescatter(own, compression=hvd.Compression.fp16)
    assert torch.equal(half, half.half().float())
    assert_close(half, mean, atol=3e-3, rtol=0)


@pytest.mark.parametrize("size", [1, 3])
def test_reducescatter_in_every_form(size):
    run_ranks(size, _scatters)


def _all_to_all():
    hvd.init()
    rank, splits = hvd.rank(), [[0, 0, 0], [0, 2, 1], [0, 1, 3]]  # Rank 1 keeps its last row.
    for dtype in (torch.float32, torch.bfloat16, torch.int16, torch.bool):
        tensors = [(3 * values(r, 2, 4)).relu().to(dtype).t() for r in range(3)]
        parts = [tensors[r][: sum(splits[r])].split(splits[r])[rank] for r in range(3)]
        expected = torch.cat(parts), torch.tensor([len(part) for part in parts], dtype=torch.int32)
        assert_close(hvd.alltoall(tensors[rank], splits[rank]), expected)
        handle = hvd.alltoall_async(tensors[rank], torch.tensor(splits[rank]))
        assert_close(hvd.synchronize(handle), expected)
    assert_close(hvd.alltoall(values(rank, 6)), every(3, 2)[:, rank].flatten())
    assert hvd.alltoall(torch.ones(3, 0)).shape == (3, 0)
    with pytest.raises(ValueError, match="4 rows do not divide evenly among 3 ranks"):
        hvd.alltoall(torch.ones(4))


def test_alltoall():
    run_ranks(3, _all_to_all)


def _gradients():
    hvd.init()
    rank, own = hvd.rank(), torch.ones(hvd.rank() + 1, requires_grad=True)

    def gradient(output):
        return torch.autograd.grad(output, own, (rank + 1) * torch.ones_like(output))[0].tolist()

    assert gradient(hvd.allreduce(own[0], name="x"))[0] == 1.5
    assert gradient(hvd.allreduce(own[0], op=hvd.Sum, prescale_factor=2))[0] == 6
    assert gradient(hvd.grouped_allreduce([own[0], torch.tensor(1), 2 * own[0]])[2])[0] == 3
    assert gradient(hvd.allgather(own) * torch.tensor([2, 4, 6])) == [[3], [6, 9]][rank]
    assert gradient(hvd.broadcast(own[0], 1))[0] == [0, 1.5][rank]
    mixed = hvd.grouped_allgather([torch.tensor([True]), own[0], own])
    assert gradient(mixed[2] * torch.tensor([2, 4, 6])) == [[3], [6, 9]][rank]
    assert gradient(hvd.allgather(own[0]).mul_(2))[0] == 3
    assert gradient(hvd.alltoall(own, [[0, 1], [1, 0]][rank])[0]) == [[2], [1, 0]][rank]
    three = own[0] * torch.tensor([1, 10, 100])  # Rank 0 gets two of the rows.
    assert gradient(hvd.reducescatter(three).mul_(2))[0] == 2 * 211
    three = own[0] * torch.tensor([1, 10, 100])
    assert gradient(hvd.reducescatter(three, op=hvd.Sum, postscale_factor=3))[0] == 2 * 3 * 211
    with pytest.raises(RuntimeError, match="not for Max"):
        gradient(hvd.allreduce(own[0], op=hvd.Max))


def test_operations_are_differentiable():
    run_ranks(2, _gradients)


def _by_name():
    hvd.init()
    rank = hvd.rank()
    order = torch.randperm(30, generator=torch.Generator().manual_seed(rank)).tolist()
    handles = {}
    for n in order:
        handles[n] = hvd.allreduce_async(torch.tensor(100.0 * n + rank), name=f"tensor {n}")
        time.sleep(0.001 * (n % 3))
    assert [hvd.synchronize(handles[n]).item() for n in range(30)] == list(range(1, 3000, 100))

    if rank == 0:
        early = hvd.allreduce_async(torch.ones(1), name="late")
        assert not hvd.poll(early)
        with pytest.raises(ValueError, match="'late' is already in flight"):
            hvd.allreduce_async(torch.ones(1), name="late")
    assert hvd.allreduce(torch.tensor(rank), op=hvd.Sum) == 3  # It overtakes the named one.
    hvd.barrier()
    handle = early if rank == 0 else hvd.allreduce_async(torch.ones(1), name="late")
    assert hvd.synchronize(handle) == 1
    assert hvd.poll(handle)

    results = {}

    def call(n):
        results[n] = hvd.allreduce(torch.tensor(n), name=f"thread {n}").item()

    threads = [threading.Thread(target=call, args=[n]) for n in order if n < 4]
    for method in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            method(thread)
    assert results == {n: n for n in range(4)}


def test_operations_pair_by_name_in_any_order():
    run_ranks(3, _by_name)


def _mismatches():
    _coordinator._DEADLOCK_SECONDS = 0.2
    hvd.init()
    rank, one = hvd.rank(), torch.ones(2)
    calls = {
        r"tensors of allreduce 'x'.*\[2\].*\[3\]": lambda: hvd.allreduce(
            torch.ones(2 + rank), name="x"
        ),
        "float32.*float64": lambda: hvd.allreduce([one, one.double()][rank]),
        "Sum.*Max": lambda: hvd.allreduce(one, op=[hvd.Sum, hvd.Max][rank]),
        "root_rank": lambda: hvd.broadcast(one, rank),
        "rows": lambda: hvd.allgather(torch.ones(2, 2 + rank)),
        "allreduce.*reducescatter": lambda: [hvd.allreduce, hvd.reducescatter][rank](one),
        r"rows.*\[2\].*\[3\]": lambda: hvd.alltoall(torch.ones(2, 2 + rank)),
        "allreduce.*allgather": lambda: [hvd.allreduce, hvd.allgather][rank](one),
        r"'0' on ranks \[0\]": lambda: hvd.allreduce(one, name=str(rank)),
    }
    for pattern, call in calls.items():
        with pytest.raises(hvd.HorovodInternalError, match=pattern):
            call()
        assert hvd.allreduce(one, op=hvd.Sum).tolist() == [2, 2]


def test_ranks_that_disagree_all_raise_and_can_go_on():
    run_ranks(2, _mismatches)


def _join():
    hvd.init()
    rank, six = hvd.rank(), torch.full([300], 6.0)
    for _ in range(2):
        if rank != 1:
            assert hvd.allreduce(six)[0] == 4
            assert hvd.allreduce(six, compression="terngrad", op=hvd.Sum)[0] == pytest.approx(12)
            assert hvd.allreduce(six.int(), op=hvd.Min)[0] == 6
            assert hvd.sparse_allreduce_async(six.to_sparse(), "s", hvd.Sum)().to_dense()[0] == 12
            hvd.barrier()
            with pytest.raises(hvd.HorovodInternalError, match=r"ranks \[1\] have joined"):
                hvd.allgather(six)
        if rank == 0:
            assert hvd.allreduce(six)[0] == 2
        assert hvd.join() == 0
        assert hvd.allreduce(six)[0] == 6


def test_joined_ranks_add_zeros():
    run_ranks(3, _join)


def _leave(abruptly):
    hvd.init()
    hvd.barrier()
    if hvd.rank() == 1:
        return os._exit(1) if abruptly else hvd.shutdown()
    for _ in range(2):
        with pytest.raises(hvd.HorovodInternalError, match="exited or shut down"):
            hvd.allreduce(torch.ones(1))


@pytest.mark.parametrize("abruptly", [False, True])
def test_a_rank_that_leaves_makes_the_others_raise(abruptly):
    run_ranks(2, _leave, abruptly, may_die=[1])


def _poll_for_different_names():
    dist.barrier()
    dist.set_timeout(timedelta(seconds=1))
    hvd.init()
    handle = hvd.allreduce_async(torch.ones(1), name=str(hvd.rank()))
    while not hvd.poll(handle):
        time.sleep(0.01)
    with pytest.raises(hvd.HorovodInternalError, match=r"waited 1 s.*'0' on ranks \[0\]"):
        hvd.synchronize(handle)


@pytest.mark.skipif(not hasattr(dist, "set_timeout"), reason="this torch cannot change a timeout")
def test_a_mismatch_that_no_thread_waits_for_times_out():
    run_ranks(2, _poll_for_different_names)


def _leave_in_flight():
    _coordinator._STOP_SECONDS = 0.2
    hvd.init()
    if hvd.rank() == 0:
        handle = hvd.allreduce_async(torch.ones(1))
        hvd.shutdown()
        assert threading.active_count() == 1
        with pytest.raises(hvd.HorovodInternalError, match="shutdown"):
            hvd.synchronize(handle)
    dist.barrier()


def test_shutdown_does_not_wait_for_a_peer_that_is_busy_elsewhere():
    run_ranks(3, _leave_in_flight)


def _restart():
    counts = []
    for _ in range(3):
        hvd.init()
        hvd.init()
        assert hvd.allreduce(torch.ones(300), compression="terngrad")[0] == pytest.approx(1)
        assert (hvd.local_rank(), hvd.local_size()) == (dist.get_rank(), 2)
        assert (hvd.cross_rank(), hvd.cross_size(), hvd.is_homogeneous()) == (0, 1, True)
        hvd.shutdown()
        assert not hvd.is_initialized()
        dist.barrier()  # The script's own group lives on.
        time.sleep(0.05)  # The kernel lists a thread for a moment after it has been joined.
        counts.append([len(os.listdir(f"/proc/self/{kind}")) for kind in ("task", "fd")])
    assert counts[0] == counts[-1]


def test_shutdown_frees_threads_and_sockets():
    run_ranks(2, _restart)


def _refusals():
    one = torch.ones(2)
    with pytest.raises(ValueError, match=r"hvd\.init"):
        hvd.rank()
    hvd.init()
    invalid = {
        "only one of them": lambda: hvd.allreduce(one, average=True, op=hvd.Sum),
        "op must be": lambda: hvd.allreduce(one, op="sum"),
        "must be a torch.Tensor": lambda: hvd.allreduce(1.0),
        "torch.bool": lambda: hvd.allreduce(one.bool()),
        "sparse": lambda: hvd.allreduce(one.to_sparse()),
        "device meta": lambda: hvd.allgather(one.to("meta")),
        "share memory": lambda: hvd.allreduce_(one[:1].expand(3)),
        "name must be": lambda: hvd.allreduce(one, name=3),
        "must be finite": lambda: hvd.allreduce(one, prescale_factor=float("nan")),
        "compression must be": lambda: hvd.allreduce(one, compression=4),
        "a method needs": lambda: hvd.allreduce(one, compression="qsgd", op=hvd.Max),
        "needs tensors": lambda: hvd.grouped_allreduce_([]),
        "reducescatter splits.*scalar": lambda: hvd.grouped_reducescatter([one, one[0]]),
        "reducescatter needs op": lambda: hvd.reducescatter(one, op=hvd.Max),
        "alltoall splits.*scalar": lambda: hvd.alltoall(one[0]),
        r"at most the tensor's 2; it is \[3\]": lambda: hvd.alltoall(one, [3]),
        r"whole number.*it is \[1.0\]": lambda: hvd.alltoall(one, one[:1]),
        r"each of the 1 ranks.*it is \[1, 1\]": lambda: hvd.alltoall(one, [1, 1]),
        "from 0 to 0": lambda: hvd.broadcast(one, 1),
        "must come from": lambda: hvd.synchronize(7),
        "broadcast_object": lambda: hvd.broadcast_parameters({"extra": 1}, 0),
    }
    for pattern, call in invalid.items():
        with pytest.raises(ValueError, match=pattern):
            call()
    absent = {
        "Adasum": lambda: hvd.allreduce(one, op=hvd.Adasum),
        "elastic": lambda: hvd.elastic.run,
        "comm=": lambda: hvd.init(comm=[0]),
    }
    for pattern, call in absent.items():
        with pytest.raises(NotImplementedError, match=f"does not offer.*{pattern}"):
            call()
    assert hvd.gloo_built()
    assert not hvd.mpi_built()


def test_bad_arguments_and_what_is_not_offered():
    run_ranks(1, _refusals)


def test_nccl_built_is_a_version_code(monkeypatch):
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(torch.cuda.nccl, "version", lambda: (2, 21, 5, "suffix"))
    for has_cuda, code in [(False, 0), (True, 22105)]:
        monkeypatch.setattr(_built, "cuda_built", lambda has_cuda=has_cuda: has_cuda)
        assert (hvd.nccl_built(), type(hvd.nccl_built())) == (code, int)
