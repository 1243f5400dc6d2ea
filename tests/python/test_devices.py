"""Payloads on each kind of device, and jobs that must leave a GPU alone."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.distributed as dist

import atomo
from atomo._dist.groups import backend_for
from atomo._loader import native
from devices import assert_coded, both_kinds, exact_backend, total_of, values_of
from ranks import run_ranks
from training import matrices, noise, train

QUANTISERS = ["qsgd:bits=4", "qsgd:bits=3,block=100", "lq:q=3", "terngrad", "qsgd:coding=elias"]
SAMPLERS = ["spectral:s=3", "spectral:solver=svd", "spectral:draw=independent", "entry"]
DTYPES = [torch.float32, torch.float16, torch.bfloat16]


@both_kinds
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", QUANTISERS + SAMPLERS)
def test_payloads_travel_between_devices(kind, method, dtype):
    codec = atomo.Codec(method)
    for shape in [(66, 32, 3, 3), (300, 259)]:
        values = noise(shape, 0).to(dtype)
        payload = codec.encode(values.to(kind), seed=1)
        decoded = codec.decode(payload)
        assert payload.device.type == decoded.device.type == kind
        assert torch.equal(decoded.cpu(), codec.decode(payload.cpu()))
        assert 0.5 < (decoded.cpu().float() * values).sum() / values.float().square().sum() < 1.5
        if method in QUANTISERS:
            assert torch.equal(payload.cpu(), codec.encode(values, seed=1))


def gpus_with_a_context():
    return [i for i in range(torch.cuda.device_count()) if torch._C._cuda_hasPrimaryContext(i)]


def sum_on_the_host_in_a_split_group():
    """Ranks have chosen no GPU, so NCCL would find them all on the same one, and refuse."""
    part = dist.group.WORLD.split_group([0, 1], group_name="part")
    values = values_of()
    part.allreduce([values]).wait()
    assert_coded(values, total_of())
    return gpus_with_a_context()


@both_kinds
@pytest.mark.skipif(not hasattr(dist.ProcessGroup, "split_group"), reason="this torch cannot split")
def test_a_job_on_cpu_tensors_splits_its_group_without_a_gpu(kind):
    """The two cases differ in whether the ranks can see the machine's GPUs."""
    assert run_ranks(2, sum_on_the_host_in_a_split_group, backend="atomo") == [[], []]


def train_on_the_second_device(kind):
    device = torch.device("cpu")
    if kind == "cuda":
        torch.cuda.set_device(device := torch.device("cuda", 1))
    group = dist.new_group(backend=exact_backend(kind))
    model = torch.nn.parallel.DistributedDataParallel(matrices().to(device), process_group=group)
    state = atomo.register(model, "tight")
    train(model, steps=2)
    # A new thread's current device is the first.
    with ThreadPoolExecutor(1) as thread:
        steps = thread.submit(state.stats).result()["steps"]
    return steps, gpus_with_a_context()


@both_kinds
@pytest.mark.two_gpus
def test_a_rank_makes_no_context_on_another_gpu(kind):
    expected = (2, [1] if kind == "cuda" else [])
    assert run_ranks(1, train_on_the_second_device, kind) == [expected]


def carrier_of_cuda():
    try:
        return backend_for(dist.group.WORLD, torch.device("cuda:0")).name()
    except ValueError as error:
        return str(error)


def test_cuda_tensors_without_nccl_take_gloo_and_without_cuda_get_the_remedy():
    (outcome,) = run_ranks(1, carrier_of_cuda)
    if native.built_with_cuda():
        assert outcome == "gloo"
    else:
        assert "cuda:0" in outcome
        assert "ATOMO_CUDA=ON" in outcome
