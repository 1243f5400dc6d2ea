"""Backward passes that add to gradients which have been averaged already."""

import contextlib
import gc
import math
import warnings
from datetime import timedelta
from functools import cache, partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import run_ranks, shared_launch
from training import (
    FORMS,
    TINY_BUCKETS,
    Given,
    batch,
    gradients,
    matrices,
    relative_error,
    same_bits,
    train,
    wrap,
)

VIEW = {"gradient_as_bucket_view": True}
PASSES = 8
# Coding the running sum again would double the error of 8 passes, and more under a coarse method.
MARGIN = 1.15


def accumulate(model, between=None, syncs=lambda _: True, first=0, **inputs):
    model.zero_grad()
    for index in range(PASSES):
        is_last = index == PASSES - 1
        with contextlib.nullcontext() if is_last or syncs(index) else model.no_sync():
            model(batch(first + index), **inputs).backward()
        if between is not None and not is_last:
            between(model)
    return gradients(model)


@contextlib.contextmanager
def warnings_of_atomo():
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(own.message) for own in caught if "averaged already" in str(own.message)]


def require_same_on_all_ranks(tensors):
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, [None if own is None else own.cpu() for own in tensors])
    assert all(same_bits(own, everyone[0]) for own in everyone)


def error_of(drive, method, form="register", build=matrices, **options):
    truth = drive(wrap(build, None, **options)[0])
    ours = drive(wrap(build, method, form, **options)[0])
    require_same_on_all_ranks(ours)
    return relative_error(ours, truth)


@cache
def error_with_no_sync(method, **options):
    return error_of(partial(accumulate, syncs=lambda _: False), method, **options)


def the_error_is_no_more_than_with_no_sync():
    for method in ("qsgd:bits=4", "hadamard:bits=2,exchange=scatter", "spectral:s=8", "tight"):
        once = error_with_no_sync(method)
        for form, options in zip(FORMS, (TINY_BUCKETS, VIEW), strict=True):
            assert 0 < error_of(accumulate, method, form, **options) < MARGIN * once, (method, form)


def every_layout_and_dtype_has_a_baseline():
    def build():
        kernel = torch.zeros(16, 8, 3, 3).to(memory_format=torch.channels_last)
        odd = [torch.zeros(33, 65, dtype=own) for own in (torch.half, torch.double)]
        pairs = [torch.zeros(48, 64, dtype=torch.cfloat)] * (torch.__version__ >= "2.8")
        return Given([kernel, torch.zeros(0, 4), torch.zeros(67, 31).t(), *odd, *pairs])

    once = error_with_no_sync("qsgd:bits=4", build=build)
    for options in ({}, VIEW):
        truth = accumulate(wrap(build, None, **options)[0])
        ours = accumulate(wrap(build, "qsgd:bits=4", **options)[0])
        for own, exact in zip(ours, truth, strict=True):
            assert not own.numel() or relative_error([own], [exact]) < 1.5 * once, own.shape


def a_script_may_clip_between_passes():
    once = error_with_no_sync("qsgd:bits=4")
    for between in (
        lambda model: nn.utils.clip_grad_value_(model.parameters(), 3),
        lambda model: nn.utils.clip_grad_norm_(model.parameters(), 300),
        lambda model: [p.grad.data.mul_(0.95) for p in model.parameters()],
        lambda model: [setattr(p, "grad", p.grad * 0.95) for p in model.parameters()],
    ):
        for options in ({}, VIEW):
            error = error_of(partial(accumulate, between=between), "qsgd:bits=4", **options)
            assert error < 1.5 * once


def passes_under_no_sync_may_come_between():
    def shrink(factor, model):
        for parameter in model.parameters():
            parameter.grad.mul_(factor)

    once = error_with_no_sync("qsgd:bits=4")
    for between in (None, partial(shrink, 0.01), partial(shrink, 0), nn.Module.zero_grad):
        drive = partial(accumulate, between=between, syncs=lambda index: index % 2)
        assert error_of(drive, "qsgd:bits=4", **VIEW) < MARGIN * once


