"""A tensor of more than 2**31 entries. Run with `-m soak`, and 10 GB of memory to spare."""

import pytest
import torch
import torch.distributed as dist

import atomo
from ranks import run_ranks

pytestmark = pytest.mark.soak

ROWS, COLUMNS = 2**19 + 512, 2**12
BAND = 512
# Of rank one, with rows of random sign, so that a band that lands in another's place shows.
SIGNS = torch.randint(2, (ROWS, 1), generator=torch.Generator().manual_seed(0)).half() * 2 - 1
LINE = torch.randn(COLUMNS, generator=torch.Generator().manual_seed(1)).half()


def huge():
    assert ROWS * COLUMNS > 2**31
    return SIGNS * LINE


def assert_estimates(estimate, factor=1):
    """Along the truth, each band of rows has the length that it should. One with a NaN has none."""
    line = LINE.float()
    for top in range(0, ROWS, BAND):
        along = estimate[top : top + BAND].float().mv(line).dot(SIGNS[top : top + BAND, 0].float())
        assert abs(along / (BAND * line.dot(line)) - factor) < 0.1, top


@pytest.mark.parametrize(
    "method",
    [
        "dense",
        "qsgd",
        "terngrad",
        "entry:fraction=0.01",
        "hadamard",
        "fourier:fraction=0.01,bits=8",
        "spectral:s=2",  # With s=1, what rounding leaves takes the triplet's place in a few draws.
        "lowrank:rank=1,feedback=off",
    ],
)
def test_codec(method):
    codec, tensor = atomo.Codec(method), huge()
    payload = codec.encode(tensor, seed=1)
    assert_estimates(codec.decode(payload, out=tensor.fill_(torch.nan)))


def all_reduce():
    tensor = huge()
    if dist.get_rank() == 1:
        tensor *= 2
    atomo.all_reduce(tensor, "qsgd")
    assert_estimates(tensor, factor=3)


def test_all_reduce():
    run_ranks(2, all_reduce, timeout=300)
