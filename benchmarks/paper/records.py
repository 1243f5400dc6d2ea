"""Results as JSON files, one an experiment, written as they come."""

import dataclasses
import functools
import json
import os
import subprocess
from pathlib import Path
from typing import Any

import torch

import atomo
from files import write_whole
from report import processor

VERSION = 1


class Record:
    """An experiment's settings and its finished runs. Each run says where it was made."""

    def __init__(self, folder: Path, name: str, settings: dict[str, Any]) -> None:
        self.path = folder / f"{name}.json"
        self.writes = True
        self.settings = json.loads(json.dumps(settings, default=dataclasses.asdict))
        self.runs: list[dict[str, Any]] = []
        if self.path.exists():
            stored = read(self.path)
            require_same_settings(self.path, stored["settings"], self.settings)
            self.runs = stored["runs"]

    def find(self, **key: object) -> dict[str, Any] | None:
        return next((run for run in self.runs if key.items() <= run.items()), None)

    def add(self, **run: object) -> None:
        self.runs.append(run)
        if not self.writes:
            return
        run |= _origin()
        head = json.dumps({"version": VERSION, "settings": self.settings})[:-1]
        lines = ",\n".join(json.dumps(run, allow_nan=False) for run in self.runs)
        write_whole(self.path, f'{head},\n"runs": [\n{lines}\n]}}\n'.encode())


def require_same_settings(path: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    for key, value in wanted.items():
        if stored.get(key) != value:
            raise ValueError(
                f"{path} was run with {key}={stored.get(key)}, and this run has {value}; name "
                "another folder with --results"
            )


def read(path: Path) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not JSON ({error}); delete it to run it again") from error
    version = stored.get("version") if isinstance(stored, dict) else None
    if version != VERSION:
        raise ValueError(f"{path} has version {version}; results of version {VERSION} are valid")
    return dict(stored)


def rounded(value: float) -> float:
    return float(f"{value:.5g}")


@functools.cache
def _origin() -> dict[str, object]:
    git = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty"]
    try:
        commit = subprocess.run(git, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        commit = "unknown"
    return {
        "commit": commit,
        "machine": f"{os.cpu_count()} cores of {processor()}",
        "software": f"Atomo {atomo.__version__}, torch {torch.__version__}",
    }
