"""atomo.register on sharded models, against the same model unsharded."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, ShardingStrategy, fully_shard
from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler
from torch.distributed.tensor import Shard

import atomo
from ranks import run_ranks, shared_launch
from sharded import (
    FORMS,
    HAS_CUSTOM_ALL_REDUCE,
    HYBRID_FORMS,
    NAMES,
    Model,
    gradient_of,
    mesh_of,
    one_pass,
    shard,
    train,
    true_mean,
    weights,
)
from training import Given, batch, bits, noise, relative_error, same_bits

ALL_FORMS = FORMS + HYBRID_FORMS
# The last is the hybrid one, where this torch allows it.
FULLY_SHARD_FORMS = [form for form in ALL_FORMS if "fully_shard" in form]
MATRICES = ["first.weight", "body.0.weight", "body.2.weight", "extra.weight"]


def registered(form, method, **options):
    model = shard(form, **options)
    return model, atomo.register(model, method)


def require_custom_all_reduce():
    if not HAS_CUSTOM_ALL_REDUCE:
        pytest.skip("this torch's fully_shard takes no other all-reduce")


def error(estimate, truth, names=NAMES):
    return relative_error([estimate[name] for name in names], [truth[name] for name in names])


def accumulated(model, count):
    return gradient_of(model, lambda: [(model(batch(0)) / count).backward() for _ in range(count)])


def by_name(state):
    return {layer["name"]: layer for layer in state.stats()["layers"]}


def dense_gives_the_true_mean():
    truth = true_mean()
    for form in ALL_FORMS:
        assert error(one_pass(registered(form, "dense")[0]), truth) < 1e-5, form


def layers_keep_their_names_shapes_and_methods():
    truth = true_mean()
    overrides = {"again.weight": "dense", "body.2.*": "spectral:s=2"}  # The first is tied.
    for form in ALL_FORMS:
        model = shard(form)
        state = atomo.register(model, "qsgd:bits=4", overrides=overrides)
        estimate, layers = one_pass(model), by_name(state)
        assert isinstance(state, atomo.State)
        assert [(name, own["shape"]) for name, own in layers.items()] == [
            (name, list(own.shape)) for name, own in truth.items()
        ]
        for name in NAMES:
            if name == "first.weight" or "weight" not in name or "norm" in name:
                assert layers[name]["method"].startswith("dense"), (form, name)
                assert error(estimate, truth, [name]) < 1e-4, (form, name)
        assert layers["body.2.weight"]["method"] == "spectral:s=2"
        assert layers["body.2.weight"]["ratio"] > 6
        assert 7 < layers["body.0.weight"]["ratio"] < 8
        assert 0.01 < layers["body.0.weight"]["variance"] < 0.1
        assert 0.05 < error(estimate, truth, ["body.0.weight"]) < 0.4
        assert "body.0.weight" in str(state)
        second = state.between_replicas.stats()
        assert second["steps"] == ("hybrid" in form)
        assert second["wire_bytes"] <= second["dense_bytes"] / 1.5


def errors_average_out_over_accumulated_passes():
    truth, count = true_mean(), 9
    for form in ALL_FORMS:
        once = error(one_pass(registered(form, "qsgd:bits=2")[0]), truth, MATRICES)
        model, _ = registered(form, "qsgd:bits=2")
        mean = accumulated(model, count)
        planted_bias = error({name: 1.2 * own for name, own in mean.items()}, truth, MATRICES)
        assert error(mean, truth, MATRICES) < 1.15 * once / count**0.5 < planted_bias, form


def feedback_cancels_errors_over_passes():
    """Their sum is then the last one alone, and not the root of the sum of their squares."""
    truth, count = true_mean(), 6
    for form in HYBRID_FORMS:
        once = error(one_pass(registered(form, "qsgd")[0]), truth, MATRICES)
        model, _ = registered(form, "qsgd:feedback=on")
        assert error(accumulated(model, count), truth, MATRICES) < 1.5 * once / count, form


def every_stage_and_replica_has_its_own_random_words():
    for form in HYBRID_FORMS:
        _, state = registered(form, "qsgd")
        seeds = [None] * dist.get_world_size()
        dist.all_gather_object(seeds, [s._own_seed(0) for s in (state, state.between_replicas)])
        assert len({seed for pair in seeds for seed in pair}) == 4


def replicas_end_with_the_same_bits():
    unsharded = {"sharding_strategy": ShardingStrategy.NO_SHARD}
    models = [shard(form) for form in HYBRID_FORMS] + [shard("flat", **unsharded)]
    if HAS_CUSTOM_ALL_REDUCE:
        models += [shard("fully_shard, hybrid", replicas=4)]
    truth = true_mean()
    for model in models:
        state = atomo.register(model, "qsgd:bits=4")
        estimate = one_pass(model)
        assert 0.05 < error(estimate, truth, MATRICES) < 0.4
        assert state.stats()["steps"] == 1
        own = torch.cat([bits(tensor) for tensor in estimate.values()])
        first = own.clone()
        dist.broadcast(first, 0)
        assert own.equal(first)


def groups_side_by_side_keep_a_shared_weight_the_same():
    """As the columns of tensor parallelism do, which get the same data."""
    mesh = mesh_of(2, 2)["shards"]
    model = fully_shard(Model(), mesh=mesh)
    atomo.register(model, "qsgd")
    estimate = gradient_of(model, lambda: model(mesh.get_local_rank()).backward())
    first = estimate["body.0.weight"].clone()
    dist.broadcast(first, 0)
    assert same_bits(first, estimate["body.0.weight"])


def auto_reports_its_choice_between_replicas():
    require_custom_all_reduce()
    model, state = registered("fully_shard, hybrid", "auto", replicas=4)
    for step in range(13):
        model(batch(step), extra=False).backward()
    assert list(state.choice()) == [*MATRICES[:3], "head.weight"]


def a_parameter_may_lack_a_gradient():
    truth = true_mean(extra=False)
    for form in ALL_FORMS:
        model, state = registered(form, "qsgd:bits=8")
        model(batch(1)).backward()
        estimate = one_pass(model, extra=False)
        assert error(estimate, truth) < 0.03
        assert not estimate["extra.weight"].any()
        assert by_name(state)["extra.weight"]["steps"] == (1 if "fully" in form else 2)


def a_frozen_parameter_may_thaw():
    def frozen():
        model = Model()
        model.extra.requires_grad_(False)
        return model

    for form in ALL_FORMS:
        options = {"use_orig_params": True} if "flat" in form else {}
        model, state = registered(form, "dense", model=frozen(), **options)
        assert error(one_pass(model), true_mean(frozen())) < 1e-5
        assert "extra.weight" not in by_name(state)
    model, state = registered(FULLY_SHARD_FORMS[-1], "dense", model=frozen())
    model.extra.requires_grad_(True)
    assert error(one_pass(model), true_mean()) < 1e-5
    assert by_name(state)["extra.weight"]["steps"] == 1


def passes_may_skip_the_exchange():
    def two_passes(model, switch):
        for last in (False, True):
            switch(last)
            (model(batch(0)) / 2).backward()

    truth = true_mean()
    if HAS_CUSTOM_ALL_REDUCE:
        model, state = registered("fully_shard, hybrid", "dense")
        mean = gradient_of(model, lambda: two_passes(model, model.set_requires_all_reduce))
        assert error(mean, truth) < 1e-5
        assert (state.stats()["steps"], state.between_replicas.stats()["steps"]) == (2, 1)
    model, state = registered("fully_shard", "dense")
    mean = gradient_of(model, lambda: two_passes(model, model.set_requires_gradient_sync))
    assert error(mean, truth) < 1e-5
    assert state.stats()["steps"] == 1

    def with_no_sync():
        with model.no_sync():
            (model(batch(0)) / 2).backward()
        (model(batch(0)) / 2).backward()

    model, state = registered("flat", "dense")
    assert error(gradient_of(model, with_no_sync), truth) < 1e-5
    assert state.stats()["steps"] == 1


def the_reduction_may_have_another_dtype():
    truth = true_mean()
    for form in ALL_FORMS:
        for dtype in (torch.bfloat16, torch.float16):  # FSDP divides the second before and after.
            model, state = registered(form, "qsgd:bits=8", dtype=dtype)
            assert error(one_pass(model), truth) < 0.03, (form, dtype)
            assert {f"torch.{own['dtype']}" for own in by_name(state).values()} == {str(dtype)}


def other_divisors_and_dimensions_are_followed():
    def columns(parameter):
        return Shard(1) if parameter.shape[1:] == (64,) else None

    truth = true_mean()
    for form in FULLY_SHARD_FORMS:
        model, _ = registered(form, "dense", shard_placement_fn=columns)
        for unit in (model, model.body):
            unit.set_gradient_divide_factor(8)
        assert error({name: 2 * own for name, own in one_pass(model).items()}, truth) < 1e-5


def an_overflow_on_one_rank_skips_the_step_on_all():
    for form in ALL_FORMS:
        kind = ShardedGradScaler if "flat" in form else torch.amp.GradScaler
        model, scaler = shard(form, dtype=torch.float16), kind("cpu", init_scale=256)
        atomo.register(model, scaler=scaler)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        history = [[*weights(model).values()]]
        for factor in (1e9 if dist.get_rank() == 1 else 1, 1):
            optimizer.zero_grad()
            scaler.scale(model(batch(0)) * factor).backward()
            scaler.step(optimizer)
            scaler.update()
            history.append([*weights(model).values()])
        assert same_bits(history[0], history[1]), form
        assert scaler.get_scale() == 128
        assert all(own.isfinite().all() for own in history[2])
        assert not same_bits(history[1], history[2])


def warm_up_is_exact():
    truth = true_mean()
    for form in HYBRID_FORMS:
        model = shard(form)
        state = atomo.register(model, warmup_steps=1)
        assert error(one_pass(model), truth) < 1e-5
        model(batch(0)).backward()
        assert by_name(state)["body.0.weight"]["method"] == "qsgd:bits=4"


def a_channels_last_weight_is_coded_as_it_lies():
    def convolution():
        torch.manual_seed(0)
        return nn.Conv2d(16, 31, 3).to(memory_format=torch.channels_last)

    def estimate(method):
        mesh = mesh_of(2, 2)
        model = FullyShardedDataParallel(
            convolution(),
            (mesh.get_group("shards"), mesh.get_group("replicas")),
            ShardingStrategy.HYBRID_SHARD,
            device_id=torch.device("cpu"),
        )
        if method:
            atomo.register(model, method)
        inputs = noise((1, 16, 3, 3), 0)  # The gradient has rank one, which one atom holds.
        return gradient_of(model, lambda: model(inputs).square().sum().backward())

    assert error(estimate("spectral:s=2,shape=rows"), estimate(None), ["weight"]) < 1e-2


def what_cannot_be_done_is_refused():
    for form in FORMS:
        model = shard(form)
        with pytest.raises(ValueError, match=r"'bdy\.\*' matches no parameter"):
            atomo.register(model, overrides={"bdy.*": "dense"})
        atomo.register(model)
        with pytest.raises(ValueError, match="allows only one"):
            atomo.register(model)
    model = Model()
    fully_shard(model.body, mesh=mesh_of(2, 2))
    fully_shard(model, mesh=mesh_of(4))
    with pytest.raises(ValueError, match=r"same ranks for shards.*\[0, 1, 2, 3\]"):
        atomo.register(model)
    model = Model()
    fully_shard([model.body, model.extra], mesh=mesh_of(4))
    with pytest.raises(ValueError, match="the whole model"):
        atomo.register(model.body)
    if not HAS_CUSTOM_ALL_REDUCE:
        with pytest.raises(ValueError, match=r'custom_all_reduce.*init_process_group\("atomo"\)'):
            atomo.register(shard("fully_shard, hybrid"))


def ranks_that_disagree_raise():
    for form in FORMS:
        model, _ = registered(form, "terngrad" if dist.get_rank() == 2 else "qsgd")
        with pytest.raises(RuntimeError, match=r"disagree.*rank 2 has.*terngrad"):
            model(batch(0)).backward()
    twins = fully_shard(Given([torch.zeros(32, 32) for _ in range(2)]), mesh=mesh_of(4))
    atomo.register(twins)
    with pytest.raises(RuntimeError, match=r"for: weights.1' where rank 1 has .*weights.0"):
        twins(0, skip=[dist.get_rank() % 2]).backward()


test_on_four_ranks = shared_launch(
    4,
    [
        dense_gives_the_true_mean,
        layers_keep_their_names_shapes_and_methods,
        errors_average_out_over_accumulated_passes,
        feedback_cancels_errors_over_passes,
        every_stage_and_replica_has_its_own_random_words,
        replicas_end_with_the_same_bits,
        groups_side_by_side_keep_a_shared_weight_the_same,
        auto_reports_its_choice_between_replicas,
        a_parameter_may_lack_a_gradient,
        a_frozen_parameter_may_thaw,
        passes_may_skip_the_exchange,
        the_reduction_may_have_another_dtype,
        other_divisors_and_dimensions_are_followed,
        an_overflow_on_one_rank_skips_the_step_on_all,
        warm_up_is_exact,
        a_channels_last_weight_is_coded_as_it_lies,
        what_cannot_be_done_is_refused,
        ranks_that_disagree_raise,
    ],
    timeout=180,
)


def alone():
    for form in FORMS:
        model, state = registered(form, "terngrad")
        assert error(one_pass(model), true_mean()) < 1e-5
        assert state.stats()["wire_bytes"] == 0
        state.load_state_dict(state.state_dict())


def test_one_rank_codes_nothing():
    run_ranks(1, alone)


def on_the_backend():
    def coded_bytes():
        return atomo.backend_stats()["dense_bytes"]

    for form in FORMS:
        before = coded_bytes()
        with atomo.exact():
            exact = train(shard(form), range(25))
        assert error(one_pass(registered(form, "dense")[0]), true_mean()) < 1e-5
        assert coded_bytes() == before

        model = shard(form)
        coded = train(model, range(25))
        assert coded_bytes() - before >= 25 * 4 * 130 * (127 + 64)  # Only the body is large.
        assert coded != exact
        assert sum(coded[-5:]) < 1.2 * sum(exact[-5:]) < 0.2 * sum(exact[:5]), (coded, exact)


def test_fsdp_trains_on_the_backend_and_register_replaces_its_coding():
    run_ranks(2, on_the_backend, backend="atomo")
