"""`atomo run` and `atomo link` under the launchers other than torchrun."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from commands import Command, free_port
from links import local_mpirun

UNEDITED = Path(__file__).with_name("unedited.py")
ATOMO = [sys.executable, "-m", "atomo"]
# With --cpu it would start one process. This flag makes it start several, GPUs or not.
ACCELERATE = [sys.executable, "-m", "accelerate.commands.launch", "--multi_gpu"]
ACCELERATE += ["--num_processes", "2", "--num_machines", "1"]

# A script that is written for mpirun or srun takes its rank from that launcher's variables.
SCRIPT = f"""
import os, sys
import torch.distributed as dist
sys.path.insert(0, {str(UNEDITED.parent)!r})
import unedited
rank, size = (int(os.environ[name]) for name in sys.argv[1:3])
os.environ["LOCAL_RANK"] = str(rank)
dist.init_process_group("gloo", f"file://{{sys.argv[-1]}}/store", rank=rank, world_size=size)
unedited.ddp()
dist.barrier()
dist.destroy_process_group()
"""
VARIABLES = {"GLOO_SOCKET_IFNAME": "lo", "ATOMO_HOSTS": "left,right", "OMP_NUM_THREADS": "1"}

needs_mpirun = pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")


def launch(*command, folder):
    environment = {**os.environ, **VARIABLES, "TMPDIR": str(folder), "HF_HOME": str(folder)}
    result = subprocess.run(
        [*map(str, command)], env=environment, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    return result


def accelerate(*arguments, folder):
    port = ["--main_process_port", free_port()]
    return launch(*ACCELERATE, *port, "-m", "atomo", *arguments, folder=folder)


def as_under_srun(*arguments, folder):
    """Slurm does not run here. These are the variables that its srun gives two tasks on a node."""
    step = {"SLURM_JOB_ID": 7, "SLURM_STEP_ID": 0, "SLURM_STEP_NUM_NODES": 1, "TMPDIR": folder}
    step |= {"SLURM_NTASKS": 2, "SLURM_STEP_NUM_TASKS": 2, **VARIABLES}
    tasks = [Command(arguments, {"SLURM_PROCID": n, "SLURM_LOCALID": n, **step}) for n in range(2)]
    results = [task.result() for task in tasks]
    assert [result.status for result in results] == [0, 0], results
    return results


@pytest.fixture
def script(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    return tmp_path / "train.py"


def assert_compressed(folder, log, script="ddp"):
    for rank in range(2):
        seen = json.loads((folder / f"{script}.{rank}").read_text())
        assert seen["of_dense"] == pytest.approx(1 / 7.3, rel=0.1)
    assert log.count("Atomo compresses") == 1
    assert "compressed nothing" not in log


@pytest.mark.soak
def test_run_under_accelerate(tmp_path):
    result = accelerate("run", "--method", "qsgd", UNEDITED, "ddp", tmp_path, folder=tmp_path)
    assert_compressed(tmp_path, result.stderr)


@needs_mpirun
def test_run_under_mpirun(tmp_path, script):
    arguments = [script, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", tmp_path]
    result = launch(*local_mpirun(2), *ATOMO, "run", *arguments, folder=tmp_path)
    assert_compressed(tmp_path, result.stderr)


@pytest.mark.soak
def test_run_with_sruns_variables(tmp_path, script):
    first, second = as_under_srun(
        "run", script, "SLURM_PROCID", "SLURM_NTASKS", tmp_path, folder=tmp_path
    )
    assert_compressed(tmp_path, first.err)
    assert "Atomo" not in second.err


def test_link_with_sruns_variables_needs_no_master_on_one_node(tmp_path):
    first, _ = as_under_srun("link", "--seconds", "0.001", folder=tmp_path)
    assert "2 ranks on 2 hosts" in first.out
    assert not [*(tmp_path / f"atomo-{os.getuid()}").iterdir()]


@pytest.mark.soak
@needs_mpirun
def test_the_trainer_finds_its_ranks_under_mpirun(tmp_path):
    master = ["-x", "MASTER_ADDR=127.0.0.1", "-x", f"MASTER_PORT={free_port()}"]
    arguments = ["run", UNEDITED, "trainer", tmp_path]
    result = launch(*local_mpirun(2), *master, *ATOMO, *arguments, folder=tmp_path)
    assert_compressed(tmp_path, result.stderr, "trainer")


@pytest.mark.soak
@needs_mpirun
def test_link_under_mpirun(tmp_path):
    result = launch(*local_mpirun(2), *ATOMO, "link", "--seconds", "0.001", folder=tmp_path)
    assert result.stdout.count("2 ranks on 2 hosts") == 1


@pytest.mark.soak
def test_link_under_accelerate(tmp_path):
    result = accelerate("link", "--seconds", "0.001", folder=tmp_path)
    assert result.stdout.count("2 ranks on 2 hosts") == 1
