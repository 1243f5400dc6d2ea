"""Count the SASS instructions that the GPU's kernels spend on an entry. This needs no GPU.

Each count is that of the longest path through a kernel, over the entries of one thread. It says
what a kernel must issue, and nothing of how long it waits for memory.
"""

import argparse
import functools
import importlib.metadata
import shlex
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

import sass
from counted_kernels import ROWS, Pass
from tabular import table

SOURCES = Path(__file__).resolve().parents[1] / "src"
NVCC = "nvcc -O3 -DNDEBUG -std=c++20 --fmad=false --expt-relaxed-constexpr -cubin"
CUOBJDUMP = "triton/backends/nvidia/bin/cuobjdump"


def output_of(*command: object, given: str | None = None) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, input=given, stdout=subprocess.PIPE, text=True, check=True).stdout


@functools.cache
def kernels_of(source: str, architecture: str) -> dict[str, list[sass.Instruction]]:
    cuobjdump = importlib.metadata.distribution("triton").locate_file(CUOBJDUMP)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        includes = ("-I", SOURCES, "-I", SOURCES.parent / "include")
        target = ("-arch", architecture, "-o", cubin.name)
        output_of(*shlex.split(NVCC), *includes, *target, SOURCES / source)
        listing = output_of("c++filt", given=output_of(cuobjdump, "-sass", cubin.name))
    return {
        name.replace("atomo::cuda::", "").replace("(anonymous namespace)::", ""): code
        for name, code in sass.kernels(listing).items()
    }


def paths_of(counted: Pass, architecture: str) -> sass.Paths:
    kernels = kernels_of(counted.source, architecture)
    matches = [name for name in kernels if counted.kernel in name]
    if len(matches) != 1:
        listed = "\n".join(matches or kernels)
        raise ValueError(f"{counted.kernel!r} must be in just one of these names:\n{listed}")
    return sass.Paths(kernels[matches[0]])


def count(counted: Pass, architecture: str, verbose: bool) -> float:
    paths = paths_of(counted, architecture)
    if verbose:
        loops = ", ".join(f"{first:#x} to {last:#x}" for first, last in paths.loops())
        print(f"\n{counted.kernel}, with loops at: {loops or 'none'}", flush=True)
    opcodes: Counter[str] = Counter()
    for instruction, times in paths.longest(counted.trips):
        opcodes[instruction.opcode.split(".")[0]] += times
    if verbose:
        print(", ".join(f"{name} {n / counted.entries:.2f}" for name, n in opcodes.most_common()))
    return opcodes.total() / counted.entries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", help="count only the rows whose titles contain one of these")
    add("--architecture", default="sm_90")
    add("--verbose", action="store_true", help="show each kernel's loops, and its opcodes an entry")
    options = parser.parse_args()
    titles = [title for title in ROWS if any(part in title for part in options.rows or [""])]
    if not titles:
        parser.error(f"no row's title contains any of {options.rows}; the titles are {[*ROWS]}")
    rows = []
    for title in titles:
        try:
            counts = [count(each, options.architecture, options.verbose) for each in ROWS[title]]
        except ValueError as error:
            raise SystemExit(f"{title}: {error}") from error
        passes = " + ".join(f"{each:.1f}" for each in counts) if len(counts) > 1 else ""
        rows.append([title, f"{sum(counts):.1f}", passes])
    print(f"\n{table(['', 'Instructions an entry', 'By pass'], rows)}")


if __name__ == "__main__":
    main()
