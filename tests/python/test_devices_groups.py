"""FSDP, Horovod and groups of other backends, in a world that is bound to each rank's GPU."""

import functools
import warnings

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.testing import assert_close

import atomo
import atomo.horovod as hvd
import sharded
from devices import (
    assert_coded,
    device_launches,
    late_peers,
    mean_gradients,
    same_on_all_ranks,
    total_of,
    values_of,
)
from ranks import rank_device
from training import (
    TINY_BUCKETS,
    batch,
    gradients,
    matrices,
    relative_error,
    same_bits,
    train,
    wrap,
)


def require_custom_reduce_scatter():
    if not hasattr(FSDPModule, "set_custom_reduce_scatter"):
        pytest.skip("this torch's fully_shard takes no other reduce-scatter")


def check_sharded(form):
    truth = list(sharded.true_mean().values())
    for method, least, most in [("dense", 0, 1e-4), ("qsgd:bits=8", 1e-3, 0.02)]:
        model = sharded.shard(form)
        atomo.register(model, method)
        mean = sharded.one_pass(model)
        assert least <= relative_error([mean[name] for name in sharded.NAMES], truth) < most, method

    model = sharded.shard(form, dtype=torch.bfloat16)
    state = atomo.register(model, "tight")
    losses = sharded.train(model, [0] * 6)
    assert losses[-1] < losses[0]
    stats = state.stats()
    assert stats["steps"] == 6
    assert stats["payload_bytes"] < stats["dense_bytes"] / 5


def fully_shard_gets_the_mean_and_trains():
    require_custom_reduce_scatter()
    check_sharded("fully_shard")


def the_flat_fsdp_gets_the_mean_and_trains():
    check_sharded("flat")


def horovod_reduces_and_copies():
    hvd.init()
    rank, size = hvd.rank(), hvd.size()
    assert_close(hvd.allreduce(values_of()), total_of() / size)
    coded = hvd.allreduce(values_of(), op=hvd.Sum, compression="qsgd:bits=8")
    assert same_on_all_ranks([coded])
    assert 1e-3 < relative_error([coded], [total_of()]) < 0.02
    assert hvd.broadcast(values_of(), root_rank=1).equal(values_of(1))
    rows = torch.cat([values_of(other)[: other + 1] for other in range(size)])
    assert hvd.allgather(values_of()[: rank + 1]).equal(rows)
    assert hvd.allreduce(torch.tensor(rank), op=hvd.Max) == size - 1
    own_rows = total_of().tensor_split(size)[rank]
    assert_close(hvd.reducescatter(values_of(), op=hvd.Sum), own_rows)
    coded = hvd.reducescatter(values_of(), op=hvd.Sum, compression="qsgd:bits=8")
    assert 1e-3 < relative_error([coded], [own_rows]) < 0.02
    rows, counts = hvd.alltoall(values_of(), [1] * size)
    assert rows.equal(torch.stack([values_of(other)[rank] for other in range(size)]))
    assert counts.tolist() == [1] * size
    pair = hvd.add_process_set([0, 1])
    if pair.included():
        assert_close(
            hvd.allreduce(values_of(), op=hvd.Sum, process_set=pair), values_of(0) + values_of(1)
        )
    assert hvd.remove_process_set(pair)


def horovods_optimizer_steps_by_the_mean():
    hvd.init()
    for compression, least, most in [(hvd.Compression.none, 0, 1e-6), ("qsgd:bits=8", 1e-3, 0.02)]:
        model = matrices().to(rank_device())
        sgd = torch.optim.SGD(model.parameters(), lr=1)
        optimizer = hvd.DistributedOptimizer(sgd, model.named_parameters(), compression)
        for step in range(3):
            optimizer.zero_grad()
            model(batch(step)).backward()
            optimizer.step()
        weights = [weight.detach() for weight in model.parameters()]
        assert same_on_all_ranks(weights)
        steps = zip(*(mean_gradients(model, step) for step in range(3)), strict=True)
        assert least <= relative_error(weights, [-sum(means) for means in steps]) < most
    hvd.shutdown()


@functools.cache
def gloo():
    return dist.new_group(backend="gloo")


def the_hook_has_the_same_bits_over_gloo():
    varying = "entry:draw=independent,exchange=allgather"
    for method in ["qsgd:exchange=allgather", "tight:exchange=scatter", varying]:
        usual, over_gloo = (
            train(wrap(matrices, method, process_group=group, **TINY_BUCKETS)[0], steps=3)
            for group in (None, gloo())
        )
        assert same_bits(over_gloo, usual), method


def all_reduce_works_over_gloo():
    """Each group has its own random words, so only `dense` can have the same bits in two."""
    usual, exact, coded = values_of(), values_of(), values_of()
    atomo.all_reduce(usual, "dense:exchange=allgather")
    atomo.all_reduce(exact, "dense:exchange=allgather", group=gloo())
    atomo.all_reduce(coded, "qsgd:bits=8", group=gloo(), async_op=True).wait()
    assert same_bits(exact, usual)
    assert same_on_all_ranks([coded])
    assert 1e-3 < relative_error([coded], [total_of()]) < 0.02


def fully_shard_has_the_same_bits_over_gloo():
    require_custom_reduce_scatter()
    warnings.simplefilter("ignore")
    shards = []
    for group in (dist.group.WORLD, gloo()):
        model = matrices().to(rank_device())
        fully_shard(model, mesh=DeviceMesh.from_group(group, rank_device().type))
        atomo.register(model, "qsgd")
        for step in range(2):
            model(batch(step)).backward()
        shards.append([weight.grad.to_local() for weight in model.parameters()])
    assert same_bits(*shards)
    assert all(shard.any() for shard in shards[0])


def the_backward_pass_goes_on_while_peers_are_late():
    """Only the end of the pass may wait for them, and the first weight's gradient comes last."""
    for group in (None, gloo()):
        model, _ = wrap(matrices, "qsgd:bits=8", process_group=group, **TINY_BUCKETS)
        train(model, steps=3)
        model.zero_grad()
        loss = model(batch(3))
        with late_peers() as release:
            model.module.weights[0].register_hook(lambda _, release=release: release())
            loss.backward()
        assert relative_error(gradients(model), mean_gradients(model, 3)) < 0.02


def some_ranks_form_an_atomo_group():
    """Those left out of a bound NCCL world must not wait in a split that the rest never make."""
    members = [dist.get_world_size() - 2, dist.get_world_size() - 1]
    for ranks in (members, [0]):
        group = dist.new_group(ranks, backend="atomo")
        if dist.get_rank() in ranks:
            dist.all_reduce(values := values_of(), group=group)
            (assert_coded if len(ranks) > 1 else assert_close)(values, total_of(ranks))
    dist.all_reduce(values := values_of())
    assert_close(values, total_of())


test_bound = device_launches(
    [
        fully_shard_gets_the_mean_and_trains,
        the_flat_fsdp_gets_the_mean_and_trains,
        horovod_reduces_and_copies,
        horovods_optimizer_steps_by_the_mean,
        the_hook_has_the_same_bits_over_gloo,
        all_reduce_works_over_gloo,
        fully_shard_has_the_same_bits_over_gloo,
        the_backward_pass_goes_on_while_peers_are_late,
        some_ranks_form_an_atomo_group,
    ],
    bind=True,
)
