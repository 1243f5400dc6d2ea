"""Time Atomo's all-reduce beside MPI_Allreduce, with each rank behind a shaped link of its own.

It needs root, Open MPI, and the programs of the `release` preset.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from links import Host, bits_per_second, mpirun, shaped_hosts

PROGRAM = Path(__file__).parents[1] / "build/release/benchmarks/atomo_all_reduce_perf"
# Of a 1,514-byte frame, TCP carries 1,448.
GOODPUT = 1448 / 1514
# For each number of ranks: the least speed-up at 1 Gbit/s and 64 MiB.
TARGETS = {"qsgd:bits=4": {2: 6.0, 4: 5.0}, "dense": {2: 1 / 1.1, 4: 1 / 1.1}}
LEGEND = """\
Times are in ms. `ring` and `wire` are what the link alone needs for a dense ring's bytes and for
Atomo's. `carried` is what the interfaces counted, over what had to cross them.
ranks      MPI     ring    Atomo     wire   encode   decode  speed-up  target  carried  method"""


def measure(hosts: list[Host], method: str, options: argparse.Namespace) -> dict[str, Any]:
    """One checked run of the perf program, with the bytes that each link carried in it."""
    before = [host.received_bytes() for host in hosts]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        flags = ["-b", options.size, "-e", options.size, "-n", str(options.iterations), "-w", "0"]
        flags += ["-a", "3", "--method", method, "--baseline", "-J", str(path)]
        command = [*mpirun(hosts, Path(folder)), str(options.program), *flags]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        if done.returncode != 0:
            sys.exit(f"{done.stdout}The run failed, with status {done.returncode}.")
        result: dict[str, Any] = json.loads(path.read_text())["results"][0]
    carried = [host.received_bytes() - start for host, start in zip(hosts, before, strict=True)]

    # Each of the three timings makes one call before it and one checked call after it.
    ring = 2 * result["size"] * (len(hosts) - 1) / len(hosts)
    expected = (options.iterations + 2) * (2 * result["wire_bytes"] + ring)
    result["ring_bytes"] = ring
    result["carried"] = min(carried) / expected
    if result["carried"] < 1:
        sys.exit(f"The links carried {carried} bytes, and {expected:.0f} should have crossed each.")
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", default="1gbit")
    parser.add_argument("--size", default="64M")
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--methods", nargs="+", default=list(TARGETS))
    parser.add_argument("--iterations", type=int, default=5)
    parser.add_argument("--program", type=Path, default=PROGRAM)
    options = parser.parse_args()
    if not options.program.exists():
        parser.error(f"{options.program} is missing: build the release preset, with MPI")
    if min(options.ranks) < 2:
        parser.error("a link needs 2 ranks or more")
    bytes_per_us = bits_per_second(options.rate) / 8e6 * GOODPUT
    judged = (options.rate, options.size) == ("1gbit", "64M")

    print(LEGEND)
    missed = False
    for ranks in options.ranks:
        with shaped_hosts(ranks, options.rate) as hosts:
            for method in options.methods:
                result = measure(hosts, method, options)
                plain, ours = result["plain"]["time"], result["out_of_place"]["time"]
                ring, wire = (result[key] / bytes_per_us for key in ("ring_bytes", "wire_bytes"))
                times = [plain, ring, ours, wire, result["encode_us"], result["decode_us"]]
                target = TARGETS.get(method, {}).get(ranks) if judged else None
                missed |= plain / ours < (target or 0)
                cells = [f"{ranks:5}", *(f"{time / 1e3:8.1f}" for time in times)]
                cells += [f"{plain / ours:9.2f}", f"{target:7.2f}" if target else " " * 7]
                print(*cells, f"{result['carried']:8.2f} ", method, flush=True)
    if missed:
        sys.exit("A target was missed.")


if __name__ == "__main__":
    main()
