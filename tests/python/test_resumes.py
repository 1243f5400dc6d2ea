"""Resumes with another method or memory format, or from a state that lacks residuals.

What a method with feedback has not sent is owed. A resumed run must send exactly that.
"""

import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.nn.parallel import DistributedDataParallel

import atomo
import atomo.horovod as hvd
from atomo._frameworks import Compression
from ranks import run_ranks
from sharded import gradient_of, mesh_of
from training import Given, batch, error_of, gradient, relative_error

SHAPE = (16, 8, 3, 3)
KEPT = "hadamard:bits=1,feedback=on"
LOW_RANK = "lowrank:rank=2"
LAYOUTS = {"plain": torch.contiguous_format, "channels_last": torch.channels_last}


def net(layout="plain"):
    return Given([torch.zeros(SHAPE).to(memory_format=LAYOUTS[layout])])


# Each interface returns its state, and a function from a step's number to its mean gradient.


def trained(model):
    def step(index):
        (mean,) = gradient_of(model, lambda: model(batch(index)).backward()).values()
        return mean

    return step


def by_hook(method, layout="plain"):
    model = DistributedDataParallel(net(layout))
    return atomo.register(model, method), trained(model)


def by_flat_fsdp(method, layout="plain"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # FSDP has much to say on the CPU.
        model = FullyShardedDataParallel(net(layout), device_id=torch.device("cpu"))
    return atomo.register(model, method), trained(model)


def by_fully_shard(method):
    model = torch.distributed.fsdp.fully_shard(net(), mesh=mesh_of(2))
    return atomo.register(model, method), trained(model)


def by_reducer(method):
    reducer = atomo.Reducer(method)

    def step(index):
        own = gradient(torch.zeros(SHAPE), batch(index))
        reducer.all_reduce({"weight": own}, dist.ReduceOp.AVG)
        return own

    return reducer, step


def by_horovod(method):
    hvd.init()
    model = net()
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    optimizer = hvd.DistributedOptimizer(optimizer, model.named_parameters(), compression=method)

    def step(index):
        optimizer.zero_grad()
        model(batch(index)).backward()
        optimizer.step()
        return model.weights[0].grad.clone()

    return optimizer.compression_state, step


def by_server(method):
    model = net()
    server = atomo.ParameterServer(model, torch.optim.SGD(model.parameters(), lr=1), method)

    def step(index):
        before = model.weights[0].detach().clone()
        if not server.is_server:
            sum(model(batch(index, rank)) / 2 for rank in (0, 1)).backward()
        server.step()
        return before - model.weights[0].detach()

    return server.compression_state, step


def true_mean(index):
    return sum(gradient(torch.zeros(SHAPE), batch(index, rank)) for rank in (0, 1)) / 2


def error_of_all_that_was_sent(*runs):
    """Each run is an interface, a method and any layout, and takes two steps. The last is exact."""
    sent, saved, steps = 0, None, 0
    for interface, *arguments in runs:
        state, step = interface(*arguments)
        if saved:
            assert relative_error([sent], [sum(map(true_mean, range(steps)))]) > 0.1
            if state.method != next(iter(saved["layers"].values()))["method"]:
                assert "allow_method_change=True" in str(error_of(state.load_state_dict, saved))
            state.load_state_dict(saved, allow_method_change=True)
            state.load_state_dict(state.state_dict())
        sent, steps = sent + step(steps) + step(steps + 1), steps + 2
        saved = state.state_dict()
    assert [layer["step"] for layer in saved["layers"].values()] == [steps]
    return relative_error([sent], [sum(map(true_mean, range(steps)))])


def change_methods():
    for interface in (by_hook, by_flat_fsdp, by_fully_shard, by_reducer, by_server, by_horovod):
        runs = [(interface, method) for method in (LOW_RANK, KEPT, "dense")]
        assert error_of_all_that_was_sent(*runs) < 1e-5, interface.__name__
    hvd.shutdown()


def test_every_interface_goes_on_with_another_method_and_loses_nothing():
    run_ranks(2, change_methods)


def change_through_dcp(folder):
    state, step = by_hook(LOW_RANK)
    step(0)
    dcp.save({"atomo": state}, checkpoint_id=folder)
    before = state.state_dict()["layers"]["weights.0"]["kept"]["0"][0]

    def resumed(method):
        later, _ = by_hook(method)
        saved, planner = later.state_dict(), dcp.DefaultLoadPlanner(allow_partial_load=True)
        dcp.load({"atomo": saved}, checkpoint_id=folder, planner=planner)
        later.load_state_dict(saved, allow_method_change=True)
        return later.state_dict()["layers"]["weights.0"]

    assert resumed(KEPT)["kept"]["0"][0].equal(before)
    with pytest.warns(UserWarning, match="lacks rank 0's residuals"):
        assert resumed("qsgd")["step"] == 1


def test_a_distributed_checkpoint_of_another_method_loads_through_a_dict(tmp_path):
    run_ranks(1, change_through_dcp, tmp_path)


def choices_after_a_change():
    state, step = by_hook("auto")
    while state.choice() is None:
        step(0)
    saved, chosen = state.state_dict(), []
    for method in ("auto", "auto:variance=0.01", "qsgd"):
        early = atomo.HookState(method)
        early.load_state_dict(saved | {"seed": 9}, allow_method_change=True)
        (model := DistributedDataParallel(net())).register_comm_hook(early, atomo.hook)
        model(0).backward()
        chosen.append(early.choice())
        assert early.state_dict()["seed"] == 9
    assert chosen == [state.choice(), None, None]


def test_a_choice_of_auto_is_kept_only_under_the_same_bound():
    run_ranks(1, choices_after_a_change)


def change_layouts():
    for interface in (by_hook, by_flat_fsdp):
        for method in (KEPT, LOW_RANK):
            for first, second in (("plain", "channels_last"), ("channels_last", "plain")):
                runs = [(interface, method, first), (interface, method, second)]
                error = error_of_all_that_was_sent(*runs, (interface, "dense", second))
                assert error < 1e-5, (interface.__name__, method, first)


def test_a_residual_follows_its_entries_into_another_memory_format():
    run_ranks(2, change_layouts)


def change_layouts_under_mixed_methods():
    def start(layout, method, overrides):
        weights = [torch.zeros(SHAPE).to(memory_format=LAYOUTS[layout]) for _ in range(2)]
        model = DistributedDataParallel(Given(weights))
        return model, atomo.register(model, method, overrides=overrides)

    def step(model, index):
        return torch.stack([*gradient_of(model, lambda: model(batch(index)).backward()).values()])

    mixed = KEPT, {"weights.1": LOW_RANK}  # Only the second needs its shape. They share a bucket.
    for first, second in (("channels_last", "plain"), ("plain", "channels_last")):
        sent, saved = 0, None
        for index, run in enumerate([(first, *mixed), (second, *mixed), (second, "dense", {})]):
            model, state = start(*run)
            if saved:
                state.load_state_dict(saved, allow_method_change=True)
            sent, saved = sent + step(model, index), state.state_dict()
        assert relative_error([*sent], [sum(map(true_mean, range(3)))] * 2) < 1e-5, first

    model, state = start("channels_last", *mixed)
    step(model, 0)
    (text,) = warnings_of(state, state.state_dict() | {"version": 1})
    assert "['weights.0'] may be in another order" in text


def test_a_residuals_order_does_not_depend_on_the_other_methods_in_its_bucket():
    run_ranks(2, change_layouts_under_mixed_methods)


def resume_from_format_1():
    state, step = by_hook(KEPT, "channels_last")
    step(0)
    saved = state.state_dict() | {"version": 1}
    kept = saved["layers"]["weights.0"]["kept"]
    residual, warm, scale = kept["0"]
    kept["0"] = residual.view(SHAPE).permute(0, 2, 3, 1).flatten(), warm, scale  # As it is stored.
    resumed, resumed_step = by_hook(KEPT, "channels_last")
    resumed.load_state_dict(saved)
    assert resumed.state_dict()["layers"]["weights.0"]["kept"]["0"][0].equal(residual)
    assert relative_error([resumed_step(1)], [step(1)]) < 1e-5


def test_a_residual_of_format_1_is_in_the_models_memory_order():
    run_ranks(1, resume_from_format_1)


def warnings_of(state, saved):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        state.load_state_dict(saved)
    assert all(own.filename == __file__ for own in caught)
    return [str(own.message) for own in caught]


def load_what_lacks_residuals():
    for interface in (by_hook, by_fully_shard, by_reducer):
        state, step = interface(KEPT)
        step(0)
        both = [None, None]
        dist.all_gather_object(both, state.state_dict())
        assert warnings_of(state, both) == warnings_of(state, both[dist.get_rank()]) == []
        lacks = warnings_of(state, both[0])
        assert ["lacks rank 1's residuals" in text for text in lacks] == [True] * dist.get_rank()
        (text,) = warnings_of(state, [own | {"ranks": 3} for own in both])
        assert "is from 3 ranks" in text

    state, step = by_hook("qsgd")
    step(0)
    assert warnings_of(state, state.state_dict() | {"ranks": 3}) == []
    state, step = by_hook(KEPT)
    step(0)
    (text,) = warnings_of(by_fully_shard(KEPT)[0], state.state_dict())
    assert "another sharding" in text


def test_a_residual_that_cannot_be_restored_is_announced():
    run_ranks(2, load_what_lacks_residuals)


def save_while_residuals_wait():
    old = Compression(KEPT)
    old._attach(model := DistributedDataParallel(net()), None)
    sent, saved = trained(model)(0), [old.state_dict()]
    for _ in range(2):  # The first of these runs saves before it has taken a step.
        dist.broadcast_object_list(saved)
        new = Compression("dense", allow_method_change=True)
        new._attach(model := DistributedDataParallel(net()), None)
        new.load_state_dict(saved[0])
        saved = [new.state_dict()]
    assert relative_error([sent + trained(model)(1)], [true_mean(0) + true_mean(1)]) < 1e-5

    dist.broadcast_object_list(saved)
    lacks = warnings_of(new.state, saved[0]["ranks"][0])
    assert ["lacks rank 1's residuals" in text for text in lacks] == [True] * dist.get_rank()


def test_a_framework_saves_every_ranks_residual_that_waits_after_a_change_of_method():
    run_ranks(2, save_while_residuals_wait)


def one_key_in_many_shapes():
    def reduced(rows, size, key):
        tensor = gradient(torch.zeros(rows, 64), 0) * size
        atomo.all_reduce(tensor, LOW_RANK, key=key)
        return tensor.std()

    for size in (1000, 1, 1):
        assert all(reduced(rows, size, "model") > 100 for rows in range(32, 44))
    for key, later_rows in (("grown", [65] * 8), ("growing", range(65, 77))):
        reduced(64, 1000, key)
        for rows in later_rows:
            reduced(rows, 1, key)
        assert reduced(64, 1, key) < 1, key


def test_a_key_keeps_the_residuals_that_take_turns_and_frees_the_others():
    run_ranks(1, one_key_in_many_shapes)
