"""The report's parts, the most telling first."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from gpu_report import BUILD, build, long, testing
from gpu_report.machine import Machine
from gpu_report.processes import Command
from gpu_report.runner import Part, PartRun

NAMES = ["training", "tests", "coding", "step", "bandwidth", "hooks"]
LONG = "long"  # It runs only when it is named.
_COLLECTIVES = ["all_reduce", "reduce_scatter", "all_gather"]
_BANDWIDTH_METHOD = "qsgd:bits=4"


def select(names: Sequence[str], cpu: bool, folder: Path) -> list[Part]:
    """The named parts, after a build of what they need."""
    package = [build.PACKAGE_TARGET]
    tests = [*package, *testing.GPU_PROGRAMS, *([testing.CPU_PROGRAM] if cpu else [])]
    every = [
        Part("training", partial(_run_worker, name="training", ranks=2), 90, package),
        Part("tests", testing.run_tests, 150, tests),
        Part("coding", partial(_run_worker, name="coding", ranks=1), 50, package),
        Part("step", partial(_run_worker, name="step", ranks=1), 45, package),
        Part("bandwidth", _run_bandwidth, 40, [f"atomo_{name}_perf" for name in _COLLECTIVES]),
        Part("hooks", _run_hooks, 40, package),
    ]
    chosen = [part for part in every if part.name in names]
    if LONG in names:
        chosen += [
            Part("long, text", partial(long.train_transformer, folder=folder), 120, package),
            Part("long, images", partial(long.train_networks, folder=folder), 120, package),
        ]
    targets = list(dict.fromkeys(target for part in chosen for target in part.targets))
    return [Part("build", partial(build.build, targets=targets), 330), *chosen]


def _worker(run: PartRun, name: str, *arguments: str) -> list[str]:
    build.require_package()
    device = "cuda" if run.machine.gpus else "cpu"
    return [sys.executable, "-m", f"gpu_report.workers.{name}", device, *arguments]


def _run_worker(run: PartRun, name: str, ranks: int) -> None:
    run.execute_ranks(ranks, Command(name, _worker(run, name)))


def _link(machine: Machine) -> str:
    if machine.gpus > 1:
        return f"NCCL, {machine.gpus} GPUs"
    return "sockets, 2 ranks on one GPU" if machine.gpus else "sockets, 2 CPU ranks"


def _run_bandwidth(run: PartRun) -> None:
    gpus = run.machine.gpus
    sizes = ["-b", "1M", "-e", "64M"] if gpus else ["-b", "64K", "-e", "1M"]
    flags = [*sizes, "-f", "8" if gpus else "4", "-n", "5", "-w", "2", "--baseline"]
    flags += ["--method", _BANDWIDTH_METHOD, *([] if gpus else ["--cpu"])]
    for collective in _COLLECTIVES:
        results = BUILD / f"{collective}.json"
        results.unlink(missing_ok=True)
        program = build.program(f"atomo_{collective}_perf")
        if not run.execute_ranks(
            max(gpus, 2), Command(collective, [program, *flags, "-J", results])
        ):
            continue
        for line in json.loads(results.read_text())["results"]:
            wrong = line["out_of_place"]["nwrong"] + line["in_place"]["nwrong"]
            run.add_row(
                {
                    "collective": collective,
                    "method": _BANDWIDTH_METHOD,
                    "link": _link(run.machine),
                    "size_bytes": line["size"],
                    "time_us": line["out_of_place"]["time"],
                    "bus_gb_per_s": line["out_of_place"]["bus_bw"],
                    "plain_us": line["plain"]["time"],
                    "ratio": line["ratio"],
                    "wrong": int(wrong),
                    "problem": "some values were wrong" if wrong else None,
                }
            )


def _run_hooks(run: PartRun) -> None:
    gpus = run.machine.gpus
    run.execute_ranks(max(gpus, 2), Command("hooks", _worker(run, "hooks", _link(run.machine))))
    if gpus > 1:  # Sockets are nearer to a link between machines.
        sockets = {"NCCL_P2P_DISABLE": "1", "NCCL_SHM_DISABLE": "1", "NCCL_IB_DISABLE": "1"}
        arguments = _worker(run, "hooks", f"sockets, {gpus} GPUs")
        run.execute_ranks(gpus, Command("hooks over sockets", arguments, sockets))
