"""Quality against bytes on the wire: each task, method and number of hosts, from several seeds.

Every method gets dense training's own hyperparameters, and the global batch is the same on any
number of hosts. Results are kept in a file as they come, so a run that was stopped goes on where it
was.
"""

import argparse
import itertools
import multiprocessing
import time
from pathlib import Path

import torch

import atomo
import quality_power_sgd as power_sgd
import quality_training
from quality_report import Report
from quality_results import DENSE, VERSION_1_FIELDS, Key, Runs, baseline, read, read_version_1
from quality_tasks import TASKS
from report import print_machine, print_table
from tasks import Task

METHODS = [DENSE, "qsgd:bits=4", "hadamard:bits=2", "tight", "lowrank:rank=4", power_sgd.NAME]
HOSTS = [2, 4, 8]
SEEDS = [1, 2, 3]


def missing(runs: Runs, options: argparse.Namespace) -> list[Key]:
    """The runs still to do, seed by seed, with each baseline before the runs that need it."""
    counts = sorted(options.hosts)
    keys = []
    for seed, name, method, hosts in itertools.product(
        options.seeds, options.tasks, [DENSE, *options.methods], counts
    ):
        key = Key(name, method, hosts, seed)
        if method == DENSE:
            needed = hosts == counts[0] or TASKS[name].depends_on_workers
            if needed and baseline(runs, key) is None:
                keys.append(key)
        elif key not in runs:
            keys.append(key)
    return [*dict.fromkeys(keys)]


def measure(keys: list[Key], results: Path) -> None:
    tasks: dict[str, Task] = {}
    for done, key in enumerate(keys, 1):
        if key.task not in tasks:
            tasks[key.task] = TASKS[key.task]()
        start = time.perf_counter()
        quality_training.run(tasks[key.task], key, results)
        run = read(results)[key]
        print(
            f"{done}/{len(keys)} {key.task}, {key.method}, {key.hosts} hosts, seed {key.seed}: "
            f"{run.score:.4f} at {run.wire_ratio:.1f}×, in {time.perf_counter() - start:.0f} s",
            flush=True,
        )


def selected(runs: Runs, options: argparse.Namespace) -> list[Key]:
    """The runs to report, by method and then by task. An option that is None selects all."""
    tasks = options.tasks or [*TASKS]
    methods = [DENSE, *(options.methods or [*METHODS, *(key.method for key in runs)])]
    keys = [
        key
        for key in runs
        if key.task in tasks
        and key.method in methods
        and (options.hosts is None or key.hosts in options.hosts)
        and (options.seeds is None or key.seed in options.seeds)
    ]
    return sorted(keys, key=lambda key: (methods.index(key.method), tasks.index(key.task)))


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="default: all")
    parser.add_argument("--methods", nargs="+", help=f"default: {' '.join(METHODS)}")
    parser.add_argument(
        "--hosts", nargs="+", type=int, help=f"numbers of workers, each a host; default: {HOSTS}"
    )
    parser.add_argument("--seeds", nargs="+", type=int, help=f"default: {SEEDS}")
    parser.add_argument("--results", type=Path, default="build/quality.jsonl")
    parser.add_argument("--plot", type=Path, default="build/quality.png")
    parser.add_argument(
        "--report-only",
        action="store_true",
        help="train nothing, and report all runs in the file, or those that the options select",
    )
    options = parser.parse_args(arguments)
    if options.report_only:
        return options

    options.tasks, options.methods = options.tasks or [*TASKS], options.methods or METHODS
    options.hosts, options.seeds = options.hosts or HOSTS, options.seeds or SEEDS
    for name, hosts in itertools.product(options.tasks, options.hosts):
        size = TASKS[name].global_batch_size
        if hosts < 2 or size % hosts:
            parser.error(f"--hosts must be 2 or more and divide {name}'s batch of {size}: {hosts}")
    if "muon" in options.tasks and not hasattr(torch.optim, "Muon"):
        parser.error(f"torch {torch.__version__} has no Muon: upgrade it, or name other --tasks")
    for method in options.methods:
        if not power_sgd.is_named(method):
            try:
                atomo.HookState(method)
            except ValueError as error:
                parser.error(str(error))
    return options


def show(options: argparse.Namespace) -> None:
    if earlier := read_version_1(options.results):
        print("\nRuns of Atomo 0.1.0, on four workers. Their ratio is that of one payload.")
        print_table(VERSION_1_FIELDS, earlier)
    runs = read(options.results)
    if shown := selected(runs, options):
        report = Report(runs, shown)
        report.print_tables()
        report.plot(options.plot)
    elif not earlier:
        raise SystemExit(f"{options.results} has no runs to report.")


def main() -> None:
    options = parse()
    if not options.report_only:
        print_machine()
        torch.set_num_threads(1)
        # Workers are forked from a server that has done the slow imports.
        slow = ["torch", "torch._dynamo", "atomo"]
        if "fine-tune" in options.tasks:
            slow.append("transformers.models.gpt2.modeling_gpt2")
        multiprocessing.set_forkserver_preload(slow)
        measure(missing(read(options.results), options), options.results)
    show(options)


if __name__ == "__main__":
    main()
