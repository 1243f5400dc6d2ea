"""Results as Markdown tables, to read in a terminal or paste into a page."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

import atomo
from atomo._loader import native
from tabular import table


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"\n{table(header, rows)}", flush=True)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.machine()


def machine() -> str:
    versions = f"Atomo {atomo.__version__}, torch {torch.__version__}"
    return f"{versions}, {processor()}, {native.vector_target()} kernels"


def print_machine() -> None:
    print(machine(), flush=True)
