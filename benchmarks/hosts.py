"""Count the bytes that cross the links between hosts of several ranks, and time the exchange.

The hosts are network namespaces, so this needs root. The gradient is ResNet-18's, and the bytes are
what the busiest host's interface counted, headers included, over the gradient's own.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch
import torch.distributed as dist

import hooks
import launcher
import links
import resnet
from report import print_machine, print_table

METHODS = ["qsgd:bits=4", "tight", "dense"]
WARM_UP_STEPS = 2  # DDP rebuilds its buckets in the second.


def received_bytes() -> int:
    """What this rank's host has received on its link. Loopback is another interface."""
    lines = Path("/proc/self/net/dev").read_text().splitlines()
    (line,) = (line for line in lines if line.split(":")[0].strip() == links.INTERFACE)
    return int(line.split(":")[1].split()[0])


def largest(value: float) -> float:
    values = torch.tensor(value, dtype=torch.float64)
    dist.all_reduce(values, dist.ReduceOp.MAX)
    return float(values)


def row_of(
    contender: str, stored: list[torch.Tensor], exact: torch.Tensor, steps: int
) -> list[str]:
    model = hooks.wrap(resnet.Replay(stored), contender, bucket_view=False, init_sync=False)
    seconds, crossed = [], []
    for _ in range(WARM_UP_STEPS + steps):
        model.zero_grad()
        loss = model(None)
        before = received_bytes()
        dist.barrier()
        start = time.perf_counter()
        loss.backward()
        seconds.append(largest(time.perf_counter() - start))
        crossed.append(largest(received_bytes() - before))
    error = hooks.verified_error(contender, model, exact)
    share = statistics.median(crossed[WARM_UP_STEPS:]) / sum(part.nbytes for part in stored)
    milliseconds = 1e3 * statistics.median(seconds[WARM_UP_STEPS:])
    return [contender, f"{share:.3f}", f"{milliseconds:.0f}", f"{error:.2g}"]


def measure(options: argparse.Namespace) -> None:
    launcher.join()
    stored = resnet.gradients(seed=dist.get_rank())
    exact = (hooks.flat([*stored]) / dist.get_world_size()).float()
    dist.all_reduce(exact)
    contenders = [hooks.PLAIN, hooks.FP16, *options.methods]
    rows = [row_of(contender, stored, exact.double(), options.steps) for contender in contenders]
    if dist.get_rank() == 0:
        print_table(["", "Bytes on the link", "Exchange, ms", "Squared error"], rows)
    dist.destroy_process_group()


def layout_of(text: str) -> list[int]:
    sizes = [int(size) for size in text.split("+")]
    if len(sizes) < 2 or min(sizes) < 1:
        raise ValueError(text)
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    layouts = [[1, 1], [3, 3], [8, 8], [2, 2, 2], [2] * 8]
    parser.add_argument("--hosts", nargs="+", type=layout_of, default=layouts, help="such as 4+4")
    parser.add_argument("--rate", default=links.UNSHAPED, help="such as 200mbit")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--steps", type=int, default=1)
    options = parser.parse_args()
    if launcher.is_rank():
        return measure(options)
    print_machine()
    for sizes in options.hosts:
        print(f"\nHosts of {'+'.join(map(str, sizes))} ranks: {options.rate}", flush=True)
        launcher.launch(options.rate, sizes)


if __name__ == "__main__":
    main()
