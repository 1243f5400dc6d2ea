"""Ranks that differ all raise by the first step, naming the difference, in every interface."""

import re

import pytest
import torch
import torch.distributed as dist

import jobs
from atomo._loader import native
from ranks import run_ranks
from training import error_of

USUAL = {"method": "qsgd", "shape": (96, 64), "dtype": torch.float32}
# What rank 2 has in its place, and the words for rank 0's and for rank 2's.
DIFFERENCES = {
    "method": ({"method": "terngrad"}, "qsgd", "terngrad"),
    # Some see only a bucket's entries, or its bytes.
    "model": ({"shape": (96, 65)}, r"\[96, 64\]|\[18432\]|24576", r"\[96, 65\]|\[18720\]|24960"),
    "dtype": ({"dtype": torch.float64}, "float32|24576", "float64|49152"),
    "version": ({"version": "9.9"}, f"version {re.escape(native.version)}", "version 9.9"),
}
KINDS = [jobs.Hook, jobs.Fsdp, jobs.Backend, jobs.Horovod, jobs.AllReduce, jobs.Server]


def first_step(kind, difference):
    change = DIFFERENCES[difference][0] if dist.get_rank() == 2 else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "version", change.get("version", native.version))
        kind(*((USUAL | change)[name] for name in USUAL)).step(0)


def every_first_step():
    return {
        (kind, difference): error_of(first_step, kind, difference)
        for kind in KINDS
        for difference in DIFFERENCES
    }


@pytest.fixture(scope="module")
def errors():
    return run_ranks(3, every_first_step)


@pytest.mark.parametrize("difference", DIFFERENCES)
@pytest.mark.parametrize("kind", KINDS)
def test_all_ranks_name_the_difference(errors, kind, difference):
    _, usual, odd = DIFFERENCES[difference]
    for of_rank in errors:
        error = of_rank[kind, difference]
        assert isinstance(error, RuntimeError)
        assert re.search(f"disagree.*rank 0 has .*({usual}).* rank 2 has .*({odd})", str(error))
