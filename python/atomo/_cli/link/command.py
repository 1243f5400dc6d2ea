"""Check that the ranks reach each other, and measure their link with and without compression.

Start it as you start a training script, on all hosts: torchrun ... -m atomo link. It needs no
model. The exit status is 1 if the ranks cannot connect or a result is wrong.
"""

import argparse
import os
import sys
from collections.abc import Iterable

from atomo._cli.doctor import seconds
from atomo._cli.link import report
from atomo._cli.link.connecting import connect
from atomo._cli.link.hosts import find_layout
from atomo._cli.link.meeting import meet
from atomo._cli.link.pairs import measure_pairs
from atomo._cli.link.sweep import sweep
from atomo._cli.link.timing import largest
from atomo._cli.link.watch import Watch
from atomo._core.settings import canonical_method, is_auto
from atomo._dist.groups import destroy_group
from atomo._dist.launch import Launch, check_alone, master_of, read_launch
from atomo._loader import native

_HOW_TO_START = """it needs two or more ranks. Start it as you would a training script:

  torchrun --nnodes 2 --node-rank 0 --nproc-per-node 1 --master-addr HOST -m atomo link
  mpirun --host HOST,OTHER -x MASTER_ADDR=HOST -x MASTER_PORT=29500 atomo link
  MASTER_ADDR=HOST MASTER_PORT=29500 srun --nodes 2 atomo link

HOST is rank 0's. Run torchrun on the other host too, with --node-rank 1. If the launcher itself
cannot connect, run this in its place, with RANK=1 on the other host:

  RANK=0 WORLD_SIZE=2 MASTER_ADDR=HOST MASTER_PORT=29500 atomo link"""
_STALLED = (
    "A rank may have failed, or the link may have gone down. Read the other ranks' output.",
    "If small packets pass and large ones do not, the MTU is too high for the path, as is common "
    "over a VPN. Try: ping -M do -s 1472 HOST",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", default=native.default_method, help="default: %(default)s")
    add("--seconds", type=seconds, default=10, help="the table's budget (default: %(default)s)")
    add(
        "--timeout",
        type=seconds,
        default=30,
        help="seconds to wait for the other ranks, at each stage (default: %(default)s)",
    )
    add("--cpu", action="store_true", help="use Gloo and host memory even where there are GPUs")


def run(options: argparse.Namespace) -> int:
    try:
        method = canonical_method(options.method)
        if is_auto(method):
            raise ValueError("auto chooses by a model's steps; name a method, such as qsgd:bits=4")
        if (launch := read_launch(os.environ)) is None:
            check_alone(os.environ)
        if launch is None or launch.size == 1:
            raise ValueError(_HOW_TO_START)
        master = None if launch.job else master_of(launch, "this command")
    except ValueError as error:
        print(f"atomo link: {error}", file=sys.stderr)
        return 2
    watch = Watch(launch.rank, not launch.local_rank, options.timeout)
    return watch.run(lambda: _check(launch, master, method, options, watch))


def _check(
    launch: Launch,
    master: tuple[str, int] | None,
    method: str,
    options: argparse.Namespace,
    watch: Watch,
) -> int:
    def show(lines: Iterable[str]) -> None:
        if launch.rank == 0:
            print("".join(f"{line}\n" for line in lines), end="", flush=True)

    meeting = meet(launch, master, [f"--method {method}", f"--seconds {options.seconds:g}"], watch)
    layout = find_layout(meeting, not options.cpu, watch)
    show(report.hosts(layout))
    show(report.notes(connect(meeting, layout, watch) + layout.notes))

    watch.begin("the ranks connected, but a transfer did not end", _STALLED)
    pairs = measure_pairs(meeting, layout, watch)
    show([*report.pairs(pairs), *report.heading(method)])
    slowest = min(pairs, key=lambda pair: pair.bytes_a_second)
    in_flight = slowest.bytes_a_second * slowest.round_trip
    rows = []
    for row in sweep(method, layout, in_flight, options.seconds, watch):
        show([report.row(row, launch.size)])
        rows.append(row)

    wrong = next((row for row in rows if row.fault), None)
    if wrong is None:
        show(["#", f"# {report.next_step(layout, rows[-1], options.method)}"])
    else:
        show(
            [
                "#",
                f"# FAILED at {wrong.size} bytes: {wrong.fault}. Run `atomo doctor` on each host.",
            ]
        )
    (status,) = largest([wrong is not None], layout.device)
    destroy_group()
    return int(status)