def ranks_may_change_their_gradients_differently():
    def scale(model):
        model.module.weights[0].grad.mul_(1 + dist.get_rank())

    def drop(model):
        if dist.get_rank() == 1:
            model.module.weights[3].grad = None

    def roll(model):
        own = model.module.weights[0].grad
        own.copy_(own.roll(dist.get_rank(), 0))

    for between in (scale, drop, roll):
        assert error_of(partial(accumulate, between=between), "qsgd:bits=8") < 0.03
    # Doubling 4096 float64s adds 2^64 to the sum of their bits.
    doubles = lambda: Given([torch.zeros(64, 64, dtype=torch.double)])  # noqa: E731
    assert error_of(partial(accumulate, between=scale), "hadamard:bits=8", build=doubles) < 0.03


def discard_after_no_sync(model, scale=1):
    (model(batch(0)) * scale).backward()
    with model.no_sync():
        model(batch(1)).backward()
    model.zero_grad(set_to_none=False)


def a_discarded_gradient_is_not_coded_where_a_parameter_is_unused():
    def drive(scale, has_accumulated, model):
        if has_accumulated:
            accumulate(model)
        discard_after_no_sync(model, scale)
        model(batch(2), skip=(0,) * dist.get_rank()).backward()
        return gradients(model)

    for case in ((1000, False), (1000, True), (math.inf, True)):
        assert error_of(partial(drive, *case), "qsgd:bits=8", find_unused_parameters=True) < 0.03


def a_discarded_gradient_stays_discarded():
    for has_accumulated in (False, True):
        model = wrap(matrices, "qsgd:bits=4")[0]
        if has_accumulated:
            accumulate(model)
        discard_after_no_sync(model)
        weight = model.module.weights[3]
        weight.register_hook(lambda own: torch.cat([own[:24], torch.zeros_like(own[24:])]))
        with model.no_sync():
            model(batch(0)).backward()
        model(batch(0)).backward()
        assert weight.grad[:24].any()
        assert not weight.grad[24:].any()


def a_discarded_pass_is_no_accumulation():
    for options in ({}, VIEW):
        model = wrap(matrices, "qsgd:bits=4", **options)[0]
        with warnings_of_atomo() as messages:
            for _ in range(3):
                discard_after_no_sync(model)
        assert not messages


def a_parameter_may_be_unused():
    drive = partial(accumulate, skip=(0, 2 + dist.get_rank()))
    for options in ({}, VIEW):
        options = {"find_unused_parameters": True, **options}
        assert error_of(drive, "qsgd:bits=4", **options) < MARGIN * error_with_no_sync(
            "qsgd:bits=4"
        )


def a_static_graph_and_a_cast_bucket_work():
    once = error_with_no_sync("qsgd:bits=4")
    assert error_of(accumulate, "qsgd:bits=4", static_graph=True) < MARGIN * once
    model = wrap(matrices, None)[0]
    model.register_comm_hook(atomo.HookState(), default_hooks.fp16_compress_wrapper(atomo.hook))
    assert relative_error(accumulate(model), accumulate(wrap(matrices, None)[0])) < MARGIN * once


def accumulation_may_begin_late():
    def late(zero, model):
        for step in range(5):
            model(batch(step)).backward()
            zero(model)
        for index in range(PASSES):
            model(batch(index)).backward()
        return gradients(model)

    once = error_with_no_sync("qsgd:bits=4")
    for zero in (
        nn.Module.zero_grad,
        partial(nn.Module.zero_grad, set_to_none=False),
        lambda model: [p.grad.data.zero_() for p in model.parameters()],
    ):
        assert error_of(partial(late, zero), "qsgd:bits=4") < MARGIN * once


def a_rank_may_join_in_mid_accumulation():
    def uneven(divide, model):
        for _ in range(2):  # The ranks bring unlike sums into the second round.
            with model.join(divide_by_initial_world_size=divide):
                for index in range(PASSES if dist.get_rank() == 0 else 3):
                    model(batch(index)).backward()
        model(batch(0)).backward()
        return gradients(model)

    for divide in (True, False):
        assert error_of(partial(uneven, divide), "qsgd:bits=8,exchange=scatter") < 0.015


def it_warns_once():
    for form in FORMS:
        with warnings_of_atomo() as messages:
            model = wrap(matrices, "qsgd:bits=4", form, **TINY_BUCKETS)[0]
            accumulate(model)
            accumulate(model)
        assert len(messages) == 1
        assert "no_sync() to save the traffic" in messages[0]


