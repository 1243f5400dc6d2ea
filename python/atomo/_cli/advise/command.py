"""Predict each method's step time for a model, a number of ranks and a link."""

import argparse
import importlib.util
import os
import sys
from dataclasses import replace
from pathlib import Path

import torch
import torch.distributed as dist

from atomo._cli.advise import measure, models, report
from atomo._cli.advise.forecast import Link, Profile, bits_per_second, seconds_of
from atomo._core.settings import canonical_method, is_auto
from atomo._loader import native

METHODS = ["qsgd:bits=4", "hadamard:bits=2", "tight", "lowrank:rank=4", "spectral:s=3"]
_PAYLOAD_SHARE = 0.95  # TCP's and Ethernet's headers take the rest of a link's nominal rate.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", help="module:function or file.py:function, which returns a model or (model, batch)"
    )
    parser.add_argument("--input", help="the shape of a rank's batch, such as 8,3,32,32")
    parser.add_argument("--ranks", type=int, help="(torchrun's number, or 2)")
    parser.add_argument(
        "--ranks-per-host", type=int, help="(torchrun's number on several hosts, or 1)"
    )
    parser.add_argument("--link", help="such as 1gbit; under torchrun, it is measured if left out")
    parser.add_argument(
        "--latency", help="the round trip, such as 50ms (measured with the link, or 0)"
    )
    parser.add_argument("--methods", nargs="+", default=METHODS, metavar="METHOD")
    parser.add_argument("--plot", type=Path, default="advice.png", help="(%(default)s)")
    parser.add_argument("--repeats", type=int, default=5, help="timed steps of each (%(default)s)")
    parser.add_argument("--cuda", action="store_true", help="one GPU a rank, over NCCL")


def run(options: argparse.Namespace) -> int:
    try:
        _advise(options)
    except ValueError as error:
        print(f"atomo advise: {error}", file=sys.stderr)
        return 2
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()
    return 0


def forecast(
    job: measure.Job, methods: list[str], ranks: int, link: Link | None, per_host: int = 1
) -> tuple[list[Profile], Link]:
    """Profile plain DDP, the fp16 hook and each method. All ranks of the world call this."""
    timeline = measure.find_timeline(job)
    names = [measure.PLAIN, measure.FP16, *methods]
    profiles = [measure.profile(job, timeline, name, ranks, per_host) for name in names]
    return profiles, link or measure.measure_link(job)


def _advise(options: argparse.Namespace) -> None:
    launched = int(os.environ.get("WORLD_SIZE", "1"))
    ranks = max(launched, 2) if options.ranks is None else options.ranks
    if ranks < 2 or options.repeats < 1:
        raise ValueError(
            f"--ranks must be 2 or more and --repeats 1 or more, not {ranks} and {options.repeats}"
        )
    if ranks > native.max_ranks:
        raise ValueError(f"--ranks must be at most {native.max_ranks}, not {ranks}")
    per_host = options.ranks_per_host
    if per_host is None:
        here = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
        per_host = here if here < launched and ranks % here == 0 and ranks > here else 1
    if not 0 < per_host < ranks or ranks % per_host:
        raise ValueError(
            f"--ranks-per-host must divide the {ranks} ranks among 2 or more hosts, and not be "
            f"{per_host}"
        )
    if options.link is None and launched == 1:
        raise ValueError("give --link, such as --link 1gbit, or start 2 or more ranks by torchrun")
    link = None
    if options.link is not None:
        link = Link(bits_per_second(options.link) / 8 * _PAYLOAD_SHARE)
    round_trip = None if options.latency is None else seconds_of(options.latency)
    methods = [canonical_method(method) for method in options.methods]
    if any(map(is_auto, methods)):
        raise ValueError("auto chooses on the real link; name the methods to compare, such as qsgd")

    device = _device(options.cuda)
    model, loss = models.load(options.model, _shape(options.input), device)
    backend = "nccl" if options.cuda else "gloo"
    if launched > 1:
        dist.init_process_group(backend)
    else:
        dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    job = measure.Job(model, loss, device, dist.new_subgroups(1)[0], options.repeats)
    profiles, link = forecast(job, methods, ranks, link, per_host)
    if dist.get_rank() != 0:
        return

    rate = options.link or f"{link.bytes_a_second * 8e-6:.0f} Mbit/s, as measured"
    if round_trip is not None:
        link = replace(link, round_trip=round_trip)
    far = f", with a round trip of {link.round_trip * 1e3:.3g} ms" if link.round_trip else ""
    grouped = f", {per_host} a host," if per_host > 1 else ""
    title = f"{options.model} on {ranks} ranks{grouped} at {rate}{far}"
    print(title, report.table(profiles, link), sep="\n\n", flush=True)
    if importlib.util.find_spec("matplotlib") is None:
        print("\nFor a plot too, run: pip install matplotlib")
        return
    try:
        report.plot(profiles, link, title, options.plot)
    except OSError as error:
        raise ValueError(f"cannot write the plot: {error}") from error
    print(f"\nWrote {options.plot}")


def _shape(text: str | None) -> list[int] | None:
    if text is None:
        return None
    sizes = text.strip("[](), ").lower().replace("x", ",").replace(" ", "").split(",")
    if not all(size.isdecimal() and int(size) > 0 for size in sizes):
        raise ValueError(f"--input must be sizes such as 8,3,32,32, not {text!r}")
    return [int(size) for size in sizes]


def _device(cuda: bool) -> torch.device:
    if not cuda:
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError("--cuda needs a GPU, and torch sees none")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    torch.cuda.set_device(device)
    return device
