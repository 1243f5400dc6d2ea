"""Count the round trips of an exchange between two hosts that are far apart. This needs root."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import atomo
import hooks
import launcher
import links
import resnet
from hosts import largest, received_bytes
from report import print_machine, print_table

METHODS = [
    "qsgd:bits=4",
    "tight",
    "entry:fraction=0.01",
    "entry:fraction=0.01,draw=independent",
    "qsgd:bits=4,coding=elias",
]
BACKEND = "the backend"
WARM_UP_STEPS = 6  # TCP's window takes a few to open.
SMALL_CALLS, SMALL_ENTRIES = 20, 2**15


def timed(prepare: Callable[[], Callable[[], object]], repeats: int) -> tuple[float, float]:
    """The median seconds of what `prepare` returns, on the slower rank, and the bytes received."""
    seconds, crossed = [], []
    for _ in range(WARM_UP_STEPS + repeats):
        run = prepare()
        # The ranks may leave a collective a round trip apart, but they share this machine's clock.
        start = largest(time.monotonic() + 0.4)
        before = received_bytes()
        time.sleep(max(start - time.monotonic(), 0))
        run()
        seconds.append(largest(time.monotonic() - start))
        crossed.append(received_bytes() - before)
    return statistics.median(seconds[WARM_UP_STEPS:]), statistics.median(crossed[WARM_UP_STEPS:])


def time_step(contender: str, stored: list[torch.Tensor], repeats: int) -> tuple[float, float]:
    replay = resnet.Replay(stored)
    if contender == BACKEND:
        group = dist.new_group(backend="atomo")
        model = DistributedDataParallel(replay, process_group=group, init_sync=False)
    else:
        model = hooks.wrap(replay, contender, bucket_view=False, init_sync=False)

    def prepare() -> Callable[[], object]:
        model.zero_grad()
        backward: Callable[[], object] = model(None).backward
        return backward

    figures = timed(prepare, repeats)
    if contender != hooks.NOTHING:
        hooks.verified_error(
            "qsgd" if contender == BACKEND else contender, model, hooks.flat([*stored])
        )
    return figures


def time_small_calls(method: str | None, repeats: int) -> tuple[float, float]:
    given = torch.randn(SMALL_CALLS, SMALL_ENTRIES, generator=torch.Generator().manual_seed(0))
    tensors = given.clone()

    def start(tensor: torch.Tensor) -> Any:
        if method is None:
            return dist.all_reduce(tensor, async_op=True)
        return atomo.all_reduce(tensor, method, async_op=True)

    def prepare() -> Callable[[], object]:
        tensors.copy_(given)
        return lambda: [work.wait() for work in list(map(start, tensors))]

    figures = timed(prepare, repeats)
    if (error := float((tensors / 2 - given).square().sum() / given.square().sum())) > 0.05:
        raise RuntimeError(f"{method}: the sums have a squared error of {error:.2g}")
    return figures


def measure(options: argparse.Namespace) -> None:
    launcher.join()
    torch.manual_seed(0)
    stored = list(torch.randn(32, 1024, 512))
    figures = {
        f"64 MiB step, {contender}": time_step(contender, stored, options.repeats)
        for contender in [hooks.NOTHING, hooks.FP16, *options.methods, BACKEND]
    }
    for name, method in [("Gloo", None), ("qsgd:bits=4", "qsgd:bits=4")]:
        figures[f"{SMALL_CALLS} small calls, {name}"] = time_small_calls(method, options.repeats)
    rows = []
    for name, (seconds, num_bytes) in figures.items():
        on_wire = 8 * num_bytes / links.bits_per_second(options.rate)
        round_trips = (seconds - on_wire) / (options.round_trip / 1e3)
        rows.append([name, f"{seconds * 1e3:.0f}", f"{on_wire * 1e3:.0f}", f"{round_trips:.1f}"])
    if dist.get_rank() == 0:
        print_table(["", "Time, ms", "Its bytes, ms", "The rest, in round trips"], rows)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", default="1gbit")
    parser.add_argument("--round-trip", type=float, default=50, help="in milliseconds")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    if not 0 < options.round_trip <= 100:
        parser.error(f"--round-trip must be above 0 and at most 100, not {options.round_trip}")
    if launcher.is_rank():
        return measure(options)
    print_machine()
    print(f"\nTwo ranks: {options.rate}, a round trip of {options.round_trip:g} ms", flush=True)
    launcher.launch(options.rate, round_trip=options.round_trip / 1e3)


if __name__ == "__main__":
    main()
