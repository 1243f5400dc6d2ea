"""One rank's training. It registers none of Atomo's methods, because `atomo run` does that."""

import sys
import time

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks
from torch.nn.parallel import DistributedDataParallel

import launcher
import quality_power_sgd as power_sgd
from atomo._dist.groups import new_threads_do_not_preempt
from hooks import verify_ranks_agree
from hosts import largest, received_bytes
from report import machine
from time_to_loss import results
from time_to_loss.job import Job

RAMP_STEPS = 4  # The rate then stays, since nobody knows how many steps a run will take.
_POWER_SGD = {results.POWER_SGD: power_sgd.NAME, results.POWER_SGD_RANK_4: results.POWER_SGD_RANK_4}


def wrap(model: nn.Module, job: Job) -> DistributedDataParallel:
    # With several buckets, PowerSGD's hook hangs on Gloo.
    bucket_mb = 2**20 if job.contender in _POWER_SGD else None
    ddp = DistributedDataParallel(model, init_sync=False, bucket_cap_mb=bucket_mb)
    if job.contender == results.FP16:
        ddp.register_comm_hook(None, default_hooks.fp16_compress_hook)
    elif job.contender in _POWER_SGD:
        rank = power_sgd.rank_for(_POWER_SGD[job.contender], model)
        power_sgd.register(ddp, rank, job.seed, job.task)
    return ddp


def held_out_loss(model: nn.Module, job: Job) -> float:
    """Each rank's task holds an equal share of the held-out text."""
    loss = torch.tensor(job.task.score(model.eval()) / dist.get_world_size())
    model.train()
    dist.all_reduce(loss)
    return round(float(loss), 4)


def train(job: Job) -> results.Run:
    """The clock stops while the model is scored."""
    task, settings, rank, ranks = job.task, job.settings, dist.get_rank(), dist.get_world_size()
    task.steps = settings.most_steps
    task.held_out = task.held_out[rank::ranks][: len(task.held_out) // ranks]
    torch.manual_seed(job.seed)
    model = task.model()
    ddp, optimizer = wrap(model, job), task.optimizer(model)
    ramp = torch.optim.lr_scheduler.LinearLR(optimizer, 1 / RAMP_STEPS, total_iters=RAMP_STEPS - 1)

    curve = [results.Point(0, 0, held_out_loss(model, job))]
    if curve[0].loss <= settings.target:
        raise ValueError(f"the target {settings.target} must be below {curve[0].loss}, the start")
    received = received_bytes()
    for batches in task.global_batches(ranks, job.seed)[:, rank].split(settings.steps_a_score):
        start = time.perf_counter()
        for batch in batches:
            optimizer.zero_grad()
            task.loss(ddp, batch).backward()
            optimizer.step()
            ramp.step()
        seconds = round(curve[-1].seconds + largest(time.perf_counter() - start), 2)
        steps, loss = curve[-1].steps + len(batches), held_out_loss(model, job)
        curve.append(results.Point(steps, seconds, loss))
        if rank == 0:
            print(f"Step {steps}: loss {loss} after {seconds} s", flush=True)
        if loss <= settings.target:
            break
    bytes_a_step = round(largest(received_bytes() - received) / curve[-1].steps)
    verify_ranks_agree(job.contender, model)
    if job.contender not in results.PEERS and "dense" not in job.contender:
        _verify_compressed(job.contender, bytes_a_step, model)
    return results.Run(settings, job.contender, job.seed, machine(), bytes_a_step, curve)


def _verify_compressed(contender: str, bytes_a_step: int, model: nn.Module) -> None:
    dense = sum(parameter.nbytes for parameter in model.parameters())
    if bytes_a_step >= dense:
        raise RuntimeError(f"{contender} moved {bytes_a_step} bytes for a gradient of {dense}")


def main() -> None:
    job = torch.load(sys.argv[1], weights_only=False)
    # Where cores are few this helps PyTorch's hooks, as it does Atomo's own connections.
    with new_threads_do_not_preempt():
        launcher.join()
    run = train(job)
    if dist.get_rank() == 0:
        results.append(job.results, run)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
