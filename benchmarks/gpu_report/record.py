"""The report's three files, which are brought up to date whenever there is news."""

import json
from pathlib import Path
from typing import Any, Literal, TypedDict

from files import write_whole
from gpu_report import CannotRunError

FORMAT = 1

Row = dict[str, Any]


class PartResult(TypedDict):
    status: Literal["not run", "running", "passed", "failed"]
    seconds: float
    problems: list[str]
    rows: list[Row]


class Results(TypedDict):
    format: int
    started: str
    machine: dict[str, Any]
    seconds: float
    cpu_seconds: float
    parts: dict[str, PartResult]


def load(path: Path) -> Results:
    try:
        results: Results = json.loads(path.read_text())
        version = results["format"]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise CannotRunError(
            f"{path} could not be read as a report ({error!r}): name a gpu-report.json."
        ) from error
    if version != FORMAT:
        raise CannotRunError(
            f"{path} has format {version}, and this Atomo reads format {FORMAT}: use the Atomo "
            "that wrote it."
        )
    return results


class Files:
    def __init__(self, folder: Path) -> None:
        self.text, self.json, self.log = (
            folder / f"gpu-report.{suffix}" for suffix in ("txt", "json", "log")
        )
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self.log.write_text("")
        except OSError as error:
            raise CannotRunError(
                f"{folder} cannot be written ({error.strerror}): name another folder with --out."
            ) from error

    def add_to_log(self, line: str) -> None:
        with self.log.open("a", encoding="utf-8") as file:
            print(line, file=file)

    def save(self, results: Results, text: str) -> None:
        """A run that is killed meanwhile leaves each file's last version whole."""
        for path, content in ((self.json, json.dumps(results, indent=1)), (self.text, text)):
            write_whole(path, f"{content}\n".encode())
