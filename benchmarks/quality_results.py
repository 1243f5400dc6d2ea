"""The quality benchmark's results file, which has a line of JSON for each run."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from quality_tasks import TASKS

DENSE = "dense"
VERSION = 2  # The lines that Atomo 0.1.0 wrote name no version.
VERSION_1_FIELDS = ["task", "method", "seed", "score", "ratio"]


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
        print(json.dumps({"version": VERSION} | key._asdict() | run._asdict()), file=file)


def _lines(results: Path, version: int) -> list[dict[str, Any]]:
    text = results.read_text() if results.exists() else ""
    lines = [json.loads(line) for line in text.splitlines() if line.strip()]
    for line in lines:
        if line.setdefault("version", 1) not in (1, VERSION):
            raise ValueError(f"{results} has version {line['version']}; 1 and {VERSION} are valid")
    return [line for line in lines if line["version"] == version]


def read(results: Path) -> Runs:
    return {
        Key(*(line[name] for name in Key._fields)): Run(*(line[name] for name in Run._fields))
        for line in _lines(results, VERSION)
    }


def read_version_1(results: Path) -> list[list[str]]:
    """Rows of VERSION_1_FIELDS. Such runs had other models and ratios, so they stand apart."""
    return [[str(line[name]) for name in VERSION_1_FIELDS] for line in _lines(results, 1)]


def baseline(runs: Runs, key: Key) -> Run | None:
    """The dense run to compare with. Where any would do, it is the one on the fewest hosts."""
    dense = key._replace(method=DENSE)
    if TASKS[key.task].depends_on_workers:
        return runs.get(dense)
    alike = [other for other in runs if other._replace(hosts=key.hosts) == dense]
    return runs[min(alike)] if alike else None
