"""Build Atomo for this machine's GPU, then train, test and time on it. It needs no network."""

import argparse
import importlib.util
import math
import os
import signal
import sys
import time
from pathlib import Path

from gpu_report import (
    BUILD,
    OFFLINE,
    ROOT,
    CannotRunError,
    build,
    machine,
    pack,
    parts,
    record,
    runner,
    tables,
)

_MINUTES, _CORES = 8, 16


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/gpu-report", description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--pack", action="store_true", help="only fill build/offline, by the network")
    mode.add_argument("--tables", type=Path, metavar="JSON", help="only print a report as Markdown")
    mode.add_argument("--cpu", action="store_true", help="use CPU tensors, at small sizes")
    names = [*parts.NAMES, parts.LONG]
    parser.add_argument("--parts", nargs="+", choices=names, default=parts.NAMES)
    parser.add_argument("--out", type=Path, default=ROOT, help="the folder for the three files")
    parser.add_argument(
        "--minutes",
        type=float,
        default=_MINUTES * max(1, _CORES / machine.count_cores()),
        help=f"the time limit: {_MINUTES} with {_CORES} cores or more, and here %(default).0f",
    )
    options = parser.parse_args()
    if not 0 < options.minutes < math.inf:
        parser.error(f"--minutes must be a positive number, not {options.minutes}")
    return options


def set_variables(cpu: bool) -> None:
    """These reach only the programs that the report starts."""
    os.environ["PYTHONPATH"] = f"{build.SITE}:{os.environ.get('PYTHONPATH', ROOT / 'benchmarks')}"
    # pip puts cmake and ninja beside Python, in a folder that need not be on PATH.
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:{Path(sys.executable).parent}"
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo"}
    os.environ |= {"PYTHONUNBUFFERED": "1", "PYTHONFAULTHANDLER": "1"}
    os.environ.setdefault("NCCL_DEBUG", "WARN")
    if cpu:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    # In a read-only environment without bytecode, every process would compile torch again.
    torch = importlib.util.find_spec("torch")
    if torch and torch.origin and torch.cached and not Path(torch.cached).exists():
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(BUILD / "bytecode"))


def main() -> int:
    started = time.monotonic()
    options = parse_arguments()
    if options.pack:
        print(f"{OFFLINE} is ready, with {pack.pack() / 1e6:.1f} MB.")
        return 0
    if options.tables:
        print(tables.of_report(record.load(options.tables)))
        return 0

    set_variables(options.cpu)
    host = machine.inspect(options.cpu)
    machine.nccl()
    pack.require_packed()
    results = runner.run_parts(
        parts.select(options.parts, options.cpu, options.out),
        host,
        options.out,
        started=started,
        seconds=60 * options.minutes,
        stretch=max(1, options.minutes / _MINUTES),
    )
    return int(any(part["status"] != "passed" for part in results["parts"].values()))


if __name__ == "__main__":
    # The commands have sessions of their own, and are ended only if this process unwinds.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        sys.exit(main())
    except CannotRunError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
