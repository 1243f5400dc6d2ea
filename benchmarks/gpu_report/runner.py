"""Runs the parts in order, each within its time, and records what they find."""

import contextlib
import dataclasses
import json
import os
import shlex
import socket
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

from gpu_report import ROW_MARK, CannotRunError, processes, tables
from gpu_report.machine import Machine
from gpu_report.processes import Command, Outcome
from gpu_report.record import FORMAT, Files, PartResult, Results, Row

_QUOTED_LINES = 12


@dataclass(frozen=True)
class Part:
    name: str
    run: Callable[["PartRun"], None]
    seconds: float  # What it may take in a whole report on 16 cores, if that much time is left.
    targets: Sequence[str] = ()  # What CMake has to build for it.


@dataclass(frozen=True)
class PartRun:
    """What a part works with while it runs."""

    machine: Machine
    result: PartResult
    deadline: float
    log: Callable[[str], None]
    save: Callable[[], None]

    def add_problem(self, problem: str) -> None:
        self.result["problems"].append(problem)
        self.save()

    def add_row(self, row: Row) -> None:
        self.result["rows"].append(row)
        if row.get("problem"):
            labels = [row[key] for key in ("task", "model", "collective", "method") if key in row]
            self.result["problems"].append(f"{', '.join(labels)}: {row['problem']}")
        self.save()

    def execute(self, *commands: Command, one_job: bool = False) -> list[Outcome]:
        """Runs the commands side by side. Each that fails is a problem of this part."""
        seconds = self.deadline - time.monotonic()
        if seconds <= 0:
            raise CannotRunError(
                f"No time was left for {commands[0].name}: run this part alone with --parts, or "
                "raise --minutes."
            )
        for command in commands:
            self.log(f"[{command.name}] $ {shlex.join(map(str, command.arguments))}")
        outcomes = processes.run(commands, seconds, self._on_line, one_job=one_job)
        for command, outcome in zip(commands, outcomes, strict=True):
            if outcome.failure:
                tail = [line[:200] for line in outcome.lines if ROW_MARK not in line]
                heading = f"{command.name} {outcome.failure}."
                self.add_problem("\n".join([heading, *tail[-_QUOTED_LINES:]]))
        return outcomes

    def execute_ranks(self, ranks: int, command: Command) -> bool:
        """Starts the command as torchrun would. Returns whether every rank succeeded."""
        port = _free_port()
        commands = [
            Command(
                f"{command.name}, rank {rank}",
                command.arguments,
                {**rank_variables(rank, ranks, self.machine.gpus, port), **command.variables},
            )
            for rank in range(ranks)
        ]
        return not any(outcome.failure for outcome in self.execute(*commands, one_job=True))

    def _on_line(self, name: str, line: str) -> None:
        self.log(f"[{name}] {line}")
        if ROW_MARK in line:
            # JSON has no NaN or infinity, so such a figure is kept as null.
            decoder = json.JSONDecoder(parse_constant=lambda _: None)
            self.add_row(decoder.raw_decode(line.partition(ROW_MARK)[2])[0])


def _free_port() -> int:
    """The port after it is free too, since the bandwidth programs listen there."""
    while True:
        with socket.socket() as first, socket.socket() as second:
            first.bind(("", 0))
            port: int = first.getsockname()[1]
            with contextlib.suppress(OSError, OverflowError):
                second.bind(("", port + 1))
                return port


def rank_variables(rank: int, ranks: int, gpus: int, port: int) -> Mapping[str, str]:
    variables = {
        "RANK": str(rank),
        "LOCAL_RANK": str(rank),
        "WORLD_SIZE": str(ranks),
        "LOCAL_WORLD_SIZE": str(ranks),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "OMP_NUM_THREADS": "1",
    }
    if 0 < gpus < ranks:
        # NCCL refuses two ranks on one device only if it takes them to be on one host.
        variables["NCCL_HOSTID"] = f"rank{rank}"
        variables |= {"NCCL_NET": "Socket", "NCCL_MNNVL_ENABLE": "0", "NCCL_NVLS_ENABLE": "0"}
    return variables


def time_limit(parts: Sequence[Part], seconds_left: float, stretch: float) -> float:
    """For the first of the parts to come: its own time, or its share of the rest if that is more.

    So a part that runs alone has all the time, and a late report loses its last parts first.
    """
    share = seconds_left * parts[0].seconds / sum(part.seconds for part in parts)
    return min(seconds_left, max(stretch * parts[0].seconds, share))


def run_parts(
    parts: Sequence[Part],
    machine: Machine,
    folder: Path,
    *,
    started: float,
    seconds: float,
    stretch: float = 1,
) -> Results:
    """Ends within `seconds` of the monotonic time `started`. `stretch` scales each part's time."""
    files = Files(folder)
    results = Results(
        format=FORMAT,
        started=datetime.now(timezone.utc).isoformat(timespec="seconds"),
        machine=dataclasses.asdict(machine),
        seconds=0,
        cpu_seconds=0,
        parts={
            x.name: PartResult(status="not run", seconds=0, problems=[], rows=[]) for x in parts
        },
    )

    def save() -> None:
        results["seconds"] = round(time.monotonic() - started, 1)
        results["cpu_seconds"] = round(sum(os.times()[:4]), 1)  # Its own and its children's.
        files.save(results, tables.of_report(results))

    print(tables.of_machine(results), flush=True)
    end = started + seconds - 2 * processes.GRACE_SECONDS
    for index, part in enumerate(parts):
        result, now = results["parts"][part.name], time.monotonic()
        limit = max(time_limit(parts[index:], end - now, stretch), 0)
        print(f"\nAt {now - started:.0f} s: {part.name}, for at most {limit:.0f} s", flush=True)
        result["status"] = "running"
        save()
        try:
            part.run(PartRun(machine, result, now + limit, files.add_to_log, save))
        except CannotRunError as error:
            result["problems"].append(str(error))
        except Exception:  # A fault in one part's own code must not cost the others their turn.
            result["problems"].append(traceback.format_exc().strip())
        result["status"] = "failed" if result["problems"] else "passed"
        result["seconds"] = round(time.monotonic() - now, 1)
        save()
        print(f"\n{tables.of_part(part.name, result)}", flush=True)
    print(f"\n{tables.summary(results)}\nThe report is in {files.text}, .json and .log.")
    return results
