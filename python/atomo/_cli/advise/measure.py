"""Real steps of a model on this rank alone, and real transfers between the ranks.

The model runs only once for all methods. Each of them then codes the gradients that it left, so
the noise in a step's time cannot change their order.

DDP compares a hook's annotations with the real types, so they must not be postponed here.
"""

import os
import statistics
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks
from torch.nn.parallel import DistributedDataParallel

import atomo
from atomo._cli.advise.forecast import Link
from atomo._core.buckets import as_reals
from atomo._core.parameters import trained_parameters
from atomo._loader import native

_WARM_UP_STEPS = 2  # DDP rebuilds its buckets in the second step.


@dataclass
class Job:
    model: nn.Module
    loss: Callable[[nn.Module], torch.Tensor]
    device: torch.device
    alone: dist.ProcessGroup
    """A group of this rank only."""
    repeats: int

    def now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


@dataclass(frozen=True, eq=False)
class Layer:
    names: list[str]
    role: native.Role
    gradient: torch.Tensor
    lookups: int
    """How many rows a micro-batch looks up in it, if it is an embedding."""


@dataclass(frozen=True)
class Step:
    """A step of one micro-batch, with no exchange."""

    passes: float
    """The seconds of the forward and the backward pass."""
    update: float
    """The seconds of plain SGD."""
    buckets: list[tuple[float, list[Layer]]]
    """Each has the share of the passes that is over when it is ready, and its layers."""

    @property
    def layers(self) -> list[Layer]:
        return [layer for _, layers in self.buckets for layer in layers]


class Coding(NamedTuple):
    """One coding of all the gradients on one rank."""

    encode: float
    decode: float
    variance: float | None


