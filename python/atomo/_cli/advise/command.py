"""Recommend a method for a model, a number of ranks and a link, from each one's predicted step."""

import argparse
import importlib.util
import math
import os
import sys
from dataclasses import replace
from pathlib import Path

import torch
import torch.distributed as dist

from atomo._cli.advise import choice, measure, models, quality, report
from atomo._cli.advise.forecast import Link, Profile, Training, bits_per_second, seconds_of
from atomo._cli.advise.profiles import profiles_of
from atomo._core.settings import is_auto
from atomo._dist.groups import destroy_group
from atomo._loader import native

METHODS = ["qsgd:bits=4", "hadamard:bits=2", "tight", "lowrank:rank=4", "spectral:s=3"]
_PAYLOAD_SHARE = 0.95  # TCP's and Ethernet's headers take the rest of a link's nominal rate.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        help="a Hugging Face model's name or folder; or module:function or file.py:function, "
        "which returns a model or (model, batch)",
    )
    add("--input", help="the shape of a rank's micro-batch, such as 8,3,32,32, or 2,128 of tokens")
    add("--tokens", type=int, metavar="N", help="a function's model wants tokens below N")
    add("--accumulation", type=int, default=1, metavar="N", help="micro-batches a step (1)")
    add("--sync-every-batch", action="store_true", help="the script accumulates without no_sync")
    add("--step-time", help="a whole step on one of your devices, such as 350ms (measured here)")
    add(
        "--task",
        choices=quality.TASKS,
        help="the benchmark whose costs in quality count (cnn for convolutions, or transformer)",
    )
    add("--ranks", type=int, help="(torchrun's number, or 2)")
    add("--ranks-per-host", type=int, help="(torchrun's number on several hosts, or 1)")
    add("--link", help="such as 1gbit; under torchrun, it is measured if left out")
    add("--latency", help="the round trip, such as 50ms (measured with the link, or 0)")
    add("--methods", nargs="+", default=METHODS, metavar="METHOD")
    add("--plot", type=Path, default="advice.png", help="(%(default)s)")
    add("--repeats", type=int, default=5, help="timed steps of each (%(default)s)")
    add("--cuda", action="store_true", help="one GPU a rank, over NCCL")


def run(options: argparse.Namespace) -> int:
    try:
        _advise(options)
    except ValueError as error:
        print(f"atomo advise: {error}", file=sys.stderr)
        return 2
    except torch.OutOfMemoryError as error:
        print(f"atomo advise: {error}\nTry a smaller --input.", file=sys.stderr)
        return 2
    finally:
        if dist.is_initialized():
            destroy_group()
    return 0


def forecast(
    job: measure.Job, methods: list[str], ranks: int, link: Link | None
) -> tuple[list[Profile], Link]:
    """Profile plain DDP, the fp16 hook and each method between lone ranks. All ranks call this."""
    profiles = profiles_of(job, measure.measure_step(job), methods, Training(ranks))
    return profiles, link or measure.measure_link(job)


def _advise(options: argparse.Namespace) -> None:
    launched = int(os.environ.get("WORLD_SIZE", "1"))
    for name in ("repeats", "accumulation", "tokens"):
        if (count := getattr(options, name)) is not None and not 0 < count < 2**31:
            raise ValueError(f"--{name} must be 1 or more and below 2**31, not {count}")
    training = _training(options, launched)
    if options.link is None and launched == 1:
        raise ValueError("give --link, such as --link 1gbit, or start 2 or more ranks by torchrun")
    bits = None if options.link is None else bits_per_second(options.link)
    round_trip = None if options.latency is None else seconds_of(options.latency, "--latency")
    methods = [quality.usual_spelling(method) for method in options.methods]
    if any(map(is_auto, methods)):
        raise ValueError("auto chooses on the real link; name the methods to compare, such as qsgd")

    device = _device(options.cuda)
    model, loss, batch = models.load(options.model, _shape(options.input), options.tokens, device)
    backend = "nccl" if options.cuda else "gloo"
    if launched > 1:
        dist.init_process_group(backend)
    else:
        dist.init_process_group(backend, store=dist.HashStore(), rank=0, world_size=1)
    job = measure.Job(model, loss, device, dist.new_subgroups(1)[0], options.repeats)
    step = measure.measure_step(job)
    profiles = profiles_of(job, step, methods, training)
    link = measure.measure_link(job) if bits is None else Link(bits / 8 * _PAYLOAD_SHARE)
    if dist.get_rank() != 0:
        return

    if round_trip is not None:
        link = replace(link, round_trip=round_trip)
    megabits = (bits or link.bytes_a_second * 8) * 1e-6
    title = _title(options, training, link, launched)
    task = options.task or quality.task_like(model)
    advice = choice.advise(profiles, link, task, training.hosts)
    with_free_coding = None
    if training.step_seconds and not options.cuda:
        free = [profile.with_free_coding() for profile in profiles]
        with_free_coding = choice.advise(free, link, task, training.hosts)
    print(title, report.workload(step, batch, training, profiles[0]), sep="\n")
    print("", report.table(advice), "", report.legend(advice), sep="\n", flush=True)
    try:
        print(_plot(advice, link, megabits, title, options.plot))
    finally:  # A plot that cannot be written must not cost the user the advice.
        print("", report.recommendation(advice, with_free_coding), sep="\n", flush=True)


def _training(options: argparse.Namespace, launched: int) -> Training:
    ranks = max(launched, 2) if options.ranks is None else options.ranks
    if ranks < 2:
        raise ValueError(f"--ranks must be 2 or more, not {ranks}")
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
    seconds = None if options.step_time is None else seconds_of(options.step_time, "--step-time")
    if seconds == 0:
        raise ValueError(f"--step-time must be above 0, not {options.step_time!r}")
    has_own_batch = options.input is not None or models.is_function(options.model)
    no_sync = not options.sync_every_batch
    return Training(ranks, per_host, options.accumulation, no_sync, seconds, has_own_batch)


def _title(options: argparse.Namespace, training: Training, link: Link, launched: int) -> str:
    rate = options.link or f"{link.bytes_a_second * 8e-6:.0f} Mbit/s, as measured"
    if not options.link and os.environ.get("LOCAL_WORLD_SIZE") == str(launched):
        rate += " within one host"
    far = f", with a round trip of {link.round_trip * 1e3:.3g} ms" if link.round_trip else ""
    grouped = f", {training.per_host} a host," if training.per_host > 1 else ""
    return f"{options.model} on {training.ranks} ranks{grouped} at {rate}{far}"


def _plot(advice: choice.Advice, link: Link, megabits: float, title: str, path: Path) -> str:
    """Draw the plot, and return what to tell the user of it."""
    if importlib.util.find_spec("matplotlib") is None:
        return "For a plot too, run: pip install matplotlib"
    from atomo._cli.advise import plot

    try:
        plot.draw(advice, link, megabits, title, path)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot write the plot: {error}") from error
    return f"Wrote {path}"


def _shape(text: str | None) -> list[int] | None:
    if text is None:
        return None
    sizes = text.strip("[](), ").lower().replace("x", ",").replace(" ", "").split(",")
    if not all(size.isdecimal() and int(size) > 0 for size in sizes):
        raise ValueError(f"--input must be sizes such as 8,3,32,32, not {text!r}")
    shape = [int(size) for size in sizes]
    if math.prod(shape) >= 2**31:
        raise ValueError(f"--input {text} is too large; a batch must have under 2**31 entries")
    return shape


def _device(cuda: bool) -> torch.device:
    if not cuda:
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError("--cuda needs a GPU, and torch sees none")
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    torch.cuda.set_device(device)
    return device
