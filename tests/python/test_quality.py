"""The quality benchmark counts bytes on the wire, and compares each run with the right baseline."""

import json

import pytest
import torch

import quality
import quality_power_sgd as power_sgd
import quality_training
import ranks  # noqa: F401 (It has the fork server do the slow imports.)
from quality_results import Key, Run, append, read
from quality_tasks import MuonTransformer, WordTransformer
from tasks import language_reference


class Narrow(WordTransformer):
    steps, global_batch_size, context, vocabulary, width = 3, 4, 8, 256, 128

    def __init__(self):
        super().__init__(language_reference()[:10_000])


class NarrowMuon(Narrow, MuonTransformer):
    width = 32


def trained(task, method, hosts, folder):
    key = Key("transformer", method, hosts, seed=1)
    quality_training.run(task, key, folder / "runs.jsonl")
    return read(folder / "runs.jsonl")[key]


@pytest.mark.parametrize("kind", [Narrow, NarrowMuon])
def test_dense_workers_train_as_one_process_does_and_send_a_ring(kind, tmp_path):
    if kind is NarrowMuon and not hasattr(torch.optim, "Muon"):
        pytest.skip("this torch has no Muon")
    task = kind()
    torch.manual_seed(1)
    model = task.model()
    optimizers = task.optimizers(model)
    schedules = [task.schedule(optimizer) for optimizer in optimizers]
    for batch in task.global_batches(1, seed=1)[:, 0]:
        model.zero_grad()
        task.loss(model, batch).backward()
        for stepped in (*optimizers, *schedules):
            stepped.step()

    run = trained(task, "dense", 4 if kind is Narrow else 2, tmp_path)
    assert run.score == pytest.approx(task.score(model), rel=1e-4)
    assert run.wire_ratio == pytest.approx(1, rel=0.03)


def test_gathered_payloads_save_half_as_much_on_four_hosts_as_on_two(tmp_path):
    method = "qsgd:bits=4,exchange=allgather"
    two, four = (trained(Narrow(), method, hosts, tmp_path).wire_ratio for hosts in (2, 4))
    assert 6.5 < two < 8
    # The vectors travel exact, and cost what they would in a ring.
    assert four == pytest.approx(two / 2, rel=0.05)


def test_power_sgd_gets_the_largest_rank_within_a_thirtieth(tmp_path):
    shapes = [parameter.shape for parameter in Narrow().model().parameters()]
    dense = sum(shape.numel() for shape in shapes)

    def ratio(rank):
        return dense / sum(rank * sum(shape) if len(shape) == 2 else shape[0] for shape in shapes)

    run = trained(Narrow(), power_sgd.NAME, 2, tmp_path)
    assert run.wire_ratio == pytest.approx(ratio(run.power_sgd_rank))
    assert run.wire_ratio >= 30 > ratio(run.power_sgd_rank + 1)


def test_dense_runs_once_a_seed_unless_the_model_has_batch_norm():
    keys = quality.missing({}, quality.parse(["--tasks", "cnn", "lstm", "--seeds", "1", "2"]))
    assert [key.seed for key in keys] == sorted(key.seed for key in keys)
    dense = [(key.task, key.hosts) for key in keys if key.method == "dense"]
    assert dense == 2 * [("cnn", 2), ("cnn", 4), ("cnn", 8), ("lstm", 2)]


def test_the_report_shows_all_of_a_file_and_keeps_its_versions_apart(tmp_path, capsys):
    results = tmp_path / "runs.jsonl"
    old = {"task": "transformer", "method": "dense", "seed": 1, "score": 1.5, "ratio": 1.0}
    results.write_text(f"{json.dumps(old)}\n")
    assert read(results) == {}
    for seed, score in ((7, 2.02), (8, 2.06)):
        append(results, Key("transformer", "dense", 2, seed), Run(2.0, 1.0))
        append(results, Key("transformer", power_sgd.NAME, 16, seed), Run(score, 31.0, 9))
    options = ["--report-only", f"--results={results}", f"--plot={tmp_path / 'plot.png'}"]
    quality.show(quality.parse(options))
    printed = capsys.readouterr().out
    assert "| transformer | dense | 1 | 1.5 | 1.0 |" in " ".join(printed.split())
    row = printed.splitlines()[-1]
    cells = [cell.strip() for cell in row.split("|")[1:-1]]
    assert cells == ["PowerSGD, rank 9", "", "31.0×, +2.00 ± 1.00 (n=2)"]

    results.write_text(json.dumps(old | {"version": 3}))
    with pytest.raises(ValueError, match="has version 3; 1 and 2 are valid"):
        read(results)
