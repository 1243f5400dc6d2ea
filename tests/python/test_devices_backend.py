"""The "atomo" backend, with `device_id=` where the tensors are on a GPU."""

import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.testing import assert_close

import atomo
from devices import (
    assert_coded,
    device_launches,
    exact_backend,
    hold_up_stream,
    mean_gradients,
    on_gpu,
    same_on_all_ranks,
    total_of,
    values_of,
)
from ranks import rank_device
from training import Given, backward, batch, relative_error, split_group, wrap


def large_sums_are_coded_and_the_rest_is_exact():
    rank, size = dist.get_rank(), dist.get_world_size()
    large, small, within, on_host = (
        values_of(),
        values_of(shape=(8,)),
        values_of(),
        values_of().cpu(),
    )
    for tensor in (large, small, on_host):
        dist.all_reduce(tensor)
    with atomo.exact():
        dist.all_reduce(within)
    assert same_on_all_ranks([large, on_host])
    assert_coded(large, total_of())
    assert_coded(on_host, total_of().cpu())
    assert_close(small, total_of(shape=(8,)))
    assert_close(within, total_of())

    shape = (size * 128, 256)
    shard = torch.empty(128, 256, device=rank_device())
    dist.reduce_scatter(shard, list(values_of(shape=shape).chunk(size)))
    assert_coded(shard, total_of(shape=shape).chunk(size)[rank])
    assert atomo.backend_stats()["dense_bytes"] == 2 * large.nbytes + size * shard.nbytes
    dist.barrier()


def exact_and_coded_operations_keep_their_order():
    """NCCL keeps a group's collectives in order, so there only the last is waited for."""
    truth = values_of(0)
    values = truth * (dist.get_rank() == 0)
    hold_up_stream()
    for start in (
        lambda: dist.broadcast(values, 0, async_op=True),
        lambda: dist.all_reduce(values, dist.ReduceOp.AVG, async_op=True),
        lambda: dist.all_reduce(values, dist.ReduceOp.MAX, async_op=True),
    ):
        work = start()
        if not on_gpu():
            work.wait()
    work.wait()
    assert_coded(values, truth)


def ddp_is_compressed_without_a_hook():
    model, _ = wrap(lambda: Given([torch.zeros(256, 256)]), None)
    for step in range(3):
        (mean,) = backward(model, batch(step))
        assert same_on_all_ranks([mean])
        assert_coded(mean, *mean_gradients(model, step))


def sharded_gradient(shape, method=None):
    """And the true mean."""
    warnings.simplefilter("ignore")
    names = ("replicas", "shards")[-len(shape) :]
    model = nn.Linear(256, 384, bias=False, device=rank_device())
    fully_shard(model, mesh=init_device_mesh(rank_device().type, shape, mesh_dim_names=names))
    if method:
        atomo.register(model, method)
    outputs = model(torch.eye(256, device=rank_device()))
    (outputs * values_of(shape=(384, 256)).t()).sum().backward()
    truth = total_of(shape=(384, 256)) / dist.get_world_size()
    return model.weight.grad.full_tensor(), truth


def fully_shard_is_compressed_on_any_mesh():
    """A bound world makes a mesh's smaller groups by splitting."""
    size = dist.get_world_size()
    for shape in [(size,), (size, 1)]:
        assert_coded(*sharded_gradient(shape))


def a_registered_model_is_coded_once():
    if not hasattr(FSDPModule, "set_custom_reduce_scatter"):
        pytest.skip("this torch's fully_shard takes no other reduce-scatter")
    estimate, truth = sharded_gradient((dist.get_world_size(),), "qsgd:bits=8")
    assert 1e-3 < relative_error([estimate], [truth]) < 0.02


def a_split_group_is_compressed():
    ranks = [0, dist.get_world_size() - 1]
    group = split_group([ranks])
    if dist.get_rank() in ranks:
        dist.all_reduce(values := values_of(), group=group)
        assert_coded(values, total_of(ranks))


def new_groups_have_the_backend_that_they_name():
    everyone = list(range(dist.get_world_size()))
    for ranks, backend in [(everyone, exact_backend()), ([1], exact_backend()), ([0, 1], None)]:
        group = dist.new_group(ranks, backend=backend)
        if dist.get_rank() in ranks:
            dist.all_reduce(values := values_of(), group=group)
            (assert_close if backend else assert_coded)(values, total_of(ranks))
    dist.all_reduce(values := values_of())
    assert_coded(values, total_of())


# Torch names a split group by how many groups a rank has, so splits come before any that leave
# ranks out.
test_backend = device_launches(
    [
        large_sums_are_coded_and_the_rest_is_exact,
        exact_and_coded_operations_keep_their_order,
        ddp_is_compressed_without_a_hook,
        fully_shard_is_compressed_on_any_mesh,
        a_registered_model_is_coded_once,
        a_split_group_is_compressed,
        new_groups_have_the_backend_that_they_name,
    ],
    backend="atomo",
    bind=True,
)
