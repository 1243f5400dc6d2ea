"""Tests that are written once, for CUDA tensors (`-m gpu`) and for CPU tensors (`-m on_cpu`).

Ranks that share a GPU take turns on it, so nothing here may depend on its speed.
"""

import contextlib
import hashlib
import itertools
import time

import pytest
import torch
import torch.distributed as dist

from ranks import SharedLaunch, rank_device
from training import batch, bits, gradient, noise, relative_error

_MARKS = {"cpu": pytest.mark.on_cpu, "cuda": pytest.mark.gpu}
_keys = itertools.count()

both_kinds = pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=mark) for kind, mark in _MARKS.items()]
)


def device_launches(checks, world_sizes=(2, 3), backend=None, cuda_only=(), **options):
    """As `shared_launch`, with a launch for each kind of device and each number of ranks.

    The default backend is the device's own. Checks in `cuda_only` run last, and have no twin.
    """
    cases = []
    for kind, size in itertools.product(_MARKS, world_sizes):
        cuda = kind == "cuda"
        own = [*checks, *cuda_only] if cuda else checks
        name = backend or exact_backend(kind)
        launch = SharedLaunch(size, own, timeout=240, backend=name, cuda=cuda, **options)
        cases += [
            pytest.param(launch, check, marks=_MARKS[kind], id=f"{kind}-{size}-{check.__name__}")
            for check in own
        ]

    @pytest.mark.parametrize(("launch", "check"), cases)
    def test(launch, check):
        launch.report(check)

    return test


def exact_backend(kind=None):
    return {"cpu": "gloo", "cuda": "nccl"}[kind or rank_device().type]


# The rest runs on the ranks.


def on_gpu():
    return rank_device().type == "cuda"


def synchronize():
    if on_gpu():
        torch.cuda.synchronize()


def hold_up_stream():
    """Keep the current stream busy for a few tenths of a second, so that the host runs ahead."""
    if on_gpu():
        torch.cuda._sleep(500_000_000)


def values_of(rank=None, shape=(256, 256)):
    """A rank's own tensor, which any other can make too."""
    return noise(shape, dist.get_rank() if rank is None else rank).to(rank_device())


def total_of(ranks=None, shape=(256, 256)):
    return sum(values_of(rank, shape) for rank in ranks or range(dist.get_world_size()))


def assert_coded(estimate, truth):
    """By the default method, whose error is 0.166 for each coding. Scatter codes twice."""
    error = relative_error([estimate], [truth])
    assert 0.08 < error < 0.27, error


def mean_gradients(model, step, ranks=None):
    """Of a `Given` model."""
    ranks = ranks or range(dist.get_world_size())
    return [
        sum(gradient(weight, batch(step, rank)) for rank in ranks) / len(ranks)
        for weight in model.parameters()
    ]


def from_all_ranks(text):
    """Every rank's string. They go through the store, and so disturb no backend."""
    store, key = dist.distributed_c10d._get_default_store(), next(_keys)
    store.set(f"text {key} {dist.get_rank()}", text)
    return [store.get(f"text {key} {rank}").decode() for rank in range(dist.get_world_size())]


def same_on_all_ranks(tensors):
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(bits(tensor).cpu().numpy())
    return len(set(from_all_ranks(digest.hexdigest()))) == 1


def becomes_true(condition, seconds):
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.005)
    return met


@contextlib.contextmanager
def late_peers():
    """The other ranks enter only once rank 0 has called what this yields, or has left.

    If rank 0 waits for them before that, they come after ten seconds, and then fail. Run the same
    steps once beforehand: to connect, and to load a kernel, both make the host wait.
    """
    store, key = dist.distributed_c10d._get_default_store(), f"release {next(_keys)}"
    synchronize()
    from_all_ranks("ready")
    in_time = dist.get_rank() == 0 or becomes_true(lambda: store.check([key]), 10)
    try:
        yield lambda: store.set(key, "")
    finally:
        store.set(key, "")
    assert in_time, "rank 0 waited for its late peers"
