"""A job that crashes twice, and goes on from its checkpoints.

Usage: torchrun --nproc-per-node=2 --max-restarts=2 restarted.py FOLDER
"""

import os
import signal
import sys
import time
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

import atomo
import jobs
from atomo._compat.distributed import store_of

STEPS = 5
CRASH_STEP = 3
CASES = [
    (jobs.Hook, "tight"),
    (jobs.Hook, "qsgd"),
    (jobs.Fsdp, "lowrank"),
    (jobs.Horovod, "tight"),
    (jobs.Server, "tight"),
]


def run(folder, attempt):
    """The steps since the last checkpoint. In attempts 0 and 1, rank 1 dies."""
    rank, path = dist.get_rank(), folder / f"checkpoint-{dist.get_rank()}.pt"
    if attempt == 1:
        # Rank 0 has begun to connect, and so leaves the store uneven.
        while rank == 1 and not store_of(dist.group.WORLD).check(["connecting"]):
            time.sleep(0.01)
        if rank == 1:
            time.sleep(0.1)
            os.kill(os.getpid(), signal.SIGKILL)
        store_of(dist.group.WORLD).set("connecting", "yes")
    atomo.all_reduce(torch.ones(1), "dense")

    all_jobs = [kind(method) for kind, method in CASES]
    first = 0
    if path.exists():
        first, states = torch.load(path, weights_only=True)
        for job, state in zip(all_jobs, states, strict=True):
            job.state.load_state_dict(state)
    results = []
    for step in range(first, STEPS):
        if step == CRASH_STEP and attempt == 0:
            torch.save((step, [job.state.state_dict() for job in all_jobs]), path)
            dist.barrier()
            if rank == 1:  # With some of its buckets under way.
                weight = all_jobs[0].model.module.weights[0]
                weight.register_hook(lambda _: os.kill(os.getpid(), signal.SIGKILL))
        results.append([job.step(step) for job in all_jobs])
    return results


if __name__ == "__main__":
    folder, attempt = Path(sys.argv[1]), int(os.environ["TORCHELASTIC_RESTART_COUNT"])
    torch.set_num_threads(1)  # After a fork, autograd's threads would race to renew torch's pool.
    # Whichever rank comes second finds the other's fresh address, and the first a stale one.
    time.sleep(0.1 * ((int(os.environ["RANK"]) + attempt) % 2))
    make_group = dist.new_group

    def late_on_rank_1(*args, **kwargs):
        time.sleep(0.1 * dist.get_rank())
        return make_group(*args, **kwargs)

    dist.new_group = late_on_rank_1
    dist.init_process_group("atomo", timeout=timedelta(seconds=30))
    torch.save((attempt, run(folder, attempt)), folder / f"result-{dist.get_rank()}.pt")
    dist.barrier()
