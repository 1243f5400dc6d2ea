"""Real steps of a model on this rank alone, and real transfers between the ranks.

DDP compares a hook's annotations with the real types, so they must not be postponed here.
"""

import os
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import debugging_hooks, default_hooks
from torch.nn.parallel import DistributedDataParallel

import atomo
from atomo._cli.advise.forecast import Bucket, Link, Profile
from atomo._core.buckets import as_reals
from atomo._core.parameters import trained_parameters
from atomo._loader import native

PLAIN, FP16 = "plain DDP", "fp16 hook"
_WARM_UP_STEPS = 3  # DDP rebuilds its buckets in the second step.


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

    def wrap(self) -> DistributedDataParallel:
        self.model.zero_grad()
        self.loss(self.model).backward()
        unused = any(own.parameter.grad is None for own in trained_parameters(self.model))
        return DistributedDataParallel(
            self.model, process_group=self.alone, find_unused_parameters=unused
        )

    def steps(self, ddp: DistributedDataParallel, count: int) -> list[tuple[float, float]]:
        """Return each step's start and end. Ranks step together, to compete for cores as usual."""
        optimizer = torch.optim.SGD(ddp.parameters(), lr=1e-12)
        times = []
        for _ in range(count):
            optimizer.zero_grad()
            dist.barrier()
            start = self.now()
            self.loss(ddp).backward()
            optimizer.step()
            times.append((start, self.now()))
        return times


Timeline = list[tuple[float, list[torch.Tensor]]]
"""Each bucket: the share of a step that has passed when it is ready, and its parameters."""


def find_timeline(job: Job) -> Timeline:
    seen: Timeline = []

    def note(_: None, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        seen.append((job.now(), bucket.parameters()))
        return debugging_hooks.noop_hook(None, bucket)

    ddp = job.wrap()
    ddp.register_comm_hook(None, note)
    job.steps(ddp, _WARM_UP_STEPS)
    seen.clear()
    ((start, end),) = job.steps(ddp, 1)
    return [((ready - start) / (end - start), parameters) for ready, parameters in seen]


def profile(job: Job, timeline: Timeline, name: str, ranks: int, per_host: int) -> Profile:
    """Its bytes are those on one host's link. The exchange within a host is taken to be free."""
    ddp = job.wrap()
    state = None if name in (PLAIN, FP16) else atomo.register(ddp, name)
    if name == FP16:
        ddp.register_comm_hook(job.alone, default_hooks.fp16_compress_hook)
    job.steps(ddp, _WARM_UP_STEPS)
    before = state.stats() if state else None
    alone = statistics.median(end - start for start, end in job.steps(ddp, job.repeats))
    ring, hosts = 2 * (ranks - 1) / ranks, ranks // per_host
    if state is None or before is None:
        sizes = [sum(p.nbytes for p in own) for _, own in timeline]
        sent = [sum(2 * p.numel() for p in own) for _, own in timeline] if name == FP16 else sizes
        buckets = [
            Bucket(share * alone, ring * size, 0, 2 * (hosts - 1))
            for (share, _), size in zip(timeline, sent, strict=True)
        ]
        return Profile(name, alone, 0, buckets, sum(sizes) / sum(sent), None)

    stats = state.stats()
    encode, decode = (
        (stats[key] - before[key]) / job.repeats for key in ("encode_seconds", "decode_seconds")
    )
    roles: dict[torch.Tensor, native.Role] = {
        own.parameter: own.role for own in trained_parameters(job.model)
    }
    dense_bytes = sum(parameter.nbytes for parameter in roles)
    buckets, further = [], 0.0
    for ready, parameters in timeline:
        wire_bytes = coding = 0.0
        round_trips = 1
        for parameter in parameters:
            like = as_reals(parameter.detach())
            payload, exchange = native.plan(state.method, like, roles[parameter], hosts)
            share = parameter.nbytes / dense_bytes
            coding += share * (encode + decode)
            if exchange != "allgather":
                round_trips = 2
            if exchange == "scatter":
                wire_bytes += 2 * (hosts - 1) / hosts * payload
                further += share * (encode / ranks + decode / per_host)
            elif exchange == "server":
                wire_bytes += (ranks - per_host) * (payload + parameter.nbytes)
                further += share * (ranks - 1) * decode
            else:
                wire_bytes += (hosts - 1) * payload
                further += share * (hosts - 1) * decode
        buckets.append(Bucket(ready * (alone - encode - decode), wire_bytes, coding, round_trips))
    ratio = stats["dense_bytes"] / stats["payload_bytes"]
    return Profile(state.method, alone, further, buckets, ratio, _variance(stats["layers"]))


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
