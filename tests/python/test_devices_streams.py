"""What waits for what on a GPU, and how much memory stays alive.

The twins on CPU tensors take the same steps and check the results, but have no streams to look at.
"""

import gc
import time
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FSDPModule, fully_shard

import atomo
from devices import (
    assert_coded,
    becomes_true,
    device_launches,
    from_all_ranks,
    hold_up_stream,
    late_peers,
    on_gpu,
    synchronize,
    total_of,
    values_of,
)
from ranks import rank_device
from training import backward, batch, matrices, train, wrap

MIB = 2**20
POOLED_STREAMS = 32  # Of each priority, which torch hands out in turn.


def start_sums(tensors):
    return [dist.all_reduce(tensor, async_op=True) for tensor in tensors]


def an_operation_in_flight_holds_up_no_compute():
    # Each of Atomo's two streams plans a size for itself.
    for work in start_sums([values_of(), values_of(), values_of(shape=(8,))]):
        work.wait()
    coded, exact = values_of(), values_of(shape=(8,))
    with late_peers():
        works = start_sums([coded, exact])
        free = not on_gpu() or dist.get_rank() or becomes_true(torch.cuda.current_stream().query, 3)
    for work in works:
        work.wait()
    assert free, "the caller's stream waits for the link"
    assert_coded(coded, total_of())
    torch.testing.assert_close(exact, total_of(shape=(8,)))


def operations_in_flight_hold_up_no_stream_of_the_pool():
    for work in start_sums([values_of() for _ in range(8)]):
        work.wait()
    tensors = [values_of() for _ in range(8)]
    with late_peers():
        works = start_sums(tensors)
        pool = [torch.cuda.Stream() for _ in range(POOLED_STREAMS if on_gpu() else 0)]
        busy = sum(not stream.query() for stream in pool)
    for work in works:
        work.wait()
    assert dist.get_rank() or busy <= 2, "only NCCL's own stream and Atomo's may wait for the link"
    for tensor in tensors:
        assert_coded(tensor, total_of())


def block_current_stream_orders_a_read_after_the_result():
    if not hasattr(dist.Work, "block_current_stream"):
        pytest.skip("this torch has no Work.block_current_stream")

    def together(values):
        return dist.group.WORLD.allreduce_coalesced([values, values.new_ones(8)])

    for start in (lambda values: start_sums([values])[0], together):
        for delay in (0, 0, 0.3):  # At first, the host waits while the ranks compare sizes.
            values = values_of()
            synchronize()
            from_all_ranks("ready")
            time.sleep(delay * dist.get_rank())
            work = start(values)
            work.block_current_stream() if on_gpu() else work.wait()
            read = values.clone()
            work.wait()
            assert_coded(read, total_of())


def seconds_are_those_of_the_device():
    """The host queues a step in far less time than rank 0's device then waits for its peer."""
    model, state = wrap(matrices, "qsgd")
    train(model, steps=3)
    synchronize()
    before = state.stats()
    from_all_ranks("ready")
    time.sleep(dist.get_rank())
    backward(model, batch(3))
    synchronize()
    after = state.stats()
    assert after["encode_seconds"] > before["encode_seconds"]
    assert after["decode_seconds"] > before["decode_seconds"]
    assert dist.get_rank() or after["exchange_seconds"] - before["exchange_seconds"] > 0.4
    assert dist.get_rank() or after["wait_seconds"] - before["wait_seconds"] > 0.4


def active_bytes(which="current"):
    """Unlike the allocated bytes, these include what is freed and still waits for a stream."""
    return torch.cuda.memory_stats()[f"active_bytes.all.{which}"] if on_gpu() else 0


def bytes_at_rest():
    gc.collect()
    synchronize()
    if on_gpu():
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    return active_bytes()


def peak_of_a_sharded_step(method=None):
    """On a GPU, the whole gradient has 64 MiB."""
    start, width = bytes_at_rest(), 1024 if on_gpu() else 128
    layers = [nn.Linear(width, width, bias=False, device=rank_device()) for _ in range(16)]
    model, mesh = nn.Sequential(*layers), init_device_mesh(rank_device().type, (2,))
    for unit in (*layers, model):
        fully_shard(unit, mesh=mesh)
    if method:
        atomo.register(model, method)
    for step in range(2):  # In the first, the host waits for each layer's new plan.
        model.zero_grad()
        bytes_at_rest()
        loss = model(values_of(shape=(4, width))).sum()
        if step:
            hold_up_stream()
        loss.backward()
    assert all(layer.weight.grad.to_local().any() for layer in layers)
    return active_bytes("peak") - start


def fsdps_unsharded_gradients_go_without_a_host_wait():
    warnings.simplefilter("ignore")
    with atomo.exact():
        peak_of_a_sharded_step()  # cuBLAS takes its workspaces from the same allocator.
        plain = peak_of_a_sharded_step()
    assert peak_of_a_sharded_step() <= plain + 24 * MIB
    if hasattr(FSDPModule, "set_custom_reduce_scatter"):
        assert peak_of_a_sharded_step("qsgd") <= plain + 24 * MIB


class Squares(nn.Module):
    def __init__(self, width):
        super().__init__()
        layers = [torch.randn(width, width, device=rank_device()) for _ in range(16)]
        self.weights = nn.ParameterList(layers)

    def forward(self):
        return sum(weight.square().sum() for weight in self.weights)


def sampling_the_variance_keeps_little_memory():
    """On a GPU, the first step's one bucket has 256 MiB, and two payloads of it have 36."""
    model, _ = wrap(lambda: Squares(2048 if on_gpu() else 64), None, init_sync=False)
    start = bytes_at_rest()
    state = atomo.register(model, "qsgd:bits=2")
    model().backward()
    model.zero_grad()
    assert all(0.1 < layer["variance"] < 2 for layer in state.stats()["layers"])
    assert bytes_at_rest() - start < 128 * MIB


def graph_capture_is_refused_and_the_group_goes_on():
    """A replay would repeat the random words, which is a bias."""
    for reduce in (lambda values: atomo.all_reduce(values, "qsgd"), dist.all_reduce):
        reduce(values_of().mul_(1))
        values, graph = values_of(), torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, capture_error_mode="thread_local"):
            values.mul_(1)
            with pytest.raises((ValueError, RuntimeError), match="graph capture"):
                reduce(values)
        reduce(values)
        assert_coded(values, total_of())


test_streams = device_launches(
    [
        an_operation_in_flight_holds_up_no_compute,
        operations_in_flight_hold_up_no_stream_of_the_pool,
        block_current_stream_orders_a_read_after_the_result,
        seconds_are_those_of_the_device,
        fsdps_unsharded_gradients_go_without_a_host_wait,
        sampling_the_variance_keeps_little_memory,
    ],
    cuda_only=[graph_capture_is_refused_and_the_group_goes_on],
    world_sizes=[2],
    backend="atomo",
    # By default CUDA maps all streams to eight queues, and one that waits holds up its queue.
    env={"CUDA_DEVICE_MAX_CONNECTIONS": "32"},
)
