"""Run the ATOMO paper's experiments, and a race against PyTorch's hooks; or draw their results.

A run that was stopped goes on where it was when the same command is given again.
"""

import argparse
import signal
import sys
from pathlib import Path

from paper.launch import KINDS, Launcher
from paper.sizes import SIZES

ROOT = Path(__file__).resolve().parents[1]
PARTS = ("gradients", "split", "tuning", "training", "race")


def run(options: argparse.Namespace) -> None:
    from paper import data, gradients

    size = SIZES[options.size]
    launcher = Launcher(options.links or size.links, options.mpirun)
    if {*options.parts} - {"gradients", "race"} and not options.bridge.exists():
        raise ValueError(f"{options.bridge} is missing; scripts/reproduce builds it")
    shared = [
        str(Path(__file__).resolve()),
        "run",
        options.size,
        "--seeds",
        *map(str, options.seeds),
    ]
    for name in ("results", "data", "bridge"):
        shared += [f"--{name}", str(getattr(options, name).resolve())]

    def launch(how: Launcher, ranks: int, rate: str, part: str, index: int = 0) -> None:
        if part in options.parts:
            print(f"\n== {part} {index + 1}: {ranks} ranks, link {how.link(rate)}", flush=True)
            how.run(ranks, rate, [*shared, "--as-rank", part, str(index), how.link(rate)])

    for job in (size.gradients.job, size.split.job, *(each.job for each in size.trainings)):
        data.load(job.data, options.data)  # Once here, so that no two ranks download.
    if "gradients" in options.parts:
        print("== gradients", flush=True)
        gradients.run(size.gradients, options.results, options.data)
    for index, workers in enumerate(size.split.workers):
        launch(launcher, workers + 1, size.split.rate, "split", index)
    for index, training in enumerate(size.trainings):
        launch(launcher.unshaped(), training.workers + 1, training.rate, "tuning", index)
        launch(launcher, training.workers + 1, training.rate, "training", index)
    for index, rate in enumerate(size.race.rates[: None if launcher.kind == "shaped" else 1]):
        launch(launcher, 2, rate, "race", index)


def draw(results: Path, out: Path) -> None:
    from paper import figures, outcomes, tables

    found = outcomes.load(results)
    out.mkdir(parents=True, exist_ok=True)
    figures.draw(found, out)
    text = "\n\n".join(f"{title}\n\n{table}" for title, table in tables.all_of(found).items())
    (out / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(f"\n{text}\n\nThe figures and these tables are in {out}.")


def seed(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"{text!r} is not from 1 to 2^31 - 1; tuning uses 0")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("run", help="run what the results lack, and then draw").add_argument
    add("size", choices=SIZES)
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--seeds", nargs="+", type=seed, help="of the timed training runs")
    add("--results", type=Path, help="default: build/results/SIZE")
    add("--data", type=Path, default=ROOT / "data", help="torchvision's folder")
    add("--links", choices=KINDS, help="default: cluster for paper, shaped for small, else local")
    add("--mpirun", default="mpirun -n {} --map-by node --bind-to none", help="for a cluster")
    add("--bridge", type=Path, default=ROOT / "build/release/benchmarks/libatomo_paper_bridge.so")
    add("--as-rank", nargs=3, help=argparse.SUPPRESS)
    add = commands.add_parser("draw", help="make every figure and table again").add_argument
    add("results", type=Path)
    add("--out", type=Path, help="default: the results' folder")
    options = parser.parse_args()
    if options.command == "run":
        if "{}" not in options.mpirun:
            parser.error(f"--mpirun {options.mpirun!r} needs a {{}} for the number of ranks")
        options.results = options.results or ROOT / "build/results" / options.size
        options.seeds = [*dict.fromkeys(options.seeds or SIZES[options.size].seeds)]
    return options


def main() -> None:
    options = parse()
    if getattr(options, "as_rank", None):
        from paper import rank

        return rank.main(options)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the links are taken down.
    try:
        if options.command == "run":
            run(options)
        draw(options.results, getattr(options, "out", None) or options.results)
    except ValueError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from what was saved.")


if __name__ == "__main__":
    main()
