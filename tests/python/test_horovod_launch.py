"""Finding the other ranks under each launcher, and the examples as a user starts them."""

import contextlib
import io
import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import atomo.horovod as hvd
from atomo._dist.launch import read_launch
from commands import free_port
from ranks import run_ranks

EXAMPLES = Path(__file__).parents[2] / "examples"
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n", "2"]

needs_mpirun = pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
needs_data = pytest.mark.skipif(
    not Path("/usr/share/datasets/fashion-mnist").exists(),
    reason="dataset-fashion-mnist is not installed",
)


def torchrun(ranks):
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"]
    return [*command, "--master-addr=127.0.0.1", f"--master-port={free_port()}"]


def run_together(*commands, **variables):
    env = {**os.environ, **variables, "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    env["OMPI_MCA_oob_tcp_if_include"] = "lo"
    jobs = [subprocess.Popen(c, env=env, text=True, stdout=subprocess.PIPE) for c in commands]
    try:
        outputs = [job.communicate(timeout=180)[0] for job in jobs]
    finally:
        for job in jobs:
            job.send_signal(signal.SIGTERM)  # A launcher then ends its ranks.
            job.wait()
    assert [job.returncode for job in jobs] == [0] * len(jobs)
    return outputs


@needs_mpirun
@needs_data
def test_the_horovod_example_learns_the_same_under_mpirun_and_torchrun():
    script = [EXAMPLES / "horovod_fashion_mnist.py", "--epochs=1", "--steps=20", "--batch-size=32"]
    script += ["--compression=qsgd:bits=4", "--lr=0.01"]
    first, second = run_together([*MPIRUN, sys.executable, *script], [*torchrun(2), *script])
    assert first == second
    assert float(re.fullmatch(r"epoch 1 on 2 ranks: test accuracy (.*)%\n", first)[1]) > 40


def _serve_example(port):
    os.environ.update(RANK=str(dist.get_rank()), WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    dist.barrier()
    dist.destroy_process_group()
    sys.path.insert(0, str(EXAMPLES))
    sys.argv[1:] = ["--steps=40"]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        runpy.run_path(str(EXAMPLES / "parameter_server.py"), run_name="__main__")
    return output.getvalue()


@needs_data
def test_the_parameter_server_example_prints_its_split():
    output, _ = run_ranks(2, _serve_example, free_port())
    _, server, worker, accuracy = (line.split() for line in output.splitlines())
    assert all(float(time) > 0 for time in [*server[3:5], *worker[2:5]])
    assert 0 < float(server[-1]) < float(worker[-1]) / 4  # Gradients are coded, parameters dense.
    assert float(accuracy[-1].rstrip("%")) > 50


JOB = """
import pathlib, sys, time
import atomo.horovod as hvd
name, other = map(pathlib.Path, sys.argv[1:])
hvd.init()
name.touch()
while not other.exists():
    time.sleep(0.01)
seen = hvd.allgather_object((name.name, hvd.local_rank(), hvd.local_size()))
if hvd.rank() == 0:
    print(seen)
"""


@needs_mpirun
def test_two_mpirun_jobs_on_one_host_stay_apart(tmp_path):
    command, a, b = [*MPIRUN, sys.executable, "-c", JOB], tmp_path / "a", tmp_path / "b"
    outputs = run_together([*command, a, b], [*command, b, a], TMPDIR=str(tmp_path))
    assert not list((tmp_path / f"atomo-{os.getuid()}").iterdir())
    assert outputs == [f"{[(name, 0, 2), (name, 1, 2)]}\n" for name in "ab"]


def _init_from(variables, folder):
    rank = dist.get_rank()
    dist.barrier()
    dist.destroy_process_group()
    tempfile.tempdir = str(folder)
    os.environ.update({name: str(value).format(rank) for name, value in variables.items()})
    for _ in range(2):
        hvd.init()
        place = hvd.rank(), hvd.size(), hvd.local_rank(), hvd.local_size(), hvd.cross_rank()
        count = hvd.allreduce(torch.tensor(1), op=hvd.Sum).item()
        hvd.shutdown()
        assert not dist.is_initialized()
    return *place, count


HYDRA = {"PMI_RANK": "{}", "PMI_SIZE": 2, "MPI_LOCALRANKID": "{}", "MPI_LOCALNRANKS": 2}
HYDRA_PORT = {"PMI_ID": "{}", "MPI_LOCALRANKID": "{}", "MPI_LOCALNRANKS": 2}
SRUN = {"SLURM_PROCID": "{}", "SLURM_STEP_NUM_TASKS": 2, "SLURM_JOB_ID": 7, "SLURM_STEP_ID": 0}
SBATCH = {"SLURM_PROCID": 0, "SLURM_NTASKS": 2, "SLURM_JOB_ID": 7}
TWO_HOSTS = {
    "OMPI_COMM_WORLD_RANK": "{}",
    "OMPI_COMM_WORLD_SIZE": 2,
    "OMPI_COMM_WORLD_LOCAL_RANK": 0,
    "OMPI_COMM_WORLD_LOCAL_SIZE": 1,
}


@pytest.mark.parametrize(
    "variables", [HYDRA, {**HYDRA_PORT, "WORLD_SIZE": 2}, {**SRUN, "SLURM_STEP_NUM_NODES": 1}]
)
def test_mpich_and_slurm_variables_suffice_on_one_host(variables, tmp_path):
    assert run_ranks(2, _init_from, variables, tmp_path) == [(r, 2, r, 2, 0, 2) for r in range(2)]


@pytest.mark.parametrize("variables", [{}, SBATCH])
def test_a_plain_process_is_a_job_of_one(variables, tmp_path):
    assert run_ranks(1, _init_from, variables, tmp_path) == [(0, 1, 0, 1, 0, 1)]


def test_several_hosts_meet_at_the_master(tmp_path):
    variables = {**TWO_HOSTS, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    assert run_ranks(2, _init_from, variables, tmp_path) == [(r, 2, 0, 1, r, 2) for r in range(2)]


def _refused(variables, folder, error, message):
    for name in ("MASTER_ADDR", "MASTER_PORT"):
        os.environ.pop(name, None)
    with pytest.raises(error, match=message):
        _init_from(variables, folder)


def test_several_hosts_without_a_master_say_what_to_set(tmp_path):
    run_ranks(1, _refused, TWO_HOSTS, tmp_path, ValueError, "-x MASTER_ADDR=HOST -x MASTER_PORT")


@pytest.mark.parametrize(
    "variables",
    [
        HYDRA_PORT,
        {**HYDRA_PORT, "SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 1},  # Slurm ran only the proxy.
        {"PMI_ID": 1, "MPI_LOCALNRANKS": 1},
        {"PMIX_RANK": 1},
    ],
)
def test_a_rank_that_is_not_told_the_size_does_not_run_alone(variables, tmp_path):
    run_ranks(1, _refused, variables, tmp_path, ValueError, "-pmi-port, or add -genv WORLD_SIZE")


def test_an_explicit_rank_overrides_that_of_pmi_port():
    env = {"PMI_ID": "0", "MPI_LOCALNRANKS": "2", "WORLD_SIZE": "4"}
    assert [read_launch(own).rank for own in (env, {**env, "RANK": "3"})] == [0, 3]


PTY_STEP = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "1"}
PTY_STEP |= {"PMI_RANK": "0", "PMI_SIZE": "4"}


@contextlib.contextmanager
def as_command_of(options, wrapper, shell_variables=PTY_STEP):
    """This process has the parent of a command that bash runs on a terminal of its own."""
    (outer, terminal), (gate, opener) = os.openpty(), os.pipe()
    command = f"{wrapper} sh -c 'echo $PPID; read line </dev/fd/{gate}'; true"
    with subprocess.Popen(
        ["setsid", "--ctty", "bash", "--norc", options, command],
        stdin=terminal,
        stdout=subprocess.PIPE,
        stderr=terminal,
        pass_fds=[gate],
        env={"PATH": os.environ["PATH"], **shell_variables},
    ) as shell:
        try:
            with mock.patch("os.getppid", return_value=int(shell.stdout.readline())):
                yield
        finally:
            os.write(opener, b"\n")
    for descriptor in (outer, terminal, gate, opener):
        os.close(descriptor)


@pytest.mark.parametrize("wrapper", ["", "timeout 60", "setsid --wait"])
def test_what_an_interactive_shell_starts_is_no_task(wrapper):
    with as_command_of("-ic", wrapper):
        assert read_launch(PTY_STEP) is None


def test_what_a_script_starts_is_a_task():
    # `timeout` makes a process group, as an interactive shell does.
    with as_command_of("-c", "timeout 60"):
        assert read_launch(PTY_STEP).size == 4
        assert read_launch({**PTY_STEP, "RANK": "0", "WORLD_SIZE": "1"}).size == 1
    with as_command_of("-ic", "", shell_variables={}):  # This shell lies outside the step.
        assert read_launch(PTY_STEP).size == 4


def _in_an_interactive_step():
    dist.destroy_process_group()
    os.environ.update(PTY_STEP)
    with as_command_of("-ic", ""), pytest.warns(UserWarning, match="4 tasks, start it with srun"):
        hvd.init()
    assert hvd.allgather_object(hvd.size()) == [1]


def test_a_command_in_an_interactive_step_is_a_job_of_one():
    run_ranks(1, _in_an_interactive_step)


@pytest.mark.soak
@pytest.mark.skipif("MPICH_HOME" not in os.environ, reason="scripts/test-mpich runs this")
def test_mpichs_own_launcher():
    mpiexec = [f"{os.environ['MPICH_HOME']}/bin/mpiexec", "-iface", "lo", "-n", "2"]
    script = (
        "import atomo.horovod as h; h.init(); print(h.allgather_object(h.local_rank()), end='')"
    )
    python = [sys.executable, "-c", script]
    for options in ([], ["-pmi-port", "-genv", "WORLD_SIZE", "2"]):
        assert run_together([*mpiexec, *options, *python]) == ["[0, 1][0, 1]"]
    done = subprocess.run(
        [*mpiexec, "-pmi-port", *python], capture_output=True, text=True, timeout=180
    )
    assert done.returncode != 0
    assert "leave out -pmi-port" in done.stderr


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    folder = tmp_path / f"atomo-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    run_ranks(1, _refused, HYDRA, tmp_path, RuntimeError, "only you can write")


def test_the_innermost_launcher_counts():
    def read(variables):
        return read_launch({name: str(value).format(1) for name, value in variables.items()})

    assert read({**TWO_HOSTS, "RANK": 3, "WORLD_SIZE": 8, "TORCHELASTIC_RUN_ID": "x"}).rank == 3
    assert read({**TWO_HOSTS, "RANK": 3, "WORLD_SIZE": 8}).rank == 1
    assert read({**SRUN, **HYDRA, "SLURM_PROCID": 0}).rank == 1
    one_host = {**SRUN, "SLURM_STEP_NUM_NODES": 1}
    assert read(one_host).job != read({**one_host, "SLURM_STEP_ID": 1}).job
    with pytest.raises(ValueError, match="RANK is 2; it must be below WORLD_SIZE"):
        read({"RANK": 2, "WORLD_SIZE": 2})
    with pytest.raises(ValueError, match="WORLD_SIZE is 'two'"):
        read({"RANK": 0, "WORLD_SIZE": "two"})
