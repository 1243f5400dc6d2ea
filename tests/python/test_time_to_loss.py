"""The time-to-loss benchmark's arithmetic, its results file, and a rank's training."""

import dataclasses
import json
import math
from pathlib import Path

import pytest

import tasks
from ranks import run_ranks
from time_to_loss import picture, rank, results
from time_to_loss.job import Job
from time_to_loss.results import FP16, PEERS, PLAIN, Point, Run, Settings

ROOT = Path(__file__).parents[2]
SETTINGS = Settings("1gbit", [1, 1], target=3.9, most_steps=40, steps_a_score=2)


def run_of(contender, seconds, losses):
    curve = [Point(4 * index, seconds * index, loss) for index, loss in enumerate(losses)]
    return Run(SETTINGS, contender, 0, "a machine", 2_000_000, curve)


def test_a_run_arrives_where_its_line_first_meets_the_target():
    assert run_of(PLAIN, 10, [5, 4, 3.6, 4, 3]).arrival() == pytest.approx((5, 12.5, 3.9))
    assert run_of(PLAIN, 10, [5, 4, 3.91]).arrival().seconds == math.inf


def test_the_table_has_medians_and_counts_a_run_that_never_arrived():
    runs = [run_of(PLAIN, seconds, [5, 3.9]) for seconds in (90, 100, 500)]
    runs += [run_of("tight", 20, [5, 3.9]), run_of("tight", 25, [5, 3.9]), run_of("tight", 1, [5])]
    assert results.rows([*runs, run_of(FP16, 1, [5, 4])]) == [
        [PLAIN, "100", "90 to 500", "1.0", "4.0", "2", "3"],
        ["`tight`", "25", "20 to not reached", "4.0", "4.0", "2", "3"],
        [FP16, "Not reached", "Not reached to not reached", "", "Not reached", "2", "1"],
    ]


def test_results_are_read_back_and_drawn_and_another_version_is_refused(tmp_path):
    file, run = tmp_path / "new" / "runs.jsonl", run_of("tight", 10, [5, 3])
    results.append(file, run)
    assert results.read(file) == [run]
    picture.draw([run], tmp_path / "runs.png")
    assert (tmp_path / "runs.png").read_bytes().startswith(b"\x89PNG")
    file.write_text(json.dumps({"version": 7}))
    with pytest.raises(ValueError, match="has version 7; 1 is valid"):
        results.read(file)


def test_the_manual_has_the_stored_results():
    runs = results.read(ROOT / "benchmarks/results/time-to-loss.jsonl")
    page = (ROOT / "docs/internals/benchmarks.md").read_text()
    readme = (ROOT / "README.md").read_text().replace("**", "")
    assert set(PEERS) < {run.contender for run in runs}
    for name, seconds, spread, speed, steps, megabytes, seeds in results.rows(runs):
        assert seeds == "3"
        assert f"| {name} | {seconds} | {spread} | {speed} | {steps} | {megabytes} |" in page
        assert f"{name} | {seconds} | {speed} | {megabytes} |" in readme


class Tiny(tasks.Transformer):
    global_batch_size = 8

    def model(self):
        return tasks.Gpt(self.vocabulary, self.context, width=32, depth=1, heads=2)


def train_each():
    received = iter(range(0, 10**9, 10**7))
    rank.received_bytes = lambda: next(received)

    def train(contender, **changes):
        task = Tiny(tasks.language_reference()[:20_000])
        settings = dataclasses.replace(SETTINGS, **changes)
        return rank.train(Job(task, settings, contender, 0, Path()))

    with pytest.raises(ValueError, match="target 9 must be below"):
        train(PLAIN, target=9)
    # This process is not under `atomo run`, so nothing is compressed.
    with pytest.raises(RuntimeError, match=r"tight moved \d+ bytes for a gradient of"):
        train("tight", most_steps=2)
    return {name: train(name).curve for name in PEERS}


def test_each_peer_trains_until_the_target():
    curves = run_ranks(2, train_each)[0]
    for curve in curves.values():
        assert curve[-1].loss <= SETTINGS.target < curve[-2].loss
    assert len({curve[0].loss for curve in curves.values()}) == 1
    assert len({curves[name][1].loss for name in PEERS if name != FP16}) == 3
