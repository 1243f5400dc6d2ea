"""PyTorch's code that asks for a backend's name does on "atomo" what it does on "gloo"."""

import importlib
import inspect

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.distributed.nn.functional as differentiable
from torch import nn
from torch.distributed._shard import sharded_tensor, sharding_spec
from torch.distributed.algorithms.ddp_comm_hooks import ddp_zero_hook, default_hooks
from torch.distributed.fsdp import FullyShardedDataParallel, StateDictType
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.backend_names import ASKERS
from ranks import run_ranks, shared_launch
from training import batch, noise


def the_listed_functions_exist_and_others_hear_the_true_name():
    for module, _, function in (place.partition(":") for place in ASKERS):
        if module.startswith("torch."):
            assert f"def {function}(" in inspect.getsource(importlib.import_module(module))
    assert dist.get_backend() == dist.get_backend(dist.new_group()) == "atomo"
    assert dist.get_backend(group=dist.new_group(backend="gloo")) == "gloo"
    assert dist.group.WORLD._get_backend_name() == "custom"
    dist.monitored_barrier()


def integers_have_a_mean():
    for dtype in (torch.int64, torch.int32, torch.int8):
        with torch.inference_mode():
            values = torch.tensor([[4, 1, -1], [6, 2, -2]][dist.get_rank()], dtype=dtype)
            dist.all_reduce(values, dist.ReduceOp.AVG)
        assert values.tolist() == [5, 1, -1]
    values = torch.tensor([2**60 + 1 + 2 * dist.get_rank()])
    (mean,) = dist.all_reduce(values, dist.ReduceOp.AVG, async_op=True).get_future().wait()
    assert mean.item() == 2**60 + 2


def overlapped(make_hook):
    torch.manual_seed(0)
    model = DistributedDataParallel(nn.Sequential(nn.Linear(160, 160), nn.Linear(160, 160)))
    zero = ZeroRedundancyOptimizer(model.parameters(), torch.optim.SGD, overlap_with_ddp=True, lr=1)
    model.register_comm_hook(None, make_hook(default_hooks.allreduce_hook, model, zero))
    return model


def zero_refuses_only_the_hook_that_needs_callbacks_in_order():
    with pytest.raises(RuntimeError, match="Overlapping DDP with ZeRO"):
        overlapped(ddp_zero_hook.hook_with_zero_step_interleaved)
    model = overlapped(ddp_zero_hook.hook_with_zero_step)
    before = model.module[0].weight.detach().clone()
    for step in range(5):
        model(noise((8, 160), batch(step))).square().mean().backward()
    dist.broadcast(first := model.module[0].weight.detach().clone(), 0)
    assert first.equal(model.module[0].weight)
    assert not first.equal(before)


def sharded_tensors_stay_on_the_host():
    both = sharding_spec.ChunkShardingSpec(0, ["rank:0/cpu", "rank:1/cpu"])
    whole = None if dist.get_rank() else torch.zeros(4, 4)
    sharded_tensor.ones(both, 4, 4).gather(0, whole)
    assert whole is None or whole.eq(1).all()
    on_one = sharded_tensor.ones(sharding_spec.ChunkShardingSpec(0, ["rank:0/cpu"]), 4, 4)
    assert on_one.device == on_one.to(torch.double).device == torch.device("cpu")


def a_gather_has_a_gradient():
    values = torch.ones(3, requires_grad=True)
    first, second = differentiable.all_gather(values)
    ((first + 10 * second) * (1 + dist.get_rank())).sum().backward()
    assert values.grad.tolist() == 3 * [[3, 30][dist.get_rank()]]


test_on_two_ranks = shared_launch(
    2,
    [
        the_listed_functions_exist_and_others_hear_the_true_name,
        integers_have_a_mean,
        zero_refuses_only_the_hook_that_needs_callbacks_in_order,
        sharded_tensors_stay_on_the_host,
        a_gather_has_a_gradient,
    ],
    backend="atomo",
)


def resume_sharded(folder):
    def sharded(seed):
        torch.manual_seed(seed)  # Rank 1 holds no shard of a layer with one row.
        return FullyShardedDataParallel(nn.Linear(8, 1), device_id=torch.device("cpu"))

    saved, loaded = sharded(0), sharded(1)
    for model in (saved, loaded):
        FullyShardedDataParallel.set_state_dict_type(model, StateDictType.SHARDED_STATE_DICT)
    dcp.save(saved.state_dict(), checkpoint_id=folder)
    dcp.load(state := loaded.state_dict(), checkpoint_id=folder)
    loaded.load_state_dict(state)
    return loaded(torch.ones(8)).item(), saved(torch.ones(8)).item()


def test_a_sharded_checkpoint_loads_without_a_gpu(tmp_path):
    for loaded, saved in run_ranks(2, resume_sharded, tmp_path, backend="atomo"):
        assert loaded == saved
