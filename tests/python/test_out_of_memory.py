"""One real rank runs out of address space. tests/cpp/allocation_test.cc fails each allocation."""

import contextlib
import resource
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

from ranks import run_ranks
from training import Given, backward, batch, error_of, same_bits, train, wrap

VICTIM = 1
SPARE_BYTES = 20 << 20
# Past the 64 MB that glibc may have reserved for a thread.
LARGE = (1100, 1024, 4, 4)


class Ones(nn.Module):
    def __init__(self, memory_format):
        super().__init__()
        self.weight = nn.Parameter(torch.empty(LARGE, memory_format=memory_format))

    def forward(self):
        return self.weight.sum()


def run_short(*_):
    if dist.get_rank() == VICTIM:
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, hard))


@contextlib.contextmanager
def limit_restored():
    before = resource.getrlimit(resource.RLIMIT_AS)
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def first_step_without_memory(method, memory_format):
    model, _ = wrap(lambda: Ones(getattr(torch, memory_format)), method, init_sync=False)
    model.module.weight.register_post_accumulate_grad_hook(run_short)
    with limit_restored():
        error = error_of(model().backward)
    dist.barrier()  # So it is not the victim's exit that frees its peer.
    return error


@pytest.mark.parametrize(
    ("method", "memory_format"),
    [("qsgd:feedback=on", "contiguous_format"), ("spectral", "channels_last")],
    ids=["a residual", "the hook's own copy"],
)
def test_a_failed_allocation_raises_on_every_rank(method, memory_format):
    errors = run_ranks(2, first_step_without_memory, method, memory_format, timeout=30)
    assert all(isinstance(error, RuntimeError) for error in errors), errors
    assert "alloc" in str(errors[VICTIM])
    assert "all-reduce failed on rank 0" in str(errors[0])


def train_with_too_many_threads():
    def build():
        return Given([torch.zeros(8, 16)])  # Too small for PyTorch to start threads of its own.

    expected = train(wrap(build, "qsgd")[0])
    model, _ = wrap(build, "qsgd")
    steps = train(model, 2)
    torch.set_num_threads(32)
    with limit_restored():
        run_short()
        steps += [backward(model, batch(step)) for step in (2, 3)]
    return same_bits(steps, expected)


def test_threads_that_cannot_start_change_nothing():
    assert all(run_ranks(2, train_with_too_many_threads, timeout=30))
