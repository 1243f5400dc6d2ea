"""Quality against bytes: four workers train each task with each method, from several seeds.

Every method gets dense training's own hyperparameters. Results are kept in a file as they come, so
a run that was stopped goes on where it was.
"""

import argparse
import json
import os
import statistics
import tempfile
from pathlib import Path
from typing import TypedDict

import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as power_sgd
from torch.multiprocessing.spawn import spawn
from torch.nn.parallel import DistributedDataParallel

import atomo
from atomo._dist.groups import new_threads_do_not_preempt
from report import print_machine, print_table
from tasks import TASKS, Task

WORKERS = 4
POWER_SGD = "PowerSGD hook, rank 4"
METHODS = [
    "dense",
    "qsgd:bits=4",
    "hadamard:bits=2",
    "tight",
    "tight:feedback=off",
    "lowrank:rank=4",
    POWER_SGD,
]


class Run(TypedDict):
    task: str
    method: str
    seed: int
    score: float
    ratio: float


def train(task: Task, method: str, seed: int) -> tuple[float, float]:
    """The score, and the compression ratio."""
    torch.manual_seed(seed)
    # One bucket, since with more PowerSGD's hook hangs on Gloo.
    model = DistributedDataParallel(task.model(), bucket_cap_mb=100, forward_sync_buffers=False)
    if method == POWER_SGD:
        peer = power_sgd.PowerSGDState(None, 4, start_powerSGD_iter=2, random_seed=seed)
        model.register_comm_hook(peer, power_sgd.powerSGD_hook)
    else:
        state = atomo.register(model, method, seed)
    optimizer = task.optimizer(model)
    schedule = task.schedule(optimizer)
    for batch in task.batches(WORKERS, seed)[:, dist.get_rank()]:
        optimizer.zero_grad()
        task.loss(model, batch).backward()
        optimizer.step()
        schedule.step()

    weights = torch.cat([parameter.detach().flatten() for parameter in model.parameters()])
    first = weights.clone()
    dist.broadcast(first, 0)
    if not weights.equal(first):
        raise RuntimeError(f"{method}: the workers' models differ, or are not finite")
    score = task.score(model.module) if dist.get_rank() == 0 else 0.0
    if method == POWER_SGD:
        return score, peer.compression_stats()[0]
    stats = state.stats()
    return score, stats["dense_bytes"] / stats["payload_bytes"]


def work(rank: int, store: str, wanted: list[tuple[str, str, int]], results: Path) -> None:
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    with new_threads_do_not_preempt():
        dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=WORKERS)
    tasks = {name: TASKS[name]() for name in {name for name, _, _ in wanted}}
    for done, (name, method, seed) in enumerate(wanted, 1):
        score, ratio = train(tasks[name], method, seed)
        if rank == 0:
            run = Run(task=name, method=method, seed=seed, score=score, ratio=ratio)
            with results.open("a") as file:
                print(json.dumps(run), file=file)
            print(f"{done}/{len(wanted)} {name}, {method}, seed {seed}: {score:.4f}", flush=True)
    dist.destroy_process_group()


def read(results: Path) -> list[Run]:
    return [*map(json.loads, results.read_text().splitlines())] if results.exists() else []


def summary(runs: list[Run], name: str, method: str) -> tuple[float, float, float, float]:
    """The ratio, the mean score, and its mean gap to dense over seeds, with the gap's error."""
    own, dense = (
        {run["seed"]: run for run in runs if (run["task"], run["method"]) == (name, which)}
        for which in (method, "dense")
    )
    gaps = [TASKS[name].gap(own[seed]["score"], dense[seed]["score"]) for seed in own]
    error = statistics.stdev(gaps) / len(gaps) ** 0.5 if len(gaps) > 1 else float("nan")
    ratio = statistics.mean(run["ratio"] for run in own.values())
    return (
        ratio,
        statistics.mean(run["score"] for run in own.values()),
        statistics.mean(gaps),
        error,
    )


def report(runs: list[Run], names: list[str], methods: list[str], picture: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4 * len(names) + 2, 3.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        task = TASKS[name]
        rows = []
        for method in methods:
            ratio, score, gap, error = summary(runs, name, method)
            rows.append([method, f"{ratio:.1f}", f"{score:#.4g}", f"{gap:+.2f} ± {error:.2f}"])
            axes.errorbar(ratio, gap, error, fmt="s" if method == POWER_SGD else "o", label=method)
        print_table([task.title, "Ratio", task.measure, task.gap_measure], rows)
        axes.axhline(0, color="grey", linewidth=1)
        axes.set(
            title=task.title, xscale="log", xlabel="Times fewer bytes", ylabel=task.gap_measure
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[*TASKS])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--results", type=Path, default="build/quality.jsonl")
    parser.add_argument("--plot", type=Path, default="build/quality.png")
    options = parser.parse_args()
    print_machine()
    methods = [*dict.fromkeys(["dense", *options.methods])]
    wanted = [(t, m, seed) for t in options.tasks for m in methods for seed in options.seeds]
    done = {(run["task"], run["method"], run["seed"]) for run in read(options.results)}
    if missing := [run for run in wanted if run not in done]:
        options.results.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory() as folder:
            arguments = (f"{folder}/store", missing, options.results)
            spawn(work, arguments, WORKERS)
    runs = [run for run in read(options.results) if run["seed"] in options.seeds]
    report(runs, options.tasks, methods, options.plot)


if __name__ == "__main__":
    main()
