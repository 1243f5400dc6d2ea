"""Runs a drawn loop on the ranks, under plain DDP or through one of Atomo's interfaces."""

import contextlib
import io
import os
import warnings
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import atomo
from loops import SHAPES, VARIANCES, local_gradients
from ranks import run_ranks
from training import noise


class Weight(nn.Module):
    def __init__(self, name):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(SHAPES[name]))

    def forward(self, gradient):
        return (self.weight * gradient.to(self.weight.dtype)).sum().double()


class Model(nn.Module):
    def __init__(self, loop):
        super().__init__()
        self.table = nn.Embedding(*SHAPES["table"], padding_idx=0, sparse=loop.sparse)
        for name in list(SHAPES)[1:]:
            self.add_module(name, Weight(name))
        self.again = Weight("first") if loop.tied else None
        self.to(loop.dtype)
        if loop.channels_last:
            self.kernel.to(memory_format=torch.channels_last)
        if loop.tied:
            self.again.weight = self.first.weight
        if loop.frozen:
            self.get_submodule(loop.frozen).requires_grad_(False)

    def forward(self, gradients, rows, uses_branch):
        loss = (self.table(rows) * gradients["table"][rows]).sum().double()
        for name in ["bias", "kernel", "last", *["branch"] * uses_branch]:
            loss = loss + self.get_submodule(name)(gradients[name])
        users = [self.first] if self.again is None else [self.first, self.again]
        return loss + sum(user(gradients["first"] / len(users)) for user in users)


class Plain:
    """Plain DDP on Gloo. Its subclasses are Atomo's interfaces."""

    state = None

    def __init__(self, loop):
        self.loop, self.module = loop, Model(loop)
        self.scaler = self.make_scaler(init_scale=64, growth_interval=2, enabled=loop.scales_loss)
        self.model = self.wrap()
        self.optimizer = self.make_optimizer()

    def make_scaler(self, **options):
        return torch.amp.GradScaler("cpu", **options)

    def wrap(self):
        is_gloo = self.loop.interface != "backend"
        return self.ddp(None if is_gloo else dist.new_group(backend="gloo"))

    def ddp(self, group=None):
        return DistributedDataParallel(
            self.module,
            process_group=group,
            find_unused_parameters=self.loop.finds_unused,
            gradient_as_bucket_view=self.loop.bucket_view,
            bucket_cap_mb=self.loop.bucket_cap_mb,
        )

    def register(self, model):
        self.state = atomo.register(
            model, self.loop.method_string, seed=self.loop.seed, scaler=self.scaler
        )
        return model

    def make_optimizer(self):
        return torch.optim.SGD(self.model.parameters(), lr=0.01)

    def joining(self):
        if not self.loop.joins:
            return contextlib.nullcontext()
        return self.model.join(divide_by_initial_world_size=self.loop.divide_by_initial_world_size)

    def begin_step(self, step):
        self.optimizer.zero_grad(set_to_none=step.set_to_none)
        if any(own.freezes for own in self.loop.steps):
            self.module.last.requires_grad_(not step.freezes)

    def backward(self, syncs, loss):
        with contextlib.nullcontext() if syncs else self.model.no_sync():
            loss().backward()

    def gradients(self):
        return {name: _whole(self.module.get_submodule(name).weight.grad) for name in SHAPES}


class Register(Plain):
    def wrap(self):
        return self.register(self.ddp())


class Hook(Plain):
    def wrap(self):
        model = self.ddp()
        self.state = atomo.HookState(
            self.loop.method_string, seed=self.loop.seed, scaler=self.scaler
        )
        model.register_comm_hook(self.state, atomo.hook)
        return model


class Backend(Plain):
    def wrap(self):
        return self.ddp()


class FullyShard(Plain):
    def wrap(self):
        from torch.distributed.fsdp import fully_shard

        from sharded import mesh_of

        for unit in (self.module.last, self.module):
            fully_shard(unit, mesh=mesh_of(self.loop.ranks))
        return self.register(self.module)

    def backward(self, syncs, loss):
        self.model.set_requires_gradient_sync(syncs)
        loss().backward()


class Flat(Plain):
    strategy = "FULL_SHARD"

    def make_scaler(self, **options):
        from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler

        return ShardedGradScaler("cpu", **options)

    def wrap(self):
        from torch.distributed.fsdp import FullyShardedDataParallel, ShardingStrategy

        return self.register(
            FullyShardedDataParallel(
                self.module,
                sharding_strategy=ShardingStrategy[self.strategy],
                device_id=torch.device("cpu"),
                use_orig_params=True,
            )
        )

    def gradients(self):
        """Each rank holds a run of each layer's entries, or all of them."""
        own = super().gradients()
        if self.strategy == "NO_SHARD":
            return own
        parts = [None] * self.loop.ranks
        dist.all_gather_object(parts, own)
        held = {name: [p[name].flatten() for p in parts if p[name] is not None] for name in own}
        return {name: torch.cat(runs) if runs else None for name, runs in held.items()}


class NoShard(Flat):
    strategy = "NO_SHARD"


