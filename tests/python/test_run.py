"""`atomo run` compresses scripts that know nothing of it, and otherwise stays out of their way."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from atomo.__main__ import main
from atomo._compat.features import FULLY_SHARD, REPLICATE

SCRIPT = Path(__file__).with_name("unedited.py")
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node", "2"]
RUN = ["-m", "atomo", "run"]
LOOPS = ["ddp", "compiled", "flat_fsdp", *([] if REPLICATE.missing() else ["replicated"])]
SHARDED = [] if FULLY_SHARD.missing() else ["fully_shard"]
COMPRESSED = [*LOOPS, "rescaled", "in_evaluation_mode", "uneven", "trainer"]


def python(*arguments, folder, **variables):
    own = {"CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": "lo", "TMPDIR": str(folder)}
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **own, "ATOMO_HOSTS": "left,right", **variables},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=300,
    )


def seen(folder, script, rank=0):
    return json.loads((folder / f"{script}.{rank}").read_text())


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    scripts = [*SHARDED, "own_hook", "own_backend", "late_hook", "two_heads", *COMPRESSED]
    result = python(*TORCHRUN, *RUN, "--method", "tight", SCRIPT, *scripts, folder, folder=folder)
    assert result.returncode == 0, result.stderr
    return folder, result.stderr


@pytest.mark.parametrize("script", COMPRESSED)
def test_few_bytes_reach_the_sockets(job, script):
    assert 1 / 40 < seen(job[0], script)["of_dense"] < 1 / 20


@pytest.mark.parametrize("script", SHARDED)
def test_a_sharded_models_weights_travel_exact_and_its_gradients_do_not(job, script):
    assert 1 / 2 + 1 / 80 < seen(job[0], script)["of_dense"] < 1 / 2 + 1 / 20
    assert seen(job[0], "freed")


@pytest.mark.parametrize("script", ["compiled", "in_evaluation_mode"])
def test_compression_starts_with_the_first_step(job, script):
    assert seen(job[0], script)["losses"] == seen(job[0], "ddp")["losses"]
    assert seen(job[0], script)["losses"][1] != seen(job[0], "own_hook")["losses"][1]


@pytest.mark.parametrize("script", LOOPS + SHARDED)
def test_the_model_learns_as_it_does_under_another_hook(job, script):
    for rank in range(2):
        expected = seen(job[0], "own_hook", rank)["losses"]
        assert expected[-1] < expected[0] / 2
        assert seen(job[0], script, rank)["losses"] == pytest.approx(expected, rel=0.25)


def test_ranks_whose_losses_take_different_outputs_register_together(job):
    assert 2 / 40 < seen(job[0], "two_heads")["of_dense"] < 2 / 20


def test_a_model_with_its_own_hook_is_left_alone(job):
    assert seen(job[0], "own_hook")["of_dense"] == pytest.approx(1 / 2, rel=0.1)
    assert job[1].count("Atomo leaves Net as it is: the model already has a communication") == 1
    assert "add it before that step" in seen(job[0], "late_hook")


def test_a_script_with_atomos_backend_keeps_its_method(job):
    assert seen(job[0], "own_backend")["of_dense"] == pytest.approx(1 / 7.5, rel=0.1)
    assert job[1].count('Atomo leaves Net as it is: its process group has the "atomo"') == 1


def test_one_rank_speaks_at_the_start_and_the_end_of_each_model(job):
    models = len(COMPRESSED + SHARDED) + 1
    start = r"Atomo compresses \w*Net by tight\S*, among 2 ranks on 2 hosts\..*residuals"
    assert len(re.findall(start, job[1])) == models
    savings = re.findall(
        r"Atomo exchanged \d+ steps? of \w*Net\. Between hosts: .*\((\S+)x\)", job[1]
    )
    assert len(savings) == models
    assert job[1].count("of the backend's sums. Between hosts") == 1
    assert all(20 < float(saving) < 40 for saving in savings)
    assert job[1].count("the weights that FSDP gathers") == len(SHARDED)  # NO_SHARD gathers none.
    assert "compressed nothing" not in job[1]


def test_the_trainer_logs_the_figures(job):
    *steps, summary = seen(job[0], "trainer")["history"]
    assert [row["step"] for row in steps] == [2, 4, 6]
    for row in steps:
        assert 20 < row["atomo/ring_bytes_per_step"] / row["atomo/host_bytes_per_step"] < 40
        assert row["atomo/wait_seconds_per_step"] > 0
    assert "atomo/ratio" not in summary


def test_a_rank_that_fails_in_mid_step_ends_the_job(tmp_path):
    result = python(*TORCHRUN, *RUN, SCRIPT, "failing", tmp_path, folder=tmp_path)
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr
    assert "Atomo exchanged" in result.stderr


def test_a_device_that_one_host_cannot_use_ends_the_job_and_is_named(tmp_path):
    result = python(*TORCHRUN, *RUN, SCRIPT, "one_unfit_device", tmp_path, folder=tmp_path)
    assert result.returncode != 0
    assert "ValueError: a tensor is on device meta" in result.stderr


def test_feedback_follows_the_scripts_loss_scale(job):
    assert seen(job[0], "rescaled")["losses"] == seen(job[0], "ddp")["losses"]


def test_the_ranks_that_a_script_starts_itself_take_part(tmp_path):
    options = ["--quiet", "--method", "dense", "--override", "*.weight=qsgd:bits=4"]
    result = python(*RUN, *options, SCRIPT, "lightning", tmp_path, folder=tmp_path)
    assert result.returncode == 0, result.stderr
    for rank in range(2):
        assert seen(tmp_path, "lightning", rank)["of_dense"] == pytest.approx(1 / 7.3, rel=0.1)
    assert "Atomo" not in result.stderr
    with (tmp_path / "logs/only/metrics.csv").open() as file:
        rows = [*csv.DictReader(file)]
    assert [row["step"] for row in rows] == ["1", "3", "5"]
    assert all(float(row["atomo/ratio"]) == pytest.approx(7.3, rel=0.1) for row in rows)


@pytest.mark.parametrize("target", [["plain.py"], ["-m", "plain"]])
def test_a_script_sees_what_it_would_under_python(tmp_path, target):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text("print('customised')")
    (tmp_path / "plain.py").write_text(
        "import sys\n"
        "print(__name__, sys.argv, sys.path, sys.flags.optimize, 'torch' in sys.modules)\n"
        "sys.exit(7)"
    )
    arguments = [*target, "--method", "own", "--m", "-m", "--", "--help"]
    path = os.pathsep.join([str(tmp_path / "site"), *sys.path])
    plain = python("-O", *arguments, folder=tmp_path, PYTHONPATH=path)
    under_atomo = python("-O", *RUN, *arguments, folder=tmp_path, PYTHONPATH=path)
    assert under_atomo.returncode == plain.returncode == 7
    assert under_atomo.stdout == "customised\n" + plain.stdout  # The command ran it once itself.
    assert "compressed nothing" in under_atomo.stderr
    assert not [*tmp_path.glob("atomo-run-*")]


def test_a_python_that_ignores_its_environment_is_refused(monkeypatch, capsys):
    monkeypatch.setattr(sys, "flags", SimpleNamespace(ignore_environment=1))
    assert main(["run", "train.py"]) == 2
    assert "without -E" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([], "name a script"),
        (["--method", "qsdg", "train.py"], "qsdg"),
        (["--override", "*=tihgt", "train.py"], "tihgt"),
        (["--seed", "-1", "train.py"], "-1"),
    ],
)
def test_bad_options_stop_it_before_the_script(capsys, arguments, named):
    assert main(["run", *arguments]) == 2
    assert named in capsys.readouterr().err
