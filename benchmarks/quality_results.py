"""The quality benchmark's results file, which has a line of JSON for each run."""

import json
from pathlib import Path
from typing import NamedTuple

from quality_tasks import TASKS

DENSE = "dense"


class Key(NamedTuple):
    task: str
    method: str
    hosts: int
    seed: int


class Run(NamedTuple):
    score: float
    wire_ratio: float
    power_sgd_rank: int | None = None


Runs = dict[Key, Run]


def append(results: Path, key: Key, run: Run) -> None:
    results.parent.mkdir(parents=True, exist_ok=True)
    with results.open("a") as file:
        print(json.dumps(key._asdict() | run._asdict()), file=file)


def read(results: Path) -> Runs:
    """Lines that lack a field are passed over: they are of other models, and count other bytes."""
    lines = results.read_text().splitlines() if results.exists() else []
    return {
        Key(*map(line.get, Key._fields)): Run(*map(line.get, Run._fields))
        for line in map(json.loads, filter(str.strip, lines))
        if line.keys() >= {*Key._fields, *Run._fields} and line["task"] in TASKS
    }


def baseline(runs: Runs, key: Key) -> Run | None:
    """The dense run to compare with. Where any would do, it is the one on the fewest hosts."""
    dense = key._replace(method=DENSE)
    if TASKS[key.task].depends_on_workers:
        return runs.get(dense)
    alike = [other for other in runs if other._replace(hosts=key.hosts) == dense]
    return runs[min(alike)] if alike else None
