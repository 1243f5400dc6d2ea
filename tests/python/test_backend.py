"""What the "atomo" backend compresses, and how that keeps its place among other operations."""

import contextlib
import os
import threading
import time
import warnings
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
import torch.distributed._functional_collectives as functional
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import run_ranks, shared_launch
from training import (
    Given,
    backward,
    batch,
    bits,
    noise,
    relative_error,
    same_bits,
    split_group,
    wrap,
)

SHAPE = (192, 128)
Op = dist.ReduceOp
QUIET = {"ATOMO_SCOPE": "anywhere"}


def own(seed=0, shape=SHAPE, dtype=torch.float32):
    return noise(shape, 10 * seed + dist.get_rank()).to(dtype)


def total(seed=0, shape=SHAPE, dtype=torch.float32):
    ranks = range(dist.get_world_size())
    return sum(noise(shape, 10 * seed + rank).to(dtype).double() for rank in ranks)


def shard_of(tensor):
    return tensor.chunk(dist.get_world_size())[dist.get_rank()]


def assert_coded(estimate, truth):
    """Four bits in blocks of 128 leave an error of 16% in normal noise, and 23% if coded twice."""
    assert 0.14 < relative_error([estimate], [truth]) < 0.25


def assert_exact(result, truth):
    assert relative_error([result], [truth]) < 1e-6


def assert_same_on_all_ranks(tensor):
    first = bits(tensor)
    dist.broadcast(first, 0)
    assert first.equal(bits(tensor))


def coded_bytes(group=None):
    return atomo.backend_stats(group)["dense_bytes"]


def large_sums_and_means_are_coded():
    for dtype in (torch.float32, torch.half, torch.bfloat16, torch.double):
        for op, divisor in ((Op.SUM, 1), (Op.AVG, dist.get_world_size())):
            values = own(shape=(2**15,), dtype=dtype)
            dist.all_reduce(values, op)
            assert_coded(values, total(shape=(2**15,), dtype=dtype) / divisor)
            assert_same_on_all_ranks(values)
    stats = atomo.backend_stats()
    assert stats["dense_bytes"] == 2 * 2**15 * (4 + 2 + 2 + 8)
    assert 7 < stats["dense_bytes"] / stats["payload_bytes"] < 8
    assert {layer["method"] for layer in stats["layers"]} == {"qsgd:bits=4"}


def the_threshold_is_64_kib():
    for entries, check in ((16383, assert_exact), (16384, assert_coded)):
        values = own(shape=(entries,))
        dist.all_reduce(values)
        check(values, total(shape=(entries,)))


def errors_average_out():
    estimates = [own() for _ in range(16)]
    for work in [dist.all_reduce(estimate, async_op=True) for estimate in estimates]:
        work.wait()
    once = relative_error(estimates[:1], [total()])
    mean = sum(estimates) / 16
    planted_bias = relative_error([1.05 * mean], [total()])
    assert relative_error([mean], [total()]) < 1.1 * once / 4 < planted_bias


def any_strides_serve():
    values = torch.zeros(SHAPE[::-1]).t().copy_(own()).requires_grad_()
    with torch.no_grad():
        dist.all_reduce(values)
    assert_coded(values.detach(), total())
    with torch.inference_mode():
        values = own().view(-1 if dist.get_rank() else SHAPE)
        dist.all_reduce(values)
    assert_coded(values.view(SHAPE), total())


def every_form_of_reduce_scatter_is_coded():
    size, truth = dist.get_world_size(), shard_of(total())
    whole, shard = own(), torch.empty(truth.shape)
    dist.reduce_scatter_tensor(shard, whole, Op.AVG)
    assert_coded(shard, truth / size)
    dist.reduce_scatter(shard, list(whole.chunk(size)))
    assert_coded(shard, truth)
    assert_coded(functional.reduce_scatter_tensor(whole, "sum", 0, dist.group.WORLD) + 0, truth)
    assert whole.equal(own())
    dist.reduce_scatter_tensor(shard_of(whole), whole)
    assert_coded(shard_of(whole), truth)
    with pytest.raises((RuntimeError, ValueError)):
        dist.reduce_scatter_tensor(shard, own(shape=(500, 128)))


def coalesced_calls_code_only_their_large_tensors():
    shapes = [SHAPE, (6,), SHAPE]
    checks = [assert_coded, assert_exact, assert_coded]
    tensors = [own(i, shape) for i, shape in enumerate(shapes)]
    shards = [torch.empty_like(shard_of(tensor)) for tensor in tensors]
    with dist._coalescing_manager():
        for shard, tensor in zip(shards, tensors, strict=True):
            dist.reduce_scatter_tensor(shard, tensor)
    results = dist.all_reduce_coalesced(tensors, async_op=True).wait()
    for i, (shape, check) in enumerate(zip(shapes, checks, strict=True)):
        check(results[i], total(i, shape))
        check(shards[i], shard_of(total(i, shape)))


def an_overflow_on_one_rank_reaches_all():
    values = own()
    if dist.get_rank() == 1:
        values[5, 5] = torch.inf
    dist.all_reduce(values)
    assert not values.isfinite().all()


