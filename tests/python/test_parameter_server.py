"""The dedicated server, against one process and against the hook among the workers alone."""

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from ranks import run_ranks

STEPS = 3


def make_model(seed):
    torch.manual_seed(seed)
    layers = [nn.Conv2d(4, 32, 3), nn.LayerNorm([32, 2, 2]), nn.Flatten(), nn.Linear(128, 40)]
    return nn.Sequential(*layers)


def make_optimizer(model):
    return torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)


def loss_of(model, rank, step):
    inputs = torch.randn(8, 4, 4, 4, generator=torch.Generator().manual_seed(10 * step + rank))
    return model(inputs).square().mean()


def flat(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def _serve(method):
    rank = dist.get_rank()
    model = make_model(rank)
    server = atomo.ParameterServer(model, None if rank else make_optimizer(model), method, seed=5)
    assert server.is_server == (rank == 0)
    for step in range(STEPS):
        if not server.is_server:
            loss_of(model, rank, step).backward()
        server.step()
    return flat(model), server.stats()


def test_dense_equals_one_process():
    model = make_model(0)
    optimizer = make_optimizer(model)
    for step in range(STEPS):
        optimizer.zero_grad()
        ((loss_of(model, 1, step) + loss_of(model, 2, step)) / 2).backward()
        optimizer.step()
    for parameters, _ in run_ranks(3, _serve, "dense"):
        torch.testing.assert_close(parameters, flat(model))


def _resume(method):
    def start(weights=None):
        model = make_model(0)
        model.register_buffer("count", torch.zeros(1))
        model.load_state_dict(weights or model.state_dict())
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        return model, atomo.ParameterServer(model, optimizer, method)

    def train(model, server, steps):
        for step in steps:
            if not server.is_server:
                loss_of(model, dist.get_rank(), step).backward()
            server.step()
        return flat(model)

    model, server = start()
    train(model, server, range(2))
    server.collect_buffers()
    saved = server.compression_state.state_dict()
    resumed, forgetful = start(model.state_dict()), start(model.state_dict())
    resumed[1].compression_state.load_state_dict(saved)
    return [train(*each, range(2, 4)) for each in ((model, server), resumed, forgetful)]


@pytest.mark.parametrize("method", ["spectral:s=3", "lowrank:rank=2"])
def test_a_resumed_run_goes_on_to_the_same_bits(method):
    for unbroken, resumed, forgetful in run_ranks(3, _resume, method):
        assert torch.equal(unbroken, resumed)
        assert not torch.equal(unbroken, forgetful)


def _among_workers(method, exchange):
    model = DistributedDataParallel(make_model(0))
    atomo.register(model, f"{method},exchange={exchange}", seed=5)
    optimizer = make_optimizer(model)
    for step in range(STEPS):
        optimizer.zero_grad()
        loss_of(model, dist.get_rank() + 1, step).backward()
        optimizer.step()
    return flat(model)


@pytest.mark.parametrize("method", ["spectral:s=3", "qsgd:bits=2,coding=elias"])
def test_the_mean_is_what_allgather_gives_among_the_workers(method):
    expected = run_ranks(3, _among_workers, method, "allgather")[0]
    assert torch.equal(run_ranks(3, _among_workers, method, "server")[1], expected)
    results = run_ranks(4, _serve, method)
    assert all(torch.equal(parameters, expected) for parameters, _ in results)

    server, *workers = (stats for _, stats in results)
    assert server["steps"] == STEPS
    assert server["payload_bytes"] == 0 < server["decode_seconds"]
    assert server["wire_bytes"] == sum(worker["payload_bytes"] for worker in workers)
    for worker in workers:
        assert worker["decode_seconds"] < worker["encode_seconds"]
        assert min(worker["compute_seconds"], worker["exchange_seconds"]) > 0
        assert worker["payload_bytes"] < worker["dense_bytes"] / 3
        assert worker["wire_bytes"] == (1 + STEPS) * expected.nbytes
        coded = [layer["name"] for layer in worker["layers"] if layer["method"] != "dense"]
        assert coded == ["0.weight", "3.weight"]


def _mixed_model():
    group = dist.new_group([1, 2, 3])
    if (rank := dist.get_rank()) == 0:
        return None
    torch.manual_seed(rank)
    model = nn.ModuleList([nn.BatchNorm1d(3), nn.Embedding(4, 3, sparse=True).double()])
    model.frozen = nn.Parameter(torch.randn(3), requires_grad=False)
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    server = atomo.ParameterServer(model, optimizer, "dense", group)
    before = model[1].weight.detach().clone()
    if not server.is_server:
        model[0](torch.full((2, 3), float(rank)))
    if rank == 2:
        model[1](torch.tensor([1])).sum().backward()
    server.step()
    assert (before - model[1].weight)[:, 0].tolist() == pytest.approx([0, 0.5, 0, 0])
    server.collect_buffers()
    model.frozen.requires_grad_()
    with pytest.raises(ValueError, match="have changed"):
        server.step()
    return model.frozen.tolist(), model[0].running_mean[0].item()


def test_a_subgroup_with_buffers_and_sparse_missing_and_frozen_gradients():
    frozen, means = zip(*run_ranks(4, _mixed_model)[1:], strict=True)
    assert frozen[0] == frozen[1] == frozen[2]
    assert means == pytest.approx([0.25, 0.2, 0.3])


def _refusals():
    rank, alone = dist.get_rank(), dist.new_group([0])
    model = nn.Linear(3, 4 + rank)
    if rank == 0:
        with pytest.raises(ValueError, match="2 ranks or more"):
            atomo.ParameterServer(model, make_optimizer(model), group=alone)
        with pytest.raises(ValueError, match="needs a torch optimizer"):
            atomo.ParameterServer(model, None)
    with pytest.raises(ValueError, match="must have parameters"):
        atomo.ParameterServer(nn.ReLU(), None)
    with pytest.raises(RuntimeError, match="ranks disagree"):
        atomo.ParameterServer(model, make_optimizer(model))
    model = nn.Linear(30, 40)
    server = atomo.ParameterServer(model, make_optimizer(model), ["qsgd", "terngrad"][rank])
    with pytest.raises(RuntimeError, match="ranks disagree"):
        server.step()


def test_bad_arguments_and_ranks_that_disagree():
    run_ranks(2, _refusals)
