"""Launches each run that the results lack, and prints and draws them all."""

import argparse
import os
import tempfile
from pathlib import Path

import torch

import atomo
import hosts
import launcher
import time_to_loss
from report import print_machine, print_table
from time_to_loss import picture, results
from time_to_loss.job import Job, ShortFineTune


def launch(job: Job) -> None:
    with tempfile.NamedTemporaryFile() as file:
        torch.save(job, file.name)
        arguments = ["-m", "time_to_loss.rank", file.name]
        if job.contender not in results.PEERS:
            own = ["-m", "atomo", "run", "--method", job.contender, "--seed", str(job.seed)]
            arguments = own + arguments
        launcher.launch(job.settings.rate, job.settings.hosts, arguments=arguments)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=time_to_loss.__doc__)
    add = parser.add_argument
    add("--rate", default="200mbit")
    add("--hosts", type=hosts.layout_of, default=[2, 2], help="the ranks of each, such as 2+2")
    add("--methods", nargs="*", default=["qsgd:bits=4", "hadamard:bits=2", "tight"])
    add("--peers", nargs="*", default=results.PEERS, choices=results.PEERS)
    add("--seeds", nargs="+", type=int, default=[0, 1, 2])
    add("--target", type=float, default=3.9, help="the held-out loss to reach")
    add("--most-steps", type=int, default=60, help="after which a run gives up")
    add("--steps-a-score", type=int, default=4)
    add("--results", type=Path, default=Path("build/results/time-to-loss.jsonl"))
    add("--picture", type=Path, default=Path("build/results/time-to-loss.png"))
    options = parser.parse_args()
    if min(options.most_steps, options.steps_a_score) < 1:
        parser.error("--most-steps and --steps-a-score must be at least 1")
    if sum(options.hosts) > ShortFineTune.scored_windows:
        parser.error(f"--hosts may have up to {ShortFineTune.scored_windows} ranks in all")
    try:
        for method in options.methods:
            atomo.Codec(method)
    except ValueError as error:
        parser.error(str(error))
    return options


def main() -> None:
    options = parse()
    settings = results.Settings(
        options.rate, options.hosts, options.target, options.most_steps, options.steps_a_score
    )

    def runs() -> list[results.Run]:
        return [run for run in results.read(options.results) if run.settings == settings]

    # The contenders take turns, so that a drift in the machine's speed reaches them all.
    wanted = [(name, seed) for seed in options.seeds for name in options.peers + options.methods]
    held = {(run.contender, run.seed) for run in runs()}
    if missing := [pair for pair in wanted if pair not in held]:
        print_machine()
        # The ranks' hosts reach only each other, so the download comes first.
        task = ShortFineTune()
        task.model()
        task.global_batch_size = sum(settings.hosts)  # Each rank has one row of text a step.
        os.environ["HF_HUB_OFFLINE"] = "1"
        # Page faults on each step's new gradients would slow every contender.
        os.environ["THP_MEM_ALLOC_ENABLE"] = "1"
        for contender, seed in missing:
            print(f"\n{contender}, seed {seed}", flush=True)
            launch(Job(task, settings, contender, seed, options.results))
    if runs():
        print(f"\nTo a held-out loss of {settings.target}:")
        print_table(results.HEADER, results.rows(runs()))
        picture.draw(runs(), options.picture)


if __name__ == "__main__":
    main()
