"""Misuse, disagreement and dead peers give an error, and never a hang or a wrong gradient."""

import copy
import os
import pickle
import signal
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

import atomo
from ranks import run_ranks
from training import FORMS, TINY_BUCKETS, Cnn, Given, error_of, matrices, same_bits, train, wrap


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: atomo.register(nn.Linear(2, 2)), "DistributedDataParallel model, not Linear"),
        (lambda: atomo.register(None), "DistributedDataParallel model, not NoneType"),
        (lambda: atomo.HookState("spectrl"), "unknown name 'spectrl'.*did you mean 'spectral'"),
        (lambda: atomo.HookState(4), "method must be a string such as 'qsgd:bits=4', not 4"),
        (lambda: atomo.HookState(seed=-1), r"seed must be a whole number from 0 to 2\*\*64 - 1"),
        (lambda: atomo.HookState("qsgd", "gloo"), "a ProcessGroup or None, not 'gloo'"),
        (lambda: atomo.hook(None, None), "state must be an atomo.HookState, not None"),
        (lambda: atomo.hook(atomo.HookState(), (1, 2)), "got tuple for a bucket.*python_reducer"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_state_can_be_sent_to_a_spawned_rank():
    state = atomo.HookState("Spectral : s=2.0", seed=5)
    for clone in (pickle.loads(pickle.dumps(state)), copy.deepcopy(state)):
        assert repr(clone) == "HookState('spectral:s=2', seed=5)"


def python_reducer(form):
    torch._dynamo.config.optimize_ddp = "python_reducer"
    train(wrap(Cnn, "qsgd", form)[0])


def delayed(form):
    module = Cnn()
    first, *_, last = module.named_parameters()
    options = {"delay_all_reduce_named_params": [last], "param_to_hook_all_reduce": first[1]}
    train(wrap(lambda: module, "qsgd", form, **options)[0])


def after_ours(form):
    atomo.register(wrap(Cnn, "qsgd", form)[0])


def after_torchs(_):
    model, _ = wrap(Cnn, None)
    model.register_comm_hook(None, allreduce_hook)
    atomo.register(model)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (python_reducer, 'python_reducer" ignores what a communication hook returns'),
        (delayed, "delay_all_reduce_named_params past any communication hook"),
        (after_ours, "already has a communication hook"),
        (after_torchs, "already has a communication hook"),
    ],
)
def test_a_mode_that_would_bypass_the_hook_is_refused(misuse, message, form):
    for error in run_ranks(2, error_of, misuse, form):
        assert isinstance(error, ValueError)
        assert message in str(error)


def register_again_after_a_typo():
    model, _ = wrap(Cnn, None)
    error = error_of(atomo.register, model, "qsgd:bits=9")
    atomo.register(torch.compile(model, backend="eager"), "qsgd")
    return error, train(model), train(wrap(Cnn, "qsgd")[0])


def test_a_refusal_leaves_the_model_usable():
    error, steps, expected = run_ranks(2, register_again_after_a_typo)[0]
    assert isinstance(error, ValueError)
    assert same_bits(steps, expected)


def disagree(form, usual, odd):
    method, shape, dtype = odd if dist.get_rank() == 2 else usual
    build = partial(Given, [torch.zeros(shape, dtype=dtype)])
    return error_of(train, wrap(build, method, form, init_sync=False)[0])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("odd", "words"),
    [
        (("qsgd:bits=2", (32, 64), torch.float32), "float32 [32, 64] by qsgd:bits=2"),
        (("qsgd:exchange=server", (32, 64), torch.float32), "exchange=server"),
        (("qsgd", (64, 32), torch.float32), "float32 [64, 32] by qsgd:bits=4"),
        (("qsgd", (32, 64), torch.float64), "float64 [32, 64] by qsgd:bits=4"),
    ],
)
def test_ranks_that_disagree_all_raise(form, odd, words):
    for error in run_ranks(3, disagree, form, ("qsgd", (32, 64), torch.float32), odd):
        assert isinstance(error, RuntimeError)
        assert "rank 0 has 'tensor: float32 [32, 64] by qsgd:bits=4' where rank 2" in str(error)
        assert words in str(error)


def lose_a_peer(form, method, victim):
    model, _ = wrap(matrices, method, form, **TINY_BUCKETS)
    train(model, 2)
    dist.barrier()
    if dist.get_rank() == victim:  # With some of its buckets under way.
        model.module.weights[1].register_hook(lambda _: os.kill(os.getpid(), signal.SIGKILL))
    return error_of(train, model)


@pytest.mark.parametrize(
    ("world_size", "form", "method", "victim"),
    [
        (2, "register", "qsgd", 1),
        (2, "hook", "qsgd:coding=elias", 0),
        (3, "register", "qsgd:exchange=scatter", 1),
        (3, "hook", "qsgd:exchange=server", 0),
        (3, "register", "qsgd:exchange=server", 2),  # Rank 1 never talks to the victim.
    ],
)
def test_a_killed_peer_gives_a_runtime_error(world_size, form, method, victim):
    errors = run_ranks(world_size, lose_a_peer, form, method, victim, may_die=[victim], timeout=30)
    assert errors.pop(victim) is None
    for error in errors:
        assert isinstance(error, RuntimeError)
        assert "Atomo" in str(error)
