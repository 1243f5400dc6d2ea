"""One run of the quality benchmark, on workers that each count as a host.

Each worker computes and exchanges its own gradient, as in any job. Since all get the same mean,
which every step checks, they keep one copy of the weights in shared memory, and each updates a
share of it. That gives the same weights for one optimiser's time and memory.
"""

import inspect
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.multiprocessing.spawn import start_processes
from torch.nn.parallel import DistributedDataParallel

import atomo
import quality_power_sgd as power_sgd
from atomo._dist.groups import new_threads_do_not_preempt
from quality_results import Key, Run, append
from tasks import Task


def run(task: Task, key: Key, results: Path) -> None:
    """Train, score, and add a line to the results."""
    torch.manual_seed(key.seed)
    module = task.model().train().share_memory()
    with tempfile.TemporaryDirectory() as folder:
        arguments = (f"{folder}/store", task, module, key, results)
        start_processes(_work, arguments, key.hosts, start_method="forkserver")


def register(
    model: DistributedDataParallel, task: Task, method: str, seed: int
) -> Callable[[], float]:
    """Install the method's hook. All ranks call the result, for its saving over a dense ring."""
    if power_sgd.is_named(method):
        peer = power_sgd.register(model, power_sgd.rank_for(method, model), seed, task)
        # Its all-reduces are rings too, so their bytes are in the ratio of their entries.
        return lambda: float(peer.compression_stats()[0])
    state = atomo.register(model, method, seed)

    def wire_ratio() -> float:
        stats = state.stats()
        # Over all hosts, the bytes that were received are those that were sent.
        totals = torch.tensor([stats["ring_bytes"], stats["host_bytes"]])
        dist.all_reduce(totals)
        return int(totals[0]) / int(totals[1])

    return wire_ratio


def _work(rank: int, store: str, task: Task, module: nn.Module, key: Key, results: Path) -> None:
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    os.environ["ATOMO_HOSTS"] = ",".join(f"host{host}" for host in range(key.hosts))
    with new_threads_do_not_preempt():
        dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=key.hosts)
    model = _wrapped(module)

    wire_ratio = register(model, task, key.method, key.seed)
    _train(task, model, key)
    ratio = wire_ratio()
    del model, wire_ratio  # PyTorch can deadlock if DDP is the last to hold a Gloo group.
    dist.destroy_process_group()

    if rank == 0:
        if not all(parameter.isfinite().all() for parameter in module.parameters()):
            raise RuntimeError(f"{key}: the weights are not finite")
        is_peer = power_sgd.is_named(key.method)
        peer_rank = power_sgd.rank_for(key.method, module) if is_peer else None
        append(results, key, Run(task.score(module.eval()), ratio, peer_rank))


def _wrapped(module: nn.Module) -> DistributedDataParallel:
    for buffer in module.buffers():
        buffer.data = buffer.clone()  # Each worker has its own statistics of batch norm.
    known = inspect.signature(DistributedDataParallel).parameters
    sync = "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers"
    # There is one bucket, since with more PowerSGD's hook hangs on Gloo.
    megabytes = sum(parameter.nbytes for parameter in module.parameters()) // 2**20 + 1
    return DistributedDataParallel(
        module,
        init_sync=False,
        bucket_cap_mb=megabytes,
        gradient_as_bucket_view=True,
        **{sync: False},  # type: ignore[arg-type]
    )


def _train(task: Task, model: DistributedDataParallel, key: Key) -> None:
    rank = dist.get_rank()
    by_size = sorted(model.parameters(), key=torch.numel, reverse=True)
    of_others = [parameter for at, parameter in enumerate(by_size) if at % key.hosts != rank]
    optimizers = task.optimizers(model)
    schedules = [task.schedule(optimizer) for optimizer in optimizers]
    for batch in task.global_batches(key.hosts, key.seed)[:, rank]:
        model.zero_grad()
        # This returns only when all workers have their gradients, and are done with the weights.
        task.loss(model, batch).backward()
        checksum = _gradient_checksum(by_size)
        for parameter in of_others:
            parameter.grad = None
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        # This also holds each worker back until all shares of the weights are updated.
        extremes = torch.tensor([checksum, -checksum])
        dist.all_reduce(extremes, dist.ReduceOp.MAX)
        if extremes.sum() != 0:
            raise RuntimeError(f"{key}: the workers' gradients differ")


def _gradient_checksum(parameters: list[nn.Parameter]) -> int:
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    return sum(int(gradient.view(torch.int32).sum(dtype=torch.int32)) for gradient in gradients)