def operations_of(action):
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], record_shapes=True
    ) as profile:
        action()
    return sorted(
        (event.name, str(event.input_shapes))
        for event in profile.events()
        # A glance at some 64 entries is no pass.
        if event.name in ("aten::copy_", "aten::sub_", "aten::count_nonzero", "aten::sum")
        and torch.Size(event.input_shapes[0]).numel() > 200
    )


def a_run_that_does_not_accumulate_pays_nothing():
    """Its steady step reads and copies what it does under `dense`, where nothing is watched."""

    def steps(model, set_to_none, count):
        for step in range(count):
            model.zero_grad(set_to_none=set_to_none)
            with model.no_sync():
                model(batch(step)).backward()
            model(batch(step)).backward()

    for options in ({}, VIEW):
        for set_to_none in (True, False):
            costs = []
            for method in ("dense", "qsgd:bits=4"):
                model = wrap(matrices, method, **options)[0]
                with warnings_of_atomo() as messages:
                    steps(model, set_to_none, 4)
                    costs.append(operations_of(partial(steps, model, set_to_none, 1)))
                assert not messages
            assert costs[0] == costs[1]
    assert ("aten::sub_", mock.ANY) in operations_of(partial(accumulate, model))


def a_step_without_accumulation_keeps_its_bits():
    """It does so after accumulation too, so a resumed run has the bits of an unbroken one."""
    runs = []
    for set_to_none in (True, False):
        for accumulates in (False, True):
            model = wrap(matrices, "hadamard:bits=2")[0]
            for index in range(3):
                if not accumulates:
                    model.zero_grad()
                model(batch(index)).backward()
            model.zero_grad(set_to_none=set_to_none)
            model(batch(3)).backward()
            runs.append(gradients(model))
    assert all(same_bits(run, runs[0]) for run in runs)


def a_rank_that_accumulates_alone_gives_up_waiting():
    def alone_and_then_together(model):
        for index in range(3):
            if dist.get_rank() == 1:
                model.zero_grad()
            model(batch(index)).backward()
        first = gradients(model)
        accumulate(model)  # The ranks agree within this step.
        return first + accumulate(model)

    from atomo._dist import accumulation

    once = error_with_no_sync("qsgd:bits=4")
    hasty = mock.patch.object(accumulation, "PATIENCE", timedelta(seconds=0.5))
    with hasty, warnings_of_atomo() as messages:
        assert error_of(alone_and_then_together, "qsgd:bits=4") < MARGIN * once
    assert ["some other rank's does not" in own for own in messages] == [True, False]


def unsharded_fsdp_codes_what_was_added():
    from torch.distributed.fsdp import ShardingStrategy

    from sharded import gradient_of, shard

    def summed(method, use_orig_params, passes):
        strategy = ShardingStrategy.NO_SHARD
        model = shard("flat", sharding_strategy=strategy, use_orig_params=use_orig_params)
        if method is not None:
            atomo.register(model, method)
        run = lambda: [model(batch(index)).backward() for index in range(passes)]  # noqa: E731
        return list(gradient_of(model, run).values())

    for use_orig_params in (False, True):
        once, each = (
            relative_error(*(summed(own, use_orig_params, passes) for own in ("qsgd", None)))
            for passes in (1, PASSES)
        )
        assert 0 < each < MARGIN * once


def horovod_warns_once():
    import atomo.horovod as hvd

    hvd.init()
    for method, between, expected in (
        ("qsgd", lambda *_: None, 1),
        ("qsgd", lambda model, _: nn.utils.clip_grad_value_(model.parameters(), 3), 1),
        ("qsgd", lambda _, optimizer: optimizer.zero_grad(set_to_none=False), 0),
        ("qsgd", lambda model, _: model.zero_grad(set_to_none=False), 0),
        ("dense", lambda *_: None, 0),
    ):
        model = matrices()
        optimizer = torch.optim.SGD(model.parameters(), lr=1)
        optimizer = hvd.DistributedOptimizer(optimizer, compression=method)
        with warnings_of_atomo() as messages:
            for index in range(3):
                model(batch(index)).backward()
                optimizer.synchronize()
                between(model, optimizer)
        assert ["backward_passes_per_step" in own for own in messages] == [True] * expected


