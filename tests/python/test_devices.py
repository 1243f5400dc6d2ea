"""The same checks on CPU tensors and, marked `gpu`, on CUDA tensors over NCCL."""

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import fashion
from atomo._dist.groups import backend_for
from atomo._loader import native
from ranks import run_ranks

QUANTISERS = ["qsgd:bits=4", "qsgd:bits=3,block=100", "lq:q=3", "terngrad", "qsgd:coding=elias"]
SAMPLERS = ["spectral:s=3", "spectral:solver=svd", "spectral:draw=independent", "entry"]
DTYPES = [torch.float32, torch.float16, torch.bfloat16]


def gpus(count):
    enough = torch.cuda.device_count() >= count
    return [pytest.mark.gpu, pytest.mark.skipif(not enough, reason=f"needs {count} GPU(s)")]


def kinds(count):
    return pytest.mark.parametrize("kind", ["cpu", pytest.param("cuda", marks=gpus(count))])


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


@kinds(1)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", QUANTISERS + SAMPLERS)
def test_payloads_travel_between_devices(kind, method, dtype):
    codec = atomo.Codec(method)
    for shape in [(64, 33, 3, 3), (300, 259)]:
        values = noise(*shape).to(dtype)
        payload = codec.encode(values.to(kind), seed=1)
        decoded = codec.decode(payload)
        assert payload.device.type == decoded.device.type == kind
        assert torch.equal(decoded.cpu(), codec.decode(payload.cpu()))
        assert 0.5 < (decoded.cpu().float() * values).sum() / values.float().square().sum() < 1.5
        if method in QUANTISERS:
            assert torch.equal(payload.cpu(), codec.encode(values, seed=1))


def place(kind):
    if kind == "cpu":
        return torch.device("cpu"), None
    torch.cuda.set_device(dist.get_rank())
    return torch.device("cuda", dist.get_rank()), dist.new_group(backend="nccl")


def gradients_by_step(kind, methods, memory_format):
    """For each method, the gradient of one batch, 16 times over."""
    device, group = place(kind)
    images = noise(8, 1, 28, 28, seed=dist.get_rank()).to(device)
    runs = {}
    for method in methods:
        torch.manual_seed(0)
        module = fashion.make_cnn().to(device, memory_format=getattr(torch, memory_format))
        model = DistributedDataParallel(module, process_group=group, bucket_cap_mb=0.05)
        if method is not None:
            atomo.register(model, method)
        results = []
        for _ in range(16):
            model.zero_grad()
            model(images).square().mean().backward()
            results.append(torch.cat([p.grad.flatten() for p in model.parameters()]))
        runs[method] = torch.stack(results).cpu()
    return runs


@kinds(2)
@pytest.mark.parametrize("memory_format", ["contiguous_format", "channels_last"])
def test_hook_gives_every_rank_the_same_unbiased_mean(kind, memory_format):
    exchanges = [f"qsgd:exchange={name}" for name in ("scatter", "server")]
    lossy = ["qsgd:bits=4", "spectral:s=3", "entry:draw=independent", *exchanges]
    first, second = run_ranks(
        2, gradients_by_step, kind, [None, "dense", *lossy], memory_format, timeout=300
    )
    exact = first[None][0]
    assert (first["dense"] - exact).norm() < 1e-2 * exact.norm()  # cuDNN need not repeat itself.
    for method in lossy:
        assert torch.equal(first[method], second[method]), method
        errors = first[method] - exact
        # Independent errors of mean zero add in squares; a bias would add 16 times faster.
        assert 0 < errors.sum(0).square().sum() < 4 * errors.square().sum(), method


def chained_collectives(kind):
    """Nothing here waits for the device, so a missing event would show as a wrong value."""
    device, group = place(kind)
    values = noise(2048, 2048).to(device)
    total = values.clone()
    for _ in range(4):
        total.mul_(dist.get_rank() + 1)
        atomo.all_reduce(total, "dense", group=group, async_op=True).wait()
        total.div_(3)
    return (total - values).abs().max().item()


@kinds(2)
def test_collectives_keep_their_place_in_the_stream(kind):
    assert max(run_ranks(2, chained_collectives, kind, timeout=300)) < 1e-5


def refusal_of_cuda():
    with pytest.raises(ValueError, match="cuda:0") as error:
        backend_for(dist.group.WORLD, torch.device("cuda:0"))
    return str(error.value)


def test_cuda_tensors_without_cuda_or_nccl_get_the_remedy():
    (message,) = run_ranks(1, refusal_of_cuda)
    assert (
        'init_process_group("nccl")' if native.built_with_cuda() else "ATOMO_CUDA=ON"
    ) in message
