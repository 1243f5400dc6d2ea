"""The adapters add no overflow of their own. tests/cpp/numbers_test.cc covers the methods."""

import math
from functools import partial

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard

import atomo
import atomo.horovod as hvd
from ranks import shared_launch
from sharded import mesh_of
from training import wrap

DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
# Coded, exact as a bias, and exact because it would not shrink.
SHAPES = ((32, 32), (5,), (1, 2))


class Flat(nn.Module):
    """Every entry of its gradients is the input."""

    def __init__(self, dtype, sparse):
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(shape, dtype=dtype) for shape in SHAPES)
        self.table = nn.Embedding.from_pretrained(
            torch.zeros(2, 2, dtype=dtype), freeze=False, sparse=sparse
        )

    def forward(self, value):
        return sum((w * value).sum() for w in (*self.weights, self.table(torch.arange(2))))


def limit(dtype):
    return torch.finfo(dtype).max


def assert_all_near(tensors, value):
    for tensor in tensors:
        ratios = tensor.to_dense().double() / value
        assert (ratios - 1).abs().max() <= 2 * torch.finfo(tensor.dtype).eps + 1e-6, tensor


def gradients_of(model, value):
    model.zero_grad()
    model(value).backward()
    return [parameter.grad for parameter in model.parameters()]


def the_hook_takes_a_mean_at_the_limit():
    for dtype in DTYPES:
        # Gloo cannot add sparse tensors of 16 bits.
        model, _ = wrap(partial(Flat, dtype, sparse=dtype.itemsize > 2), "qsgd")
        assert_all_near(gradients_of(model, limit(dtype)), limit(dtype))
        spoiled = gradients_of(model, math.inf if dist.get_rank() == 1 else 1.0)
        assert not any(gradient.to_dense().isfinite().any() for gradient in spoiled)


def the_hook_takes_it_over_the_ranks_that_have_not_joined():
    model, _ = wrap(partial(Flat, torch.float16, sparse=False), "qsgd")
    steps = []
    with model.join(divide_by_initial_world_size=False):
        if dist.get_rank() > 0:
            steps = [[g.clone() for g in gradients_of(model, v)] for v in (65504.0, math.inf)]
    if steps:
        assert_all_near(steps[0], 65504)
        assert not any(gradient.to_dense().isfinite().any() for gradient in steps[1])


def fully_shard_takes_a_mean_at_the_limit_and_a_divisor_after_it():
    for dtype in DTYPES:
        # For these FSDP asks for a sum, and leaves part of its division until afterwards.
        value = limit(dtype) / (2 if dtype in (torch.float16, torch.float64) else 1)
        for divisor in (None, 6):
            model = fully_shard(Flat(dtype, sparse=False), mesh=mesh_of(3))
            atomo.register(model, "qsgd")
            if divisor:
                model.set_gradient_divide_factor(divisor)
            gradients = [own.full_tensor() for own in gradients_of(model, value)]
            assert_all_near(gradients, value / 2 if divisor else value)


def bare_collectives_take_a_mean_at_the_limit():
    for dtype in DTYPES:
        for shape in SHAPES:
            values = torch.full(shape, limit(dtype), dtype=dtype)
            atomo.all_reduce(values, "qsgd", op=dist.ReduceOp.AVG)
            assert_all_near([values], limit(dtype))


def horovod_takes_a_mean_at_the_limit():
    hvd.init()
    for dtype in DTYPES:
        values = torch.full(SHAPES[0], limit(dtype), dtype=dtype)
        sparse = hvd.sparse_allreduce_async(values.to_sparse(), None, hvd.Average)()
        means = [hvd.allreduce(values), hvd.allreduce(values, compression="qsgd"), sparse]
        assert_all_near(means, limit(dtype))
        assert hvd.allreduce(values, op=hvd.Sum).isinf().all()

        for compression in (hvd.Compression.none, "qsgd"):
            model = Flat(dtype, sparse=True)
            optimizer = hvd.DistributedOptimizer(
                torch.optim.SGD(model.parameters(), lr=0), model.named_parameters(), compression
            )
            model(limit(dtype)).backward()
            optimizer.synchronize()
            assert_all_near([parameter.grad for parameter in model.parameters()], limit(dtype))
    hvd.shutdown()


def the_backend_takes_a_mean_at_the_limit():
    for dtype in DTYPES:
        values = torch.full((3 * 2**14,), limit(dtype), dtype=dtype)
        shard = torch.empty(2**14, dtype=dtype)
        dist.reduce_scatter_tensor(shard, values, dist.ReduceOp.AVG)
        dist.all_reduce(values, dist.ReduceOp.AVG)
        assert_all_near([values, shard], limit(dtype))
    assert atomo.backend_stats()["dense_bytes"] == 2 * 3 * 2**14 * (2 + 2 + 4 + 8)


def what_the_backend_leaves_exact_has_the_bits_of_gloo():
    gloo = dist.new_group(backend="gloo")
    for dtype in DTYPES:
        edges = [limit(dtype), limit(dtype) / 4, torch.finfo(dtype).tiny / 8, math.inf]
        ours, theirs = (torch.tensor(edges, dtype=dtype) for _ in range(2))
        dist.all_reduce(ours)
        dist.all_reduce(theirs, group=gloo)
        assert ours.equal(theirs)


test_over_gloo = shared_launch(
    3,
    [
        the_hook_takes_a_mean_at_the_limit,
        the_hook_takes_it_over_the_ranks_that_have_not_joined,
        fully_shard_takes_a_mean_at_the_limit_and_a_divisor_after_it,
        bare_collectives_take_a_mean_at_the_limit,
        horovod_takes_a_mean_at_the_limit,
    ],
)
test_over_the_backend = shared_launch(
    3,
    [the_backend_takes_a_mean_at_the_limit, what_the_backend_leaves_exact_has_the_bits_of_gloo],
    backend="atomo",
)
