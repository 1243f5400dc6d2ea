"""torchrun restarts a job's ranks, but keeps their store."""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import restarted
from atomo._dist.rendezvous import rendezvous
from ranks import run_ranks
from training import same_bits


def torchrun(folder):
    """In this process, whose imports the ranks then inherit."""
    import torch.distributed.fsdp
    import torch.distributed.run

    dist.destroy_process_group()
    options = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    options += ["--nproc-per-node=2", "--max-restarts=2", "--start-method=fork", "--run-path"]
    torch.distributed.run.main([*options, f"--log-dir={folder}", restarted.__file__, str(folder)])


def test_training_goes_on_to_the_same_bits(tmp_path):
    whole = run_ranks(2, restarted.run, tmp_path, None)
    run_ranks(1, torchrun, tmp_path, timeout=120)
    for rank in range(2):
        attempt, resumed = torch.load(tmp_path / f"result-{rank}.pt")
        assert attempt == 2
        assert same_bits(resumed, whole[rank][restarted.CRASH_STEP :])


def test_ranks_meet_whatever_earlier_ones_have_left():
    store, moment, long = dist.HashStore(), timedelta(seconds=0.02), timedelta(seconds=30)

    def arrive(rank, size, attempt):
        time.sleep(0.01 * ((rank + attempt) % size))
        fresh, note = rendezvous(store, rank, size, long, message=f"{attempt} from {rank}")
        return note, fresh.add("arrivals", 1)

    for attempt, (size, alone) in enumerate([(3, 0), (3, 2), (4, 1), (2, 0)]):
        missing = "rank 0" if alone else r"ranks \[1.*\]"
        with pytest.raises(RuntimeError, match=f"rank {alone}: {missing} did not arrive within"):
            rendezvous(store, alone, size, moment)
        with ThreadPoolExecutor(size) as pool:
            met = sorted(pool.map(arrive, range(size), [size] * size, [attempt] * size))
        assert met == [(f"{attempt} from 0", count + 1) for count in range(size)]