test_accumulation = shared_launch(
    2,
    [
        the_error_is_no_more_than_with_no_sync,
        every_layout_and_dtype_has_a_baseline,
        a_script_may_clip_between_passes,
        passes_under_no_sync_may_come_between,
        ranks_may_change_their_gradients_differently,
        a_discarded_gradient_is_not_coded_where_a_parameter_is_unused,
        a_discarded_gradient_stays_discarded,
        a_discarded_pass_is_no_accumulation,
        a_parameter_may_be_unused,
        a_static_graph_and_a_cast_bucket_work,
        accumulation_may_begin_late,
        a_rank_may_join_in_mid_accumulation,
        it_warns_once,
        a_run_that_does_not_accumulate_pays_nothing,
        a_step_without_accumulation_keeps_its_bits,
        a_rank_that_accumulates_alone_gives_up_waiting,
        unsharded_fsdp_codes_what_was_added,
        horovod_warns_once,
    ],
)


def errors_on_the_backend():
    gloo = dist.new_group(backend="gloo")

    def error(drive, hook=None, **options):
        model = DistributedDataParallel(matrices(), **options)
        if hook is not None:
            model.register_comm_hook(None, hook)
        ours = drive(model)
        require_same_on_all_ranks(ours)
        return relative_error(ours, drive(DistributedDataParallel(matrices(), process_group=gloo)))

    def uneven(model):
        with model.join(divide_by_initial_world_size=False):
            for index in range(4 if dist.get_rank() == 0 else 3):
                model(batch(index)).backward()
        return accumulate(model)

    with warnings_of_atomo() as early:
        once = error(partial(accumulate, syncs=lambda _: False))
        module = matrices()
        for _ in range(2):  # A new wrapper does not go on from the old one's last exchange.
            train(DistributedDataParallel(module), steps=2)
            gc.collect()
    with warnings_of_atomo() as messages:
        errors = [
            error(accumulate),
            error(accumulate, **VIEW, **TINY_BUCKETS),
            error(accumulate, default_hooks.fp16_compress_hook),
            error(uneven, **TINY_BUCKETS),
        ]
    return once, errors, len(early), len(messages)


def test_ddp_on_the_backend():
    env = {"ATOMO_MIN_BYTES": "1024"}
    for once, errors, *warned in run_ranks(2, errors_on_the_backend, backend="atomo", env=env):
        assert errors == pytest.approx([once] * 4, rel=MARGIN - 1)
        assert once > 0.01
        assert warned == [0, 1]


def errors_where_a_layer_goes_unused():
    """DDP divides a gradient that is a view of its bucket in place, whether it was used or not."""
    gloo = dist.new_group(backend="gloo")

    def drive(model, skips, syncs):
        for index in range(PASSES):
            is_last = index == PASSES - 1
            with contextlib.nullcontext() if is_last or syncs(index) else model.no_sync():
                # With one batch throughout, the running sum is far larger than what a pass adds.
                model(batch(0), skip=(3,) * (is_last and skips)).backward()
        return gradients(model)

    def errors(*how):
        options = {"find_unused_parameters": True}
        truth = drive(DistributedDataParallel(matrices(), process_group=gloo, **options), *how)
        for view in ({}, VIEW):
            ours = drive(DistributedDataParallel(matrices(), **options, **view), *how)
            require_same_on_all_ranks(ours)
            yield relative_error(ours[3:4], truth[3:4])

    return [
        list(errors(skips, syncs))
        for skips in (dist.get_rank() == 0, True)
        for syncs in (lambda _: True, lambda index: index != PASSES - 2)
    ]


@pytest.mark.parametrize("ranks", [2, 3])
def test_bucket_views_add_no_noise_to_an_unused_layer_on_the_backend(ranks):
    env = {"ATOMO_MIN_BYTES": "1024"}
    for cases in run_ranks(ranks, errors_where_a_layer_goes_unused, backend="atomo", env=env):
        copied, viewed = zip(*cases, strict=True)
        assert min(copied) > 0.01
        assert viewed == pytest.approx(copied, rel=MARGIN - 1)