class Horovod(Plain):
    def wrap(self):
        import atomo.horovod as hvd

        os.environ["HOROVOD_FUSION_THRESHOLD"] = str(int(self.loop.bucket_cap_mb * 2**20))
        self.hvd = hvd
        hvd.init()
        return self.module

    def make_optimizer(self):
        optimizer = self.hvd.DistributedOptimizer(
            super().make_optimizer(),
            self.model.named_parameters(),
            compression=self.loop.method_string,
            seed=self.loop.seed,
        )
        self.state = optimizer.compression_state
        return optimizer

    @contextlib.contextmanager
    def joining(self):
        yield
        self.hvd.join()

    def begin_step(self, step):
        super().begin_step(step)
        self.optimizer.backward_passes_per_step = len(step.passes)

    def backward(self, syncs, loss):
        loss().backward()
        if syncs:
            self.optimizer.synchronize()


class CodesTheRunningSum(Plain):
    """A planted fault. Its hook codes whatever a bucket holds."""

    def wrap(self):
        model, self.calls = self.ddp(), 0
        model.register_comm_hook(None, lambda _, bucket: self.average(bucket))
        return model

    def average(self, bucket):
        for gradient in bucket.gradients():
            self.calls += 1
            if gradient.dim() > 1:
                gradient.copy_(self.coded(gradient, 4 * self.calls + dist.get_rank()))
        work = dist.all_reduce(bucket.buffer().div_(self.loop.ranks), async_op=True)
        return work.get_future().then(lambda future: future.value()[0])

    def coded(self, gradient, seed):
        codec = atomo.Codec(self.loop.method)
        return codec.decode(codec.encode(gradient, seed))


class SpreadsNoise(CodesTheRunningSum):
    """A planted fault. Its noise is within the variance, but falls on all rows alike."""

    def coded(self, gradient, seed):
        size = (VARIANCES[self.loop.method] * gradient.square().mean() / 2).sqrt()
        return gradient + size * noise(gradient.shape, seed)


WAYS = {
    "register": Register,
    "hook": Hook,
    "backend": Backend,
    "fully_shard": FullyShard,
    "flat": Flat,
    "no_shard": NoShard,
    "horovod": Horovod,
}


class Result(NamedTuple):
    gradients: dict[str, torch.Tensor | None]
    loss_scale: float


class Runs(NamedTuple):
    """One rank's results, step by step."""

    plain: list[Result]
    compressed: list[Result]
    unbroken: list[Result] | None  # The same without the resume, if that must give the same bits.


def run(loop, way=None):
    """Every rank's `Runs`."""
    options = {}
    if loop.interface == "backend":
        env = {"ATOMO_METHOD": loop.method_string, "ATOMO_MIN_BYTES": "256"}
        options = {"backend": "atomo", "env": env}
    return run_ranks(loop.ranks, _run_all_ways, loop, way or WAYS[loop.interface], **options)


def _run_all_ways(loop, way):
    warnings.simplefilter("ignore")
    repeats = loop.resumes_at and loop.interface != "backend" and loop.method != "auto"
    return Runs(
        _train(loop, Plain, None),
        _train(loop, way, loop.resumes_at),
        _train(loop, way, None) if repeats else None,
    )


def _train(loop, way, resumes_at):
    trainer = way(loop)
    results = [_step(trainer, number) for number in range(resumes_at or 0)]
    if resumes_at:
        trainer = _resumed(trainer)
    with trainer.joining():
        for number in range(resumes_at or 0, loop.steps_of_rank[dist.get_rank()]):
            results.append(_step(trainer, number))
    return results


def _resumed(old):
    file = io.BytesIO()
    torch.save([old.scaler.state_dict(), old.state and old.state.state_dict()], file)
    file.seek(0)
    scaler, state = torch.load(file, weights_only=True)
    new = type(old)(old.loop)
    new.scaler.load_state_dict(scaler)
    if state is not None:
        new.state.load_state_dict(state)
    return new


def _step(trainer, number):
    loop, rank, scaler = trainer.loop, dist.get_rank(), trainer.scaler
    step, loss_scale = loop.steps[number], scaler.get_scale()
    trainer.begin_step(step)
    for index, own in enumerate(step.passes):
        gradients, rows = local_gradients(loop.seed, number, index, rank)
        if step.overflows and (index, rank) == (len(step.passes) // 2, loop.ranks - 1):
            gradients = {**gradients, "last": gradients["last"] * torch.inf}
            gradients["bias"] = gradients["bias"] * torch.inf
        inputs = (gradients, rows, rank not in own.unused_on)
        trainer.backward(own.syncs, lambda inputs=inputs: scaler.scale(trainer.model(*inputs)))
        for parameter in trainer.model.parameters():
            if (gradient := parameter.grad) is not None and own.clamps and not gradient.is_sparse:
                gradient.clamp_(-2 * loss_scale, 2 * loss_scale)
            if gradient is not None and own.scaled_by != 1:
                gradient.mul_(own.scaled_by)
    result = Result(trainer.gradients(), loss_scale)
    scaler.step(trainer.optimizer)
    scaler.update()
    return result


def _whole(gradient):
    if gradient is None:
        return None
    if hasattr(gradient, "full_tensor"):
        gradient = gradient.full_tensor()
    return gradient.to_dense().clone(memory_format=torch.contiguous_format)