def subgroups_code_with_other_random_words():
    groups = [dist.new_group(), dist.new_group()]
    with contextlib.suppress(pytest.skip.Exception):
        groups.append(split_group([list(range(dist.get_world_size()))]))
    estimates = [own() for _ in groups]
    for estimate, group in zip(estimates, groups, strict=True):
        dist.all_reduce(estimate, group=group)
        assert_coded(estimate, total())
        assert coded_bytes(group) == estimate.nbytes
    once = relative_error(estimates[:1], [total()])
    count = len(groups)
    assert relative_error([sum(estimates) / count], [total()]) < 1.1 * once / count**0.5
    alone, _ = dist.new_subgroups(1)
    values = own()
    dist.all_reduce(values, group=alone)
    assert values.equal(own())


def a_barrier_ends_after_earlier_work():
    values = own(shape=(2**21,))
    work = dist.all_reduce(values, async_op=True)
    small = torch.ones(1)
    dist.all_reduce(small)
    dist.barrier()
    assert_coded(values.clone(), total(shape=(2**21,)))
    assert small == dist.get_world_size()
    assert work.wait()
    assert work.is_completed()
    assert work.result()[0].data_ptr() == values.data_ptr()


def a_group_may_be_destroyed_with_work_in_flight():
    group, tensors = dist.new_group(), [own(i) for i in range(8)]
    for tensor in tensors:
        dist.all_reduce(tensor, group=group, async_op=True)
    dist.destroy_process_group(group)
    del group
    for i, tensor in enumerate(tensors):
        assert_coded(tensor, total(i))


def a_callback_may_wait_for_another_sum():
    def again(depth):
        if dist.get_rank() == 1:
            time.sleep(0.02)  # So that the other ranks' callbacks do not run at once.
        values = own(depth)
        future = dist.all_reduce(values, async_op=True).get_future()
        return future.then(lambda _: again(depth - 1) if depth else values).wait()

    assert_coded(again(3), total())
    with atomo.exact():
        assert_exact(again(1), total())


def ranks_that_pass_different_sizes_raise():
    with pytest.raises(RuntimeError, match=r"disagree.*\[20000\].*\[20001\]"):
        dist.all_reduce(torch.zeros(20000 + dist.get_rank()))
    with pytest.raises(RuntimeError, match=r"disagree.*compress: 2.*compress: 3"):
        dist.group.WORLD.allreduce_coalesced([own() for _ in range(2 + dist.get_rank())]).wait()
    values = own()
    dist.all_reduce(values)
    assert_coded(values, total())


def weights():
    return Given([torch.zeros(SHAPE), torch.zeros(100)])


def exact_covers_its_thread_and_its_backward_pass():
    model, _ = wrap(weights, None)
    before, aside = coded_bytes(), own()
    with atomo.exact():
        with atomo.exact():
            pass
        truth = backward(model, batch(0))
        assert coded_bytes() == before
        thread = threading.Thread(target=dist.all_reduce, args=(aside,))
        thread.start()
        thread.join()
    assert_coded(aside, total())
    with pytest.raises(KeyError), atomo.exact():
        raise KeyError
    assert_coded(backward(model, batch(0))[0], truth[0])


def exact_follows_autograd_to_its_own_threads():
    # As it has for each GPU, autograd has other threads for passes that are nested deeply.
    class Nested(torch.autograd.Function):
        @staticmethod
        def forward(context, value, depth):
            context.depth = depth
            return value.clone()

        @staticmethod
        def backward(context, gradient):
            if context.depth:
                with torch.enable_grad():
                    descend(context.depth - 1)
            return gradient, None

    def add_up(_):
        threads.append(threading.get_ident())
        dist.all_reduce(values)

    def descend(depth):
        leaf = torch.ones((), requires_grad=True)
        if not depth:
            leaf.register_post_accumulate_grad_hook(add_up)
        Nested.apply(leaf, depth).backward()

    values, threads = own(), []
    with atomo.exact():
        descend(64)
    assert threads != [threading.get_ident()]
    assert_exact(values, total())


def atomos_own_calls_are_not_coded_again():
    before = coded_bytes()
    gloo = dist.new_group(backend="gloo")
    for form in ("register", "hook"):
        ours = backward(wrap(weights, "qsgd:bits=8", form)[0], batch(0))
        theirs = backward(wrap(weights, "qsgd:bits=8", form, process_group=gloo)[0], batch(0))
        assert same_bits(ours, theirs)
    values = own()
    atomo.all_reduce(values, "dense")
    assert_exact(values, total())
    assert coded_bytes() == before


def horovod_is_not_coded_again():
    import atomo.horovod as hvd

    before = coded_bytes()
    hvd.init()
    assert_exact(hvd.allreduce(own(), op=hvd.Sum), total())
    hvd.allreduce(own())  # No rank shuts down before all have their sum.
    dist.barrier()
    hvd.shutdown()
    assert coded_bytes() == before


