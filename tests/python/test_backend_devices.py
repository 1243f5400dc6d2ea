"""The backend and FSDP on CPU tensors and, marked `gpu`, on CUDA tensors over NCCL."""

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import atomo
from ranks import run_ranks
from test_devices import kinds
from training import noise, relative_error


def chained(values):
    """NCCL keeps a group's collectives in order, so there only the last is waited for."""
    values = values * (dist.get_rank() == 0)
    for start in (
        lambda: dist.broadcast(values, 0, async_op=True),
        lambda: dist.all_reduce(values, dist.ReduceOp.AVG, async_op=True),
        lambda: dist.all_reduce(values, dist.ReduceOp.MAX, async_op=True),
    ):
        work = start()
        if values.is_cpu:
            work.wait()
    work.wait()
    return values


def sharded_gradient(values, method):
    model = nn.Linear(*values.shape, bias=False, device=values.device)
    fully_shard(model, mesh=init_device_mesh(values.device.type, (2,)))
    if method:
        atomo.register(model, method)
    (model(torch.eye(len(values), device=values.device)) * values.t()).sum().backward()
    return model.weight.grad.full_tensor()


def errors_on(kind):
    if kind == "cuda":
        torch.cuda.set_device(dist.get_rank())
    values = noise((512, 512), 0).to(kind)
    results = [chained(values), *(sharded_gradient(values, m) for m in (None, "qsgd:bits=8"))]
    dist.barrier()
    return [relative_error([result], [values]) for result in results]


@kinds(2)
def test_sums_keep_their_place_and_are_coded_once(kind):
    for chain, unregistered, registered in run_ranks(
        2, errors_on, kind, backend="atomo", timeout=300
    ):
        assert 0.1 < chain < 0.13
        assert 0.1 < unregistered < 0.13
        assert 0.004 < registered < 0.008
