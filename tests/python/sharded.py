"""One awkward model under each of FSDP's forms. All of this runs on the ranks."""

import functools
import warnings

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import (
    FSDPModule,
    FullyShardedDataParallel,
    MixedPrecision,
    MixedPrecisionPolicy,
    ShardingStrategy,
    fully_shard,
)
from torch.distributed.tensor import DTensor

from ranks import rank_device
from training import batch, noise

FORMS = ("fully_shard", "flat")
HYBRID_FORMS = ("fully_shard, hybrid", "flat, hybrid")
# Without this, atomo.register refuses `fully_shard` on a mesh with replicas.
HAS_CUSTOM_ALL_REDUCE = hasattr(FSDPModule, "set_custom_all_reduce")
if not HAS_CUSTOM_ALL_REDUCE:
    HYBRID_FORMS = ("flat, hybrid",)


class Model(nn.Module):
    """Its shards are uneven, and some are empty. It has tied and optional weights."""

    def __init__(self):
        torch.manual_seed(0)
        super().__init__()
        self.first = nn.Linear(64, 127)
        self.norm = nn.LayerNorm([2, 127])
        self.body = nn.Sequential(nn.Linear(127, 130), nn.Tanh(), nn.Linear(130, 64))
        self.extra = nn.Linear(64, 64)
        self.again = nn.Linear(64, 127)
        self.again.weight = self.first.weight
        self.head = nn.Linear(127, 2)
        self.to(rank_device())

    def forward(self, seed, extra=True):
        inputs = noise((32, 2, 64), seed).to(rank_device(), self.first.weight.dtype)
        hidden = self.body(self.norm(self.first(inputs)))
        outputs = self.head(self.again(self.extra(hidden) if extra else hidden))
        return (outputs - inputs[..., :2]).float().square().mean()


NAMES = [name for name, _ in Model().named_parameters()]


@functools.cache
def mesh_of(*shape):
    names = ("replicas", "shards")[-len(shape) :]
    return init_device_mesh(rank_device().type, shape, mesh_dim_names=names)


def shard(form, model=None, dtype=None, replicas=2, **options):
    """The body is a unit of its own. `dtype` is that of the reduction."""
    warnings.simplefilter("ignore")  # FSDP has much to say on the CPU.
    model, size = model or Model(), dist.get_world_size()
    mesh = mesh_of(replicas, size // replicas) if "hybrid" in form else mesh_of(size)
    if form.startswith("fully_shard"):
        for unit in (model.body, model):
            fully_shard(unit, mesh=mesh, mp_policy=MixedPrecisionPolicy(None, dtype), **options)
        return model
    if "hybrid" in form:
        options["sharding_strategy"] = ShardingStrategy.HYBRID_SHARD
        options["process_group"] = (mesh.get_group("shards"), mesh.get_group("replicas"))
    options.update(device_id=rank_device(), mixed_precision=MixedPrecision(None, dtype))
    model.body = FullyShardedDataParallel(model.body, **options)
    return FullyShardedDataParallel(model, **options)


def weights(model):
    """Whole, by name."""
    if isinstance(model, FullyShardedDataParallel):
        with FullyShardedDataParallel.summon_full_params(model, writeback=False):
            return {name: own.detach().clone() for name, own in model.named_parameters()}
    return {
        name: (own.full_tensor() if isinstance(own, DTensor) else own).detach().clone()
        for name, own in model.named_parameters()
    }


def gradient_of(model, passes):
    """What `passes()` leaves in the model, whole and by name, as an optimiser sees it."""
    before = weights(model)
    model.zero_grad()
    passes()
    torch.optim.SGD(model.parameters(), lr=1).step()
    return {name: before[name] - after for name, after in weights(model).items()}


def one_pass(model, **options):
    return gradient_of(model, lambda: model(batch(0), **options).backward())


def true_mean(model=None, **options):
    model, size = model or Model(), dist.get_world_size()
    losses = (model(batch(0, rank), **options) / size for rank in range(size))
    return gradient_of(model, lambda: sum(losses).backward())


def train(model, steps):
    """The losses. The optimiser has no state."""
    optimizer, losses = torch.optim.SGD(model.parameters(), lr=0.15), []
    for step in steps:
        optimizer.zero_grad()
        loss = model(batch(step))
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses
