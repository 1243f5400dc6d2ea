"""Which calls reach NCCL and which Gloo. NCCL is a recorder here, and CUDA tensors are fakes."""

from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch._C._distributed_c10d import Backend, _create_work_from_future
from torch._subclasses import FakeTensorMode

from atomo._dist import backend as _backend
from ranks import shared_launch

pytestmark = pytest.mark.skipif(
    not hasattr(Backend, "supports_window"), reason="this torch has no backends in Python"
)
TIMEOUT = timedelta(seconds=50)


class Recorder(Backend):
    supports_coalescing = supports_splitting = True

    def __init__(self, rank, size):
        super().__init__(rank, size)
        self.calls = []

    def note(self, name):
        self.calls.append(name)
        done = torch.futures.Future()
        done.set_result([])
        return _create_work_from_future(done)

    def getBackendName(self):
        return "nccl"

    def broadcast(self, *_):
        return self.note("broadcast")

    def allreduce(self, *_):
        return self.note("allreduce")

    def barrier(self, *_):
        return self.note("barrier")

    def start_coalescing(self):
        self.note("start")

    def end_coalescing(self):
        return self.note("end")

    def set_timeout(self, _):
        self.note("set_timeout")

    def abort(self):
        self.note("abort")

    def shutdown(self):
        self.note("shutdown")

    def split(self, store, ranks, options):
        self.note("split")
        self.child = Recorder(ranks.index(self.rank()), len(ranks))
        return self.child


def two_sided():
    store, nccl = dist.new_group().get_group_store(), Recorder(dist.get_rank(), 2)
    backend = _backend._join(store, dist.get_rank(), 2, TIMEOUT, "two-sided", nccl)
    group = dist.ProcessGroup(store, dist.get_rank(), 2)
    for device in ("cpu", "cuda"):
        group._register_backend(torch.device(device), dist.ProcessGroup.BackendType.CUSTOM, backend)
    group._set_default_backend(dist.ProcessGroup.BackendType.CUSTOM)
    return group, backend, nccl


def tensors_choose_by_their_device():
    _, backend, nccl = two_sided()
    with FakeTensorMode():
        on_gpu = torch.empty(8, device="cuda")
    on_host = torch.ones(8)
    for tensor in (on_gpu, on_host):
        backend.broadcast([tensor]).wait()
        backend.allreduce([tensor]).wait()
    assert nccl.calls == ["broadcast", "allreduce"]
    assert on_host.eq(2).all()
    assert backend.inner(torch.device("cuda")) is nccl


def a_barrier_goes_to_the_gpu_that_it_names():
    _, backend, nccl = two_sided()
    options = dist.BarrierOptions()
    backend.barrier(options).wait()
    assert nccl.calls == []
    options.device_ids = [0]
    backend.barrier(options).wait()
    assert nccl.calls == ["barrier"]


def a_batch_waits_for_its_host_operations():
    group, _, nccl = two_sided()
    cpu, rank = torch.device("cpu"), dist.get_rank()
    sent, received = torch.full((2**20,), rank + 1.0), torch.zeros(2**20)
    group._start_coalescing(cpu)
    group.send([sent], 1 - rank, 0)
    group.recv([received], 1 - rank, 0)
    group._end_coalescing(cpu).wait()
    assert received.eq(2 - rank).all()
    assert nccl.calls == ["start", "end"]


def a_split_divides_nccl_only_if_it_has_connected():
    for is_bound in (True, False):
        group, _, nccl = two_sided()
        if is_bound:
            nccl.bound_device_id = torch.device("cuda", 0)
        options = Backend.Options("nccl", TIMEOUT)
        part = group.split_group([1, 0], opts=options, group_name="part")
        assert nccl.calls.count("split") == is_bound
        inner = part._get_backend(torch.device("cuda")).inner(torch.device("cuda"))
        assert (inner is getattr(nccl, "child", None)) == is_bound
        values = torch.tensor([float(dist.get_rank())])
        part.broadcast([values]).wait()
        assert (part.rank(), values.item()) == (1 - dist.get_rank(), 1)


def the_rest_reaches_nccl():
    _, backend, nccl = two_sided()
    backend.set_timeout(TIMEOUT / 2)
    assert backend.inner(torch.device("cpu")).options._timeout == TIMEOUT / 2
    backend.abort()
    backend.shutdown()
    assert nccl.calls == ["set_timeout", "abort", "shutdown"]


test_with_both_backends = shared_launch(
    2,
    [
        tensors_choose_by_their_device,
        a_barrier_goes_to_the_gpu_that_it_names,
        a_batch_waits_for_its_host_operations,
        a_split_divides_nccl_only_if_it_has_connected,
        the_rest_reaches_nccl,
    ],
)
