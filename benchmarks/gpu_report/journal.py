"""The finished runs of the long part, kept in a file so that a later report goes on from them."""

import dataclasses
import json
import sys
import time
from pathlib import Path

from files import write_whole
from gpu_report import CannotRunError, build
from gpu_report.processes import Command
from gpu_report.record import FORMAT, PartResult, Row
from gpu_report.runner import PartRun

NAME = "gpu-report.long.jsonl"


class UnfinishedError(Exception):
    """A run has no result yet: the time ran out, or it failed."""


class Journal:
    def __init__(self, run: PartRun, folder: Path) -> None:
        self._run, self._path = run, folder / NAME
        self._lines = _read(self._path)

    def result(self, worker: str, ranks: int, **settings: object) -> Row:
        """Returns the one row that the worker reports. It is started only if the file lacks it."""
        device = "cuda" if self._run.machine.gpus else "cpu"
        key = {"worker": worker, "ranks": ranks, "device": device, "settings": settings}
        for line in self._lines:
            if key.items() <= line.items():
                return dict(line["result"])
        arguments = [sys.executable, "-m", f"gpu_report.workers.{worker}", device]
        result = self._execute(ranks, Command(worker, [*arguments, json.dumps(settings)]))
        machine = self._run.machine
        origin = {"format": FORMAT, "card": machine.card, "commit": machine.commit}
        self._lines.append(origin | key | {"result": result})
        write_whole(self._path, "".join(f"{json.dumps(line)}\n" for line in self._lines).encode())
        return result

    def _execute(self, ranks: int, command: Command) -> Row:
        if time.monotonic() + 1 > self._run.deadline:
            raise UnfinishedError
        build.require_package()
        own = PartResult(status="running", seconds=0, problems=[], rows=[])
        if dataclasses.replace(self._run, result=own).execute_ranks(ranks, command):
            (row,) = own["rows"]
            return row
        # A run that the time limit ended is no fault, since the next report takes it up.
        if time.monotonic() < self._run.deadline:
            for problem in own["problems"]:
                self._run.add_problem(f"{command.arguments[-1]}: {problem}")
        raise UnfinishedError


def _read(path: Path) -> list[Row]:
    try:
        lines = [*map(json.loads, path.read_text().splitlines())] if path.exists() else []
        formats = {line["format"] for line in lines} - {FORMAT}
    except (ValueError, TypeError, KeyError) as error:
        raise CannotRunError(
            f"{path} could not be read ({error!r}): mend it, or name another folder with --out."
        ) from error
    if formats:
        raise CannotRunError(f"{path} has format {formats.pop()}; format {FORMAT} is valid.")
    return lines