def measure_step(job: Job) -> Step:
    """Sparse gradients are left out, since they travel in the same way under every method."""
    trained = trained_parameters(job.model)
    lookups = _first_pass(job)
    unused = any(own.parameter.grad is None for own in trained)
    ddp = DistributedDataParallel(job.model, process_group=job.alone, find_unused_parameters=unused)
    optimizer = torch.optim.SGD(ddp.parameters(), lr=1e-12)
    ready: list[tuple[float, list[torch.Tensor]]] = []
    is_noting = True  # On a GPU, reading the clock holds up the pass.

    def note(_: None, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        if is_noting:
            ready.append((job.now(), bucket.parameters()))
        return debugging_hooks.noop_hook(None, bucket)

    def step() -> tuple[float, float, float]:
        optimizer.zero_grad()
        dist.barrier()  # Ranks step together, to compete for cores as usual.
        start = job.now()
        job.loss(ddp).backward()
        passed = job.now()
        optimizer.step()
        return start, passed - start, job.now() - passed

    ddp.register_comm_hook(None, note)
    for _ in range(_WARM_UP_STEPS):
        step()
    ready.clear()
    start, noted_passes, _ = step()
    is_noting = False
    timed = [step() for _ in range(job.repeats)]
    _, passes, update = map(statistics.median, zip(*timed, strict=True))

    layers: dict[torch.Tensor, Layer] = {}
    for parameter, names, role in trained:
        gradient = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        if gradient.is_sparse:
            continue
        if not gradient.isfinite().all():
            raise ValueError(
                f"the gradient of {names[0]} is not finite on this batch; let a function return "
                "the model with a real batch"
            )
        layers[parameter] = Layer(names, role, gradient, lookups[parameter])
    if not layers:
        raise ValueError("all the model's gradients are sparse, and those always travel exact")
    buckets = [
        ((when - start) / noted_passes, [layers[own] for own in parameters])
        for when, parameters in ready
        if parameters[0] in layers  # A sparse gradient has a bucket to itself.
    ]
    return Step(passes, update, buckets)


def _first_pass(job: Job) -> Counter[torch.Tensor]:
    """Leave a gradient on each parameter that is used, and count the embeddings' lookups."""
    lookups = Counter[torch.Tensor]()

    def count(module: nn.Embedding, _: Any, output: torch.Tensor) -> None:
        lookups[module.weight] += output.numel() // module.embedding_dim

    embeddings = [module for module in job.model.modules() if isinstance(module, nn.Embedding)]
    hooks = [module.register_forward_hook(count) for module in embeddings]
    job.model.zero_grad()
    job.loss(job.model).backward()
    for hook in hooks:
        hook.remove()
    return lookups


class _Replay(nn.ParameterList):
    """A model whose outputs are its parameters, so that a backward pass only hands on gradients."""

    def __call__(self) -> list[torch.Tensor]:
        return [parameter.view_as(parameter) for parameter in self]


def measure_coding(job: Job, methods: Mapping[Layer, str]) -> Coding:
    """Send each layer's gradient through the hook, by the method that is given for it."""
    gradients = [layer.gradient for layer in methods]
    replay = _Replay(map(nn.Parameter, gradients))
    ddp = DistributedDataParallel(replay, process_group=job.alone, gradient_as_bucket_view=True)
    overrides = {str(index): method for index, method in enumerate(methods.values())}
    # Without a seed, a group that is a part of the world would be warned of its own noise.
    state = atomo.register(ddp, "dense", overrides=overrides, seed=1)
    totals = []
    for _ in range(_WARM_UP_STEPS + job.repeats):
        replay.zero_grad()
        dist.barrier()
        torch.autograd.backward(ddp(), gradients)
        stats = state.stats()
        totals.append([stats["encode_seconds"], stats["decode_seconds"]])
    steps = torch.tensor(totals, dtype=torch.float64).diff(dim=0)[-job.repeats :]
    encode, decode = steps.median(0).values.tolist()
    return Coding(encode, decode, _variance(stats["layers"]))


def measure_casts(job: Job, layers: Sequence[Layer]) -> float:
    """The seconds that PyTorch's fp16 hook takes to cast a bucket of these layers and back."""
    bucket = torch.cat([as_reals(layer.gradient).flatten() for layer in layers])
    seconds = []
    for _ in range(job.repeats):
        start = job.now()
        bucket.copy_(bucket.to(torch.float16).div_(1))
        seconds.append(job.now() - start)
    return statistics.median(seconds)


def _variance(layers: Sequence[atomo.LayerStats]) -> float | None:
    """The mean of the layers' variances, weighted by their sizes."""
    known = [(own["dense_bytes"], own["variance"]) for own in layers if own["variance"] is not None]
    total = sum(size for size, _ in known)
    return sum(size * (variance or 0) for size, variance in known) / total if total else None


def measure_link(job: Job) -> Link:
    """Time a tiny plain all-reduce, and then growing ones until one takes 0.2 s longer."""
    ranks = dist.get_world_size()
    latency, _ = _time_all_reduce(job, torch.zeros(ranks, device=job.device))
    for entries in (2**power for power in range(16, 25, 2)):
        values = torch.zeros(entries, device=job.device)
        seconds, core_seconds = _time_all_reduce(job, values)
        if seconds > latency + 0.2:
            break
    seconds = max(seconds - latency, seconds / 2)  # Noise must not make the link look free.
    wire_bytes = 2 * (ranks - 1) / ranks * values.nbytes
    here = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    idle = job.device.type != "cpu" or (os.cpu_count() or 1) > here * torch.get_num_threads()
    hosts = ranks // here if 2 * here <= ranks else ranks
    core_seconds_a_byte = 0 if idle else min(core_seconds, seconds) / wire_bytes
    return Link(wire_bytes / seconds, core_seconds_a_byte, latency / (2 * (hosts - 1)))


def _time_all_reduce(job: Job, values: torch.Tensor) -> tuple[float, float]:
    """The least of three runs' seconds, by the clock and of the CPU, as means over the ranks."""
    runs = []
    for _ in range(3):
        dist.barrier()
        start, core_start = job.now(), time.process_time()
        dist.all_reduce(values)
        runs.append([job.now() - start, time.process_time() - core_start])
    means = torch.tensor(runs, device=job.device) / dist.get_world_size()
    dist.all_reduce(means)
    seconds, core_seconds = means.min(0).values.tolist()
    return seconds, core_seconds
