"""Two hosts of two ranks, which ATOMO_HOSTS names. Ranks of one host are not neighbours."""

import os

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import FSDPModule
from torch.testing import assert_close

import atomo
import atomo.horovod as hvd
import sharded
from devices import device_launches, mean_gradients, same_on_all_ranks, total_of, values_of
from ranks import rank_device
from training import Given, backward, batch, relative_error, wrap

HOSTS = {"ATOMO_HOSTS": "a,b,a,b"}
SHAPE = (512, 1024)
ONE_PAYLOAD = pytest.approx(1 / 7.53, rel=0.02)


def one_matrix():
    return Given([torch.zeros(SHAPE)])


def assert_one_payload_crossed(stats):
    """With one level, four would cross. A ring of four ranks moves 1.5 times the gradient."""
    assert stats["host_bytes"] / stats["dense_bytes"] == ONE_PAYLOAD
    assert stats["ring_bytes"] == 1.5 * stats["dense_bytes"]


def assert_coded_once(estimate, truth):
    """One coding of noise by the default method has an error of 0.166, and two have 0.23."""
    assert same_on_all_ranks([estimate])
    assert relative_error([estimate], [truth]) == pytest.approx(0.166, rel=0.05)


def the_hook_sends_one_payload_a_host():
    model, state = wrap(one_matrix, "qsgd")
    for step in range(3):
        (mean,) = backward(model, batch(step))
        assert_coded_once(mean, mean_gradients(model, step)[0])
    assert_one_payload_crossed(state.stats())
    assert str(state).startswith("Between hosts: ")
    assert "(11.3x)" in str(state)


def feedback_survives_a_checkpoint():
    model, state = wrap(one_matrix, "tight")
    for step in range(2):
        backward(model, batch(step))
    resumed, other = wrap(one_matrix, "tight")
    other.load_state_dict(state.state_dict())
    assert backward(resumed, batch(2))[0].equal(backward(model, batch(2))[0])


def a_checkpoint_of_one_level_loses_no_residual():
    """What the first step left out arrives in later ones, whose own gradients are tiny."""
    method = "qsgd:feedback=on"
    os.environ["ATOMO_HOSTS"] = "off"
    model, state = wrap(one_matrix, method)
    (total,) = backward(model, batch(0))
    os.environ.update(HOSTS)
    (truth,) = mean_gradients(model, 0)
    assert relative_error([total], [truth]) > 0.1
    resumed, other = wrap(one_matrix, method)
    other.load_state_dict(state.state_dict())
    for _ in range(8):
        resumed.zero_grad()
        (1e-6 * resumed(batch(0))).backward()
        total += resumed.module.weights[0].grad
    assert relative_error([total], [truth]) < 1e-3


def the_collectives_code_each_hosts_sum():
    truth = total_of(shape=SHAPE)
    atomo.all_reduce(values := values_of(shape=SHAPE), "qsgd")
    assert_coded_once(values, truth)

    reducer = atomo.Reducer("qsgd")
    reducer.all_reduce({"weight": (values := values_of(shape=SHAPE))})
    assert_coded_once(values, truth)
    assert_one_payload_crossed(reducer.stats())

    hvd.init()
    assert_coded_once(hvd.allreduce(values_of(shape=SHAPE), op=hvd.Sum, compression="qsgd"), truth)
    hvd.shutdown()

    atomo.all_reduce(values := values_of(shape=SHAPE), "dense")
    assert_close(values, truth)


def the_backend_sends_one_payload_a_host():
    dist.all_reduce(values := values_of(shape=SHAPE))
    assert_coded_once(values, total_of(shape=SHAPE))
    assert_one_payload_crossed(atomo.backend_stats())

    shard = torch.empty(SHAPE[0] // 4, SHAPE[1], device=rank_device())
    dist.reduce_scatter(shard, list(values_of(shape=SHAPE).chunk(4)))
    assert relative_error([shard], [total_of(shape=SHAPE).chunk(4)[dist.get_rank()]]) < 0.18


def sharded_models_get_the_mean():
    truth = list(sharded.true_mean().values())
    for form in sharded.FORMS + sharded.HYBRID_FORMS:
        if "fully_shard" in form and not hasattr(FSDPModule, "set_custom_reduce_scatter"):
            continue
        model = sharded.shard(form)
        state = atomo.register(model, "qsgd:bits=8")
        mean = sharded.one_pass(model)
        assert 1e-3 < relative_error([mean[name] for name in sharded.NAMES], truth) < 0.02, form
        stats = state.stats()
        # The older class exchanges whole layers, where a dense run would only scatter them.
        least_saving = 1.5 if "flat" in form else 2
        assert 0 < stats["host_bytes"] < stats["ring_bytes"] / least_saving, form
        if "hybrid" in form:
            # The replicas are ranks 0 and 2, and ranks 1 and 3, which share their hosts.
            within = state.between_replicas.stats()
            assert within["payload_bytes"] >= within["dense_bytes"] > 0, form


test_two_hosts = device_launches(
    [
        the_hook_sends_one_payload_a_host,
        feedback_survives_a_checkpoint,
        a_checkpoint_of_one_level_loses_no_residual,
        the_collectives_code_each_hosts_sum,
        sharded_models_get_the_mean,
    ],
    world_sizes=[4],
    env=HOSTS,
)
test_two_hosts_under_the_backend = device_launches(
    [the_backend_sends_one_payload_a_host], world_sizes=[4], backend="atomo", env=HOSTS
)