def a_cast_bucket_is_coded_and_powersgds_factors_are_not():
    def wide():
        return Given([torch.zeros(2**14, 24)])

    model, _ = wrap(wide, None)
    with atomo.exact():
        (truth,) = backward(model, batch(0))
    model.register_comm_hook(None, default_hooks.fp16_compress_hook)
    assert_coded(backward(model, batch(0))[0], truth)

    model, _ = wrap(wide, None)
    state = powerSGD_hook.PowerSGDState(None, 2, start_powerSGD_iter=2)
    model.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    before = coded_bytes()
    for step in range(3):
        backward(model, batch(step))
    assert_same_on_all_ranks(backward(model, batch(3))[0])
    assert coded_bytes() == before  # Its tall factor is past the threshold.


def ddp_trains():
    torch.manual_seed(0)
    model = DistributedDataParallel(nn.Linear(128, 160), find_unused_parameters=True)
    optimizer = torch.optim.SGD(model.parameters(), lr=30)
    teacher, before, losses = noise((128, 160), 99) / 11, coded_bytes(), []
    with model.join():
        for step in range(40 + dist.get_rank()):
            inputs = noise((64, 128), batch(step))
            losses.append((model(inputs) - inputs @ teacher).square().mean())
            optimizer.zero_grad()
            losses[-1].backward()
            optimizer.step()
    assert losses[-1] < 1e-3 * losses[0]
    assert coded_bytes() - before == (39 + dist.get_world_size()) * 129 * 160 * 4
    assert_same_on_all_ranks(model.module.weight)


def start_late_work():
    """A coded sum, and a call that has both an exact and a coded part."""
    coded = dist.all_reduce(own(), async_op=True)
    return [coded, dist.group.WORLD.allreduce_coalesced([own(), torch.ones(3)])]


def timeouts_apply():
    if not hasattr(dist, "set_timeout"):
        pytest.skip("this torch cannot change a group's timeout")
    moment = timedelta(seconds=0.1)
    groups, watcher = [dist.new_group(), dist.new_group()], dist.new_group()
    dist.set_timeout(moment, groups[0])
    options = dist.AllreduceOptions()
    options.timeout = moment
    if dist.get_rank() == 0:
        for work in (groups[0].allreduce([own()]), groups[1].allreduce([own()], options)):
            with pytest.raises(RuntimeError, match=r"all-reduce failed on rank 0.*within 100 ms"):
                work.wait()
        late = start_late_work()
        for work in late:
            with pytest.raises(RuntimeError, match="timed out"):
                work.wait(moment)
            assert not work.is_completed()
    dist.monitored_barrier(watcher)
    for work in late if dist.get_rank() == 0 else start_late_work():
        work.wait()
    for group in groups:
        group.abort()


test_with_the_default_method = shared_launch(
    3,
    [
        large_sums_and_means_are_coded,
        the_threshold_is_64_kib,
        errors_average_out,
        any_strides_serve,
        every_form_of_reduce_scatter_is_coded,
        coalesced_calls_code_only_their_large_tensors,
        an_overflow_on_one_rank_reaches_all,
        subgroups_code_with_other_random_words,
        a_barrier_ends_after_earlier_work,
        a_group_may_be_destroyed_with_work_in_flight,
        a_callback_may_wait_for_another_sum,
        ranks_that_pass_different_sizes_raise,
        exact_covers_its_thread_and_its_backward_pass,
        exact_follows_autograd_to_its_own_threads,
        atomos_own_calls_are_not_coded_again,
        horovod_is_not_coded_again,
        a_cast_bucket_is_coded_and_powersgds_factors_are_not,
        ddp_trains,
        timeouts_apply,
    ],
    backend="atomo",
    env=QUIET,
)


def methods_and_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for shape in [SHAPE, (2**15,), (1, 2**16), SHAPE]:
            dist.all_reduce(own(shape=shape))
    methods = [layer["method"] for layer in atomo.backend_stats()["layers"]]
    return methods, [str(warning.message) for warning in caught]


def test_a_flat_tensor_gets_the_default_method_and_one_warning():
    env = {"ATOMO_METHOD": "spectral:s=2", "TORCH_DISTRIBUTED_DEBUG": "DETAIL", **QUIET}
    for methods, (warning,) in run_ranks(2, methods_and_warnings, backend="atomo", env=env):
        assert methods == ["spectral:s=2", "qsgd:bits=4", "qsgd:bits=4"]
        assert "atomo.register" in warning


def test_feedback_is_turned_off_with_one_warning():
    env = {"ATOMO_METHOD": "qsgd:feedback=on", **QUIET}
    for methods, (warning,) in run_ranks(2, methods_and_warnings, backend="atomo", env=env):
        assert methods == 3 * ["qsgd:bits=4"]
        assert "atomo.register" in warning


def outlive_rank_one():
    dist.barrier()
    if dist.get_rank() == 1:
        time.sleep(0.1)
        os._exit(0)
    with pytest.raises(RuntimeError, match="all-reduce failed on rank 0"):
        dist.all_reduce(own())
    with pytest.raises(RuntimeError, match="earlier failure"):
        dist.all_reduce(own())
    dist.destroy_process_group()


def test_a_dead_peer_raises():
    run_ranks(2, outlive_rank_one, backend="atomo", may_die=[1])
