"""Freed tensors, racing threads, hand-built groups and `replicate()`."""

import copy
import gc
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed._composable import replicate

import atomo
import atomo.horovod as hvd
from ranks import shared_launch
from training import FORMS, Cnn, same_bits, train, wrap

ENTRIES = 40_000


def shrunk(num_bytes, entries=ENTRIES, dtype=torch.float32):
    tensor = torch.ones(entries, dtype=dtype)
    tensor.untyped_storage().resize_(num_bytes)
    return tensor


def freed_storage_is_refused():
    hvd.init()
    codec, reducer, whole = atomo.Codec(), atomo.Reducer(), torch.ones(2 * ENTRIES)
    payload = codec.encode(whole[:ENTRIES])
    calls = [
        codec.encode,
        lambda t: codec.decode(payload, out=t),
        lambda t: atomo.probabilities(t, 1),
        lambda t: atomo.all_reduce(t, "qsgd"),
        lambda t: atomo.all_gather(t, "qsgd"),
        lambda t: reducer.all_reduce({"t": t}),
        dist.all_reduce,
        lambda t: dist.all_reduce(t, dist.ReduceOp.MAX),
        lambda t: dist.group.WORLD.allreduce_coalesced([whole, t]),
        lambda t: dist.broadcast(t, 0),
        lambda t: dist.reduce_scatter_tensor(t, whole),
        lambda t: dist.reduce_scatter_tensor(whole[: ENTRIES // 2], t),
        lambda t: dist.all_gather_into_tensor(t, whole[: ENTRIES // 2]),
        lambda t: dist.isend(t, 1 - dist.get_rank()),
        hvd.allreduce,
        hvd.allreduce_,
        hvd.allgather,
        lambda t: hvd.grouped_allreduce([t]),
        lambda t: hvd.broadcast(t, 0),
        lambda t: hvd.broadcast_parameters({"t": t}, 0),
    ]
    for num_bytes in (0, 4 * ENTRIES - 4):
        for call in calls:
            with pytest.raises(ValueError, match=f"needs 160000 bytes.*storage has {num_bytes}"):
                call(shrunk(num_bytes))
    for call in (codec.decode, codec.method_of, lambda t: codec.encode(whole, out=t)):
        with pytest.raises(ValueError, match="freed"):
            call(shrunk(0, dtype=torch.uint8))
    reducer.all_reduce({"t": whole})
    dist.all_reduce(whole)
    assert hvd.allreduce(whole, op=hvd.Sum).mean().item() == pytest.approx(8, rel=0.01)


def a_freed_gradient_is_refused():
    model = nn.Linear(200, 200, bias=False)
    plain = torch.optim.SGD(model.parameters(), 1)
    optimizer = hvd.DistributedOptimizer(plain, model.named_parameters())
    model.weight.grad = torch.ones(200, 200)
    model.weight.grad.untyped_storage().resize_(0)
    server = atomo.ParameterServer(model, torch.optim.SGD(model.parameters(), 1))
    for step in (optimizer.step, server.step):
        with pytest.raises(ValueError, match="freed"):
            step()
    model.weight.untyped_storage().resize_(0)
    with pytest.raises(ValueError, match="freed"):
        atomo.ParameterServer(model, plain)
    dist.barrier()
    hvd.shutdown()


def threads_may_race_to_the_first_call():
    def new_group():
        return dist.new_group(backend="gloo", timeout=timedelta(seconds=10))

    group, reducer = new_group(), atomo.Reducer("dense", new_group())
    for call in (
        lambda t: atomo.all_reduce(t, "dense", group=group),
        lambda t: reducer.all_reduce({"t": t}),
    ):
        tensors = [torch.ones(100) for _ in range(4)]
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(call, tensors))
        assert torch.stack(tensors).eq(2).all()


def hand_built(name):
    store = dist.PrefixStore(name, dist.distributed_c10d._get_default_store())
    rank, kind = dist.get_rank(), dist.ProcessGroup.BackendType.GLOO
    group = dist.ProcessGroup(store, rank, 2)
    group._set_default_backend(kind)
    group._register_backend(torch.device("cpu"), kind, dist.ProcessGroupGloo(store, rank, 2))
    return group


def assert_serves(group):
    values = torch.ones(100)
    atomo.all_reduce(values, "dense", group=group)
    atomo.Reducer("dense", group).all_reduce({"values": values})
    assert torch.stack(atomo.all_gather(values, "dense", group)).tolist() == 2 * [100 * [4]]
    model = nn.Linear(4, 4)
    server = atomo.ParameterServer(model, torch.optim.SGD(model.parameters(), 1), "dense", group)
    before, model.bias.grad = model.bias.detach().clone(), torch.ones(4)
    server.step()
    assert model.bias.equal(before - 1)


def a_hand_built_group_serves():
    group = hand_built("beside a world")
    assert_serves(group)
    for form in FORMS:
        ours = train(wrap(Cnn, "qsgd", form, process_group=group)[0], 2)
        assert same_bits(ours, train(wrap(Cnn, "qsgd", form)[0], 2))


def replicate_gives_the_names_and_the_bits_of_ddp():
    ddp, _ = wrap(Cnn, None)
    options = {"overrides": {"5.*": "terngrad"}}
    names = [layer["name"] for layer in atomo.register(ddp, **options).stats()["layers"]]
    expected = train(ddp)
    for form in FORMS:
        torch.manual_seed(0)
        model = replicate(Cnn())
        if form == "register":
            gc.freeze()
            state = atomo.register(torch.compile(model, backend="eager"), **options)
        else:
            model.register_comm_hook(state := atomo.HookState(**options), atomo.hook)
        assert same_bits(train(model), expected)
        assert [layer["name"] for layer in state.stats()["layers"]] == names
        state.load_state_dict(copy.deepcopy(state.state_dict()))
        with pytest.raises(ValueError, match="already has a communication hook"):
            atomo.register(model)


def replicate_may_ignore_a_module_and_have_run():
    model = Cnn()
    train(replicate(model, ignored_modules=[model[0]]), 1)
    state = atomo.register(model)
    train(model, 2)
    steps = {layer["name"]: layer["steps"] for layer in state.stats()["layers"]}
    assert steps == {name: 2 for name, _ in model.named_parameters() if name[0] != "0"}


def a_hand_built_group_needs_no_world():
    group = hand_built("alone")
    dist.barrier()
    dist.destroy_process_group()
    assert_serves(group)


test_on_two_ranks = shared_launch(
    2,
    [
        freed_storage_is_refused,
        a_freed_gradient_is_refused,
        threads_may_race_to_the_first_call,
        a_hand_built_group_serves,
        replicate_gives_the_names_and_the_bits_of_ddp,
        replicate_may_ignore_a_module_and_have_run,
        a_hand_built_group_needs_no_world,
    ],
    backend="atomo",
)
