"""The results file, which has a line of JSON for each run, and what follows from it."""

import itertools
import json
import math
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

VERSION = 1
PLAIN, FP16, POWER_SGD = "plain DDP", "fp16 hook", "PowerSGD hook"
POWER_SGD_RANK_4 = "PowerSGD hook, rank 4"  # The other has the rank that saves 30 times.
PEERS = [PLAIN, FP16, POWER_SGD, POWER_SGD_RANK_4]
HEADER = ["", "Seconds", "Range", "Times plain DDP's speed", "Steps", "MB a step", "Seeds"]


@dataclass(frozen=True)
class Settings:
    """Runs compare only if these are equal."""

    rate: str
    hosts: list[int]
    target: float
    most_steps: int
    steps_a_score: int


class Point(NamedTuple):
    steps: float
    seconds: float
    loss: float


@dataclass(frozen=True)
class Run:
    settings: Settings
    contender: str
    seed: int
    machine: str
    bytes_a_step: int  # What the busiest host's interface received, with headers.
    curve: list[Point]

    def arrival(self) -> Point:
        """Where the line through the scores first meets the target, or infinity."""
        target = self.settings.target
        for before, after in itertools.pairwise(self.curve):
            if after.loss <= target < before.loss:
                share = (before.loss - target) / (before.loss - after.loss)
                return Point(*(a + share * (b - a) for a, b in zip(before, after, strict=True)))
        return Point(math.inf, math.inf, target)


def append(results: Path, run: Run) -> None:
    results.parent.mkdir(parents=True, exist_ok=True)
    with results.open("a") as file:
        print(json.dumps({"version": VERSION} | asdict(run)), file=file)


def read(results: Path) -> list[Run]:
    runs = []
    for text in results.read_text().splitlines() if results.exists() else []:
        line = json.loads(text)
        if (version := line.pop("version", None)) != VERSION:
            raise ValueError(f"{results} has version {version}; {VERSION} is valid")
        line["settings"] = Settings(**line["settings"])
        line["curve"] = [Point(*point) for point in line["curve"]]
        runs.append(Run(**line))
    return runs


def by_contender(runs: list[Run]) -> dict[str, list[Run]]:
    names = dict.fromkeys(run.contender for run in runs)
    return {name: [run for run in runs if run.contender == name] for name in names}


def rows(runs: list[Run]) -> list[list[str]]:
    """Medians over the seeds, under HEADER."""

    def shown(value: float, digits: int = 0) -> str:
        return f"{value:.{digits}f}" if math.isfinite(value) else "Not reached"

    groups = by_contender(runs)
    times = {name: [run.arrival().seconds for run in own] for name, own in groups.items()}
    plain = statistics.median(times.get(PLAIN, [math.inf]))
    table = []
    for name, own in groups.items():
        seconds = statistics.median(times[name])
        table.append(
            [
                name if name in PEERS else f"`{name}`",
                shown(seconds),
                f"{shown(min(times[name]))} to {shown(max(times[name])).lower()}",
                shown(plain / seconds, 1) if math.isfinite(plain + seconds) else "",
                shown(statistics.median(run.arrival().steps for run in own), 1),
                shown(statistics.median(run.bytes_a_step for run in own) / 1e6),
                str(len(own)),
            ]
        )
    return table
