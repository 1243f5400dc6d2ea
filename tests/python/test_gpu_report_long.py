"""The GPU report's long part stops and goes on, and its simulated workers are the paper's."""

import json
import time

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from gpu_report import build, journal, long, machine, runner
from gpu_report.runner import Part, PartRun
from gpu_report.workers import long_images
from paper.data import Data
from ranks import run_ranks

CARD = machine.Machine("NVIDIA H100", 1, ["90"], "580", "Xeon", 16, "3.12", "2.11", "2", "13", None)
SIZE = long_images.Size(workers=4, steps_a_turn=2, most_turns=3, target=2)


class Workers:
    """Stands in for the processes. The time runs out in the run after the first `runs`."""

    def __init__(self, monkeypatch, result):
        self.started, self.runs, self._result, self._late = [], 10_000, result, 0
        clock = time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: clock() + self._late)
        monkeypatch.setattr(build, "require_package", lambda: None)
        monkeypatch.setattr(PartRun, "execute_ranks", lambda *call: self._execute(*call))

    def _execute(self, run, ranks, command):
        settings = json.loads(command.arguments[-1])
        if len(self.started) == self.runs:
            self._late += 1000
        elif (row := self._result(ranks, **settings)) is not None:
            self.started.append((ranks, *settings.values()))
            run.add_row(row)
            return True
        run.add_problem("it ended early")
        return False


def report(train, folder):
    part = Part("long", lambda run: train(run, folder), 60)
    results = runner.run_parts([part], CARD, folder, started=time.monotonic(), seconds=100)
    return results["parts"]["long"]


def text_result(hosts, method, seed):
    return {"loss": 2 if method == "dense" else 2 + 0.02 * seed, "ratio": 30}


def test_a_stopped_part_goes_on_and_repeats_nothing(monkeypatch, tmp_path):
    workers = Workers(monkeypatch, text_result)
    workers.runs = 9
    first = report(long.train_transformer, tmp_path)
    assert first["status"] == "passed"
    assert [row["seeds"] for row in first["rows"]] == ["2 of 3", *5 * ["1 of 3"]]

    workers.runs = 10_000
    rows = report(long.train_transformer, tmp_path)["rows"]
    assert len(workers.started) == len(set(workers.started)) == 3 * (1 + len(long.TEXT_RUNS))
    for row in rows:
        assert (row["gap"], row["error"]) == pytest.approx((2, 3**-0.5))


def test_a_failed_run_fails_the_part_and_stops_no_other(monkeypatch, tmp_path):
    Workers(monkeypatch, lambda hosts, **run: None if hosts == 4 else text_result(hosts, **run))
    part = report(long.train_transformer, tmp_path)
    assert part["problems"][0] == '{"method": "tight", "seed": 1}: it ended early'
    assert [row["seeds"] for row in part["rows"]] == ["3 of 3", "0 of 3", *4 * ["3 of 3"]]


def test_networks_train_at_their_best_step_size_and_a_miss_counts_as_longest(monkeypatch, tmp_path):
    def result(_, network, method, exponent, seed):
        reached = seed > 1 and method != "terngrad"
        loss = None if exponent > -3 else abs(exponent + 5)
        return {"loss": loss, "reached": reached, "steps": seed, "megabytes": 1, "ratio": 1}

    Workers(monkeypatch, result)
    rows = report(long.train_networks, tmp_path)["rows"]
    assert {row["step_size"] for row in rows} == {"2^-5"}
    assert [row["steps"] for row in rows] == 2 * [3, 3, 3, None, 3]


def test_a_journal_of_another_format_is_refused_and_kept(tmp_path):
    (tmp_path / journal.NAME).write_text('{"format": 2}\n')
    (problem,) = report(long.train_transformer, tmp_path)["problems"]
    assert problem.endswith("has format 2; format 1 is valid.")
    assert (tmp_path / journal.NAME).read_text() == '{"format": 2}\n'


def data_and_model():
    torch.manual_seed(0)
    split = torch.randint(256, (256, 1, 32, 32), dtype=torch.uint8), torch.randint(10, (256,))
    return Data(split, split), nn.Sequential(nn.Flatten(), nn.Linear(1024, 10))


def simulated(method, checkpoint, interrupted=False):
    def interrupt(module, *_):
        if checkpoint.exists():
            raise InterruptedError

    data, model = data_and_model()
    if interrupted:
        model.register_forward_hook(interrupt)
    row = long_images.Run(SIZE, data, model, method, -8, seed=1).finish(checkpoint)
    return row, model[1].weight.detach()


def resumed_coded_and_dense(checkpoint):
    with pytest.raises(InterruptedError):
        simulated("qsgd:bits=4", checkpoint, interrupted=True)
    methods = ["qsgd:bits=4", "qsgd:bits=4", "dense"]
    return [simulated(method, checkpoint) for method in methods]


def test_simulated_workers_average_their_own_codings_and_resume_to_the_same_bits(tmp_path):
    ((resumed, coded, dense),) = run_ranks(1, resumed_coded_and_dense, tmp_path / "run.pt")
    assert resumed[0] == coded[0]
    assert resumed[1].equal(coded[1])
    assert (dense[0]["ratio"], coded[0]["ratio"]) == pytest.approx((1, 7.4), rel=0.03)

    data, model = data_and_model()
    first = model[1].weight.detach().clone()
    optimizer = torch.optim.SGD(model.parameters(), 2**-8)
    for step in range(6):
        images, labels = data.training_batch(1, step, 128)
        optimizer.zero_grad()
        cross_entropy(model(images), labels).backward()
        optimizer.step()
    torch.testing.assert_close(dense[1], model[1].weight.detach())
    # The workers' gradients are unrelated, so their mean keeps one coding's relative variance.
    variance = (coded[1] - dense[1]).square().sum() / (dense[1] - first).square().sum()
    assert 0.005 < variance < 0.04
