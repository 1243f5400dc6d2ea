"""Measure the memory that the hook adds to plain DDP, with ResNet-18's gradients."""

import argparse
import ctypes
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import launcher
import links
import resnet
from hosts import layout_of
from report import print_machine, print_table

BUCKET_BYTES = 25 * 2**20  # DDP's default.
HOSTS = 2  # Each sends one payload.


def resident_bytes() -> int:
    ctypes.CDLL(None).malloc_trim(0)  # Or else new buffers could hide in memory freed earlier.
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def measure(method: str, stored: list[torch.Tensor], steps: int) -> list[str]:
    model = DistributedDataParallel(resnet.Replay(stored))

    def resident_after(count: int) -> int:
        for _ in range(count):
            model.zero_grad()
            model(None).backward()
        return resident_bytes()

    plain = resident_after(5)
    state = atomo.register(model, method)
    early, late = resident_after(10) - plain, resident_after(steps - 10) - plain
    stats = state.stats()
    if stats["steps"] != steps or stats["payload_bytes"] >= stats["dense_bytes"]:
        raise RuntimeError(f"{method} did not compress every step: {stats}")
    allowed = HOSTS * stats["payload_bytes"] / steps + BUCKET_BYTES
    sizes = [f"{size / 1e6:.1f}" for size in (early, late, allowed)]
    return [f"`{method}`", *sizes, f"{late / allowed:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["qsgd:bits=4", "spectral:s=3"])
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--hosts", type=layout_of, default=[1, 1], help="such as 4+4")
    parser.add_argument("--round-trip", type=float, default=0, help="in milliseconds")
    options = parser.parse_args()
    if options.steps < 10:
        parser.error(f"--steps must be 10 or more, not {options.steps}")
    if len(options.hosts) != HOSTS:
        parser.error(f"--hosts must name {HOSTS} hosts, not {len(options.hosts)}")
    if not launcher.is_rank():
        print_machine()
        return launcher.launch(links.UNSHAPED, options.hosts, options.round_trip / 1e3)
    launcher.join()
    stored = resnet.gradients(seed=dist.get_rank())
    rows = [measure(method, stored, options.steps) for method in options.methods]
    if dist.get_rank() == 0:
        added = ["Added MB, step 10", f"Added MB, step {options.steps}"]
        print_table(["", *added, "Payloads + one bucket, MB", "Ratio"], rows)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
