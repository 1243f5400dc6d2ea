"""An embedding's unused rows stay as they are, and `rows` pays for the others alone."""

import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

import atomo
from ranks import run_ranks, shared_launch
from sharded import mesh_of
from training import Given, backward, noise, wrap

TOKENS, WIDTH = 600, 200


def tokens(step):
    """Odd tokens never occur, and token 0 is the padding."""
    generator = torch.Generator().manual_seed(10 * step + dist.get_rank())
    return 2 * torch.randint(TOKENS // 2, (16,), generator=generator)


class Table(nn.Embedding):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(TOKENS, WIDTH, padding_idx=0)

    def forward(self, step):
        return (super().forward(tokens(step)) * noise((16, WIDTH), step)).sum()


def train_with_adam(model, steps=6):
    adam = torch.optim.Adam(model.parameters())
    for step in range(steps):
        adam.zero_grad()
        model(step).backward()
        adam.step()


def assert_only_used_rows_moved(weight, method):
    moved = (weight != Table().weight).any(dim=1)
    assert moved[2::2].any(), method
    assert not moved[0], method
    assert not moved[1::2].any(), method


def adam_leaves_unused_rows_alone():
    for method in ["hadamard", "hadamard:feedback=on,exchange=scatter", "tight", "fourier", "auto"]:
        model, _ = wrap(Table, method)
        train_with_adam(model)
        assert_only_used_rows_moved(model.module.weight, method)


def both_forms_of_fsdp_leave_them_alone():
    sharded = fully_shard(Table(), mesh=mesh_of(2))
    atomo.register(sharded, "tight")
    train_with_adam(sharded)
    assert_only_used_rows_moved(sharded.weight.full_tensor(), "fully_shard")
    flat = FullyShardedDataParallel(Table(), device_id=torch.device("cpu"))
    atomo.register(flat, "tight")
    train_with_adam(flat)
    with FullyShardedDataParallel.summon_full_params(flat):
        assert_only_used_rows_moved(flat.module.weight, "flat")


def rows_gives_the_plain_mean_for_the_bytes_of_the_rows_in_use():
    plain, _ = wrap(Table, None)
    for method, rows in [("rows", len(set(tokens(0).tolist()) - {0})), ("rows:s=16", 16)]:
        model, _ = wrap(Table, None)
        state = atomo.register(model, overrides={"weight": method})
        assert backward(model, 0)[0].equal(backward(plain, 0)[0])
        (layer,) = state.stats()["layers"]
        assert 0 <= layer["payload_bytes"] - rows * 4 * (WIDTH + 1) < 32


def a_transposed_parameter_is_warned_of():
    def build():
        filters = torch.zeros(16, 8, 3, 3).to(memory_format=torch.channels_last)
        return Given([filters, torch.zeros(64, 40).t()])

    def with_flat_fsdp(method):
        atomo.register(FullyShardedDataParallel(build(), device_id=torch.device("cpu")), method)

    for register in [lambda method: wrap(build, method), with_flat_fsdp]:
        for method, expected in [("hadamard", ["weights.1"]), ("qsgd", [])]:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                register(method)
            texts = [str(warning.message) for warning in caught]
            assert [text.split()[0] for text in texts if "transposed" in text] == expected


test_on_two_ranks = shared_launch(
    2,
    [
        adam_leaves_unused_rows_alone,
        both_forms_of_fsdp_leave_them_alone,
        rows_gives_the_plain_mean_for_the_bytes_of_the_rows_in_use,
        a_transposed_parameter_is_warned_of,
    ],
)


def sum_a_matrix_and_then_buckets():
    table = Table()
    table(0).backward()
    counts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for tensor in [table.weight.grad, torch.ones(2**15), torch.ones(2**16)]:
            dist.all_reduce(tensor)
            counts.append(sum("cannot see the rows" in str(w.message) for w in caught))
    return table.weight.grad, counts, atomo.backend_stats()["layers"][0]["method"]


def test_the_backend_keeps_a_matrixs_rows_apart_and_warns_once_of_a_bucket():
    env = {"ATOMO_METHOD": "tight"}
    for total, counts, used in run_ranks(
        2, sum_a_matrix_and_then_buckets, backend="atomo", env=env
    ):
        assert used == "hadamard:bits=1"
        assert total[2::2].any()
        assert not total[1::2].any()
        assert counts == [0, 1, 1]
