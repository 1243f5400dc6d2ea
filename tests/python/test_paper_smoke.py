"""The paper's runner at its smallest size, over real MPI, and over shaped links if it can."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from links import shaped_hosts
from paper.sizes import CONTENDERS, SPECTRAL, SPLIT_CONTENDERS


def can_shape_links():
    """Root in a container often cannot."""
    try:
        with shaped_hosts(3, "1gbit"):
            return True
    except (SystemExit, subprocess.CalledProcessError):
        return False


ROOT = Path(__file__).parents[2]
SHAPED = can_shape_links()
COMMAND = [sys.executable, ROOT / "benchmarks/reproduce.py", "run", "smoke"]
COMMAND += ["--links", "shaped" if SHAPED else "local"]

pytestmark = pytest.mark.skipif(
    not (ROOT / "build/release/benchmarks/libatomo_paper_bridge.so").exists(),
    reason="needs the release preset, built with MPI",
)


def run(folder, *options):
    done = subprocess.run(
        [*COMMAND, "--results", folder, *options], capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr
    return done.stdout


def runs_of(folder, pattern):
    (path,) = folder.glob(f"{pattern}.json")
    return json.loads(path.read_text())["runs"]


def trajectories(folder):
    """All that does not depend on the clock."""
    return {
        run["label"]: (run["ratio"], [(step, accuracy) for step, _, accuracy in run["curve"]])
        for run in runs_of(folder, "training-*")
    }


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smoke")
    run(folder)
    return folder


def test_every_experiment_runs_and_is_drawn(results):
    assert trajectories(results).keys() == {contender.label for contender in CONTENDERS}
    assert len(runs_of(results, "split")) == len(SPLIT_CONTENDERS)
    assert min(run["curve"][-1][2] for run in runs_of(results, "race-*")) > 40
    drawn = {path.stem for path in results.glob("*.png")}
    assert drawn == {"spectrum", "variance", "split", "accuracy", "race"}
    assert "| Spectral arrives before QSGD" in (results / "tables.md").read_text()


def test_the_server_trains_as_allgather_does(results):
    def losses(exchange):
        key = {"method": SPECTRAL[3].method, "exchange": exchange}.items()
        return [run["loss"] for run in runs_of(results, "tuning-*") if key <= run.items()]

    assert losses("server") == losses("allgather") != losses("scatter")


def test_a_stopped_run_goes_on_to_the_same_results(results, tmp_path):
    for path in results.glob("tuning-*.json"):
        shutil.copy(path, tmp_path)
    command = [*COMMAND, "--results", tmp_path, "--parts", "training"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, **pipes, start_new_session=True) as process:
        next(line for line in process.stdout if f"{SPECTRAL[3].label}:" in line)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
        assert "The same command goes on" in process.communicate(timeout=60)[0]
    if SHAPED:
        assert f"atomo-{process.pid}-" not in subprocess.getoutput("ip netns list")
    assert any((tmp_path / "checkpoints").glob("*.pt"))

    progress = run(tmp_path, "--parts", "training")
    assert f"step 6/12, {SPECTRAL[1].label}:" not in progress
    assert trajectories(tmp_path) == trajectories(results)
    assert not any((tmp_path / "checkpoints").glob("*.pt"))
