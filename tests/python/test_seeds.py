"""Which groups share their random words, and that the world's are those of Atomo 0.1.0."""

import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module

import atomo
from atomo._core.seeds import derive_seed
from ranks import shared_launch
from training import FORMS, backward, matrices, noise, same_bits, split_group, wrap


def test_the_seeds_of_the_backend_of_fsdp_and_of_the_collectives():
    assert derive_seed("0") == 8493733112532773764
    assert derive_seed(7, 1, 2) == 6306672428093185144
    assert derive_seed(7, 1, 2, byteorder="big") == 8690890371662447959


def pair():
    return dist.new_subgroups(2)[0]


def pairs_agree(tensor):
    """Both pairs have had the same data, so only their random words can set them apart."""
    everyone = [torch.empty_like(tensor) for _ in range(4)]
    dist.all_gather(everyone, tensor.detach().contiguous())
    return everyone[0].equal(everyone[2])


def first_gradient(model):
    return backward(model, dist.get_rank() % 2)[0]


def ddp_models_differ_unless_given_a_seed():
    group = pair()
    for form in FORMS:
        for seed in (0, 7):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                model, _ = wrap(matrices, "qsgd", form, seed, process_group=group)
                assert pairs_agree(first_gradient(model)) == (seed != 0)
            assert any("drift apart" in str(own.message) for own in caught) == (seed == 0)


def a_resumed_model_keeps_its_groups_words():
    group = pair()
    model, state = wrap(matrices, "qsgd", process_group=group)
    first_gradient(model)
    saved, expected = state.state_dict(), first_gradient(model)
    for form in FORMS:
        model, state = wrap(matrices, "qsgd", form, 7, process_group=group)
        state.load_state_dict(saved)
        assert same_bits(first_gradient(model), expected)


def the_whole_world_keeps_the_seed_zero():
    for group in (None, dist.new_group()):
        model, state = wrap(matrices, "qsgd", process_group=group)
        usual = first_gradient(model)
        model, state = wrap(matrices, "qsgd", seed=7, process_group=group)
        state._session.reseed(0)
        assert same_bits(first_gradient(model), usual)


def tensor_parallel_columns_agree():
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("tp", "dp"))
    assert pairs_agree(first_gradient(wrap(matrices, "qsgd", device_mesh=mesh["dp"])[0]))
    model, _ = wrap(matrices, None, process_group=mesh.get_group("dp"))
    model.module.weights[3].tensor_model_parallel = True
    atomo.register(model)
    assert pairs_agree(first_gradient(model))


def the_backend_warns_where_they_would_not():
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp"))

    def drifts(split, register):
        model = nn.Sequential(nn.Linear(128, 256), nn.Linear(256, 128))
        if split:
            parallelize_module(model, mesh["tp"], {"0": ColwiseParallel(), "1": RowwiseParallel()})
        fully_shard(model, mesh=mesh["dp"])
        if register:
            atomo.register(model)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(2):
                model(noise((128, 128), 0).requires_grad_()).sum().backward()
        return sum("drift apart" in str(own.message) for own in caught)

    assert drifts(split=False, register=False) == 0
    if hasattr(dist.fsdp.FSDPModule, "set_custom_reduce_scatter"):
        assert drifts(split=True, register=True) == 0
    assert drifts(split=True, register=False) == 1


def sharded_models_differ():
    group = pair()
    wrappers = [lambda m: FullyShardedDataParallel(m, group, device_id=torch.device("cpu"))]
    if hasattr(dist.fsdp.FSDPModule, "set_custom_reduce_scatter"):
        wrappers.append(lambda m: fully_shard(m, mesh=DeviceMesh.from_group(group, "cpu")))
    for shard in wrappers:
        for seed in (0, 7):
            torch.manual_seed(0)
            atomo.register(model := shard(nn.Linear(64, 64, bias=False)), seed=seed)
            model(noise((8, 64), dist.get_rank() % 2)).square().sum().backward()
            gradient = next(model.parameters()).grad
            assert pairs_agree(getattr(gradient, "to_local", gradient.clone)()) == (seed != 0)


def servers_differ():
    group = pair()
    for seed in (0, 7):
        model = matrices()
        optimizer = torch.optim.SGD(model.parameters(), 1)
        server = atomo.ParameterServer(model, optimizer, "qsgd", group, seed)
        first_gradient(model)
        server.step()
        assert pairs_agree(model.weights[0]) == (seed != 0)


def assert_sums_differ(group):
    for reduce in (
        lambda values: dist.all_reduce(values, group=group),
        lambda values: atomo.all_reduce(values, "qsgd", group=group),
        lambda values: atomo.Reducer("qsgd", group).all_reduce({"values": values}),
    ):
        reduce(values := noise((192, 128), dist.get_rank() % 2))
        assert not pairs_agree(values)


def sums_differ():
    assert_sums_differ(pair())


def sums_differ_after_a_split():
    assert_sums_differ(split_group([[0, 1], [2, 3]]))


test_two_pairs = shared_launch(
    4,
    [
        ddp_models_differ_unless_given_a_seed,
        a_resumed_model_keeps_its_groups_words,
        the_whole_world_keeps_the_seed_zero,
        tensor_parallel_columns_agree,
        the_backend_warns_where_they_would_not,
        sharded_models_differ,
        servers_differ,
        sums_differ,
        sums_differ_after_a_split,
    ],
    backend="atomo",
    env={"ATOMO_SCOPE": "anywhere"},
)
