"""Runs a benchmark's script again as ranks on hosts that shaped links join: two, by default."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence

import torch
import torch.distributed as dist

import links
from report import print_machine


def is_rank() -> bool:
    return "RANK" in os.environ


def run_at_each(rates: Sequence[str], measure: Callable[[], None]) -> None:
    """On a rank, measure. Otherwise, launch the ranks at each rate."""
    if is_rank():
        return measure()
    print_machine()
    for rate in rates:
        print(f"\nTwo ranks, one thread each: {rate}", flush=True)
        launch(rate)


def launch(
    rate: str, sizes: Sequence[int] = (1, 1), round_trip: float = 0, arguments: Sequence[str] = ()
) -> None:
    """Start so many ranks on each host. Return when all have finished; exit if one fails.

    Each is a Python with these `arguments`, or else with this process's own.
    """
    with (
        links.shaped_hosts(len(sizes), rate, round_trip) as hosts,
        tempfile.TemporaryDirectory() as folder,
    ):
        of_ranks = [host for host, size in zip(hosts, sizes, strict=True) for _ in range(size)]
        shared = {
            "WORLD_SIZE": str(len(of_ranks)),
            "LOCAL_WORLD_SIZE": str(len(of_ranks)),  # They share this machine's cores.
            "OMP_NUM_THREADS": "1",
            "GLOO_SOCKET_IFNAME": links.INTERFACE,
            "BENCHMARK_RENDEZVOUS": f"file://{folder}/store",
        }
        processes = [
            subprocess.Popen(
                host.command(sys.executable, *(arguments or sys.argv)),
                env={**os.environ, **shared, "RANK": str(rank)},
            )
            for rank, host in enumerate(of_ranks)
        ]
        try:
            while (codes := {process.poll() for process in processes}) != {0}:
                if codes - {None, 0}:
                    sys.exit("A rank failed.")
                time.sleep(0.2)
        finally:
            for process in processes:
                process.kill()
                process.wait()


def join(cuda: bool = False) -> torch.device:
    """Join the ranks of `launch` or of torchrun, with one thread, and return this rank's device."""
    torch.set_num_threads(1)
    device = torch.device("cpu")
    if cuda:
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.cuda.set_device(device)
    dist.init_process_group(
        "nccl" if cuda else "gloo",
        init_method=os.environ.get("BENCHMARK_RENDEZVOUS"),
        rank=int(os.environ["RANK"]),
        world_size=int(os.environ["WORLD_SIZE"]),
    )
    return device
