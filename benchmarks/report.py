"""Results as Markdown tables, to read in a terminal or paste into a page."""

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

import atomo
from atomo._native import native


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    print()
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|", flush=True)


def print_machine() -> None:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.machine()
    versions = f"Atomo {atomo.__version__}, torch {torch.__version__}"
    print(f"{versions}, {processor}, {native.vector_target()} kernels", flush=True)
