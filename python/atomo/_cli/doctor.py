"""Describe this installation, and check it on two ranks.

The ranks are CPU processes on loopback. The exit status is 1 if the check fails.
"""

import argparse
import contextlib
import importlib.metadata
import math
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist

from atomo._compat.features import FEATURES
from atomo._loader import native

_FRAMEWORKS = ("lightning", "pytorch-lightning", "accelerate", "transformers", "tensorboard")
_RANK_COMMAND = (sys.executable, "-m", "atomo._cli.self_check")
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout", type=seconds, default=120.0, help="seconds for the check (default: 120)"
    )


def run(options: argparse.Namespace) -> int:
    for name, value in _facts().items():
        print(f"{name:<14} {value}", flush=True)
    print("\nFeatures that depend on the version of torch or of a framework:")
    for feature in FEATURES:
        print(f"  {feature.title:<37} {feature.status()}", flush=True)
    print("\nTwo ranks on loopback:", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, f"rank-{rank}.log") for rank in range(2)]
        failure = _run_ranks(Path(folder), logs, options.timeout)
        outputs = [log.read_text(errors="replace").rstrip() for log in logs]
    if failure is None:
        print(outputs[0], "The self-check passed.", sep="\n")
        return 0
    for rank, output in enumerate(outputs):
        if output:
            print(f"Rank {rank} wrote:\n{output}\n", file=sys.stderr)
    print(f"The self-check failed: {failure}", file=sys.stderr)
    return 1


def seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number of seconds above 0, not {text!r}")


def _facts() -> dict[str, str]:
    backends = [name for name in ("gloo", "nccl", "mpi") if dist.is_backend_available(name)]
    return {
        "Atomo": native.version,
        "Adapter": native.__file__,
        "Python": f"{platform.python_version()}, {sys.executable}",
        "torch": f"{torch.__version__}, with {', '.join(backends) or 'no distributed backend'}",
        "System": platform.platform(),
        "Vector target": native.vector_target(),
        "CUDA": _cuda(),
        "MPI": _mpi(),
        "Frameworks": _frameworks(),
    }


def _cuda() -> str:
    parts = [
        f"Atomo was built {'with' if native.built_with_cuda() else 'without'} it",
        f"torch {f'with {torch.version.cuda}' if torch.version.cuda else 'without it'}",
    ]
    try:
        devices = [torch.cuda.get_device_name(i) for i in range(torch.cuda.device_count())]
    except RuntimeError as error:
        return f"{', '.join(parts)}; the devices did not answer ({error})"
    found = f"{', '.join(parts)}; {', '.join(devices) or 'no device'}"
    try:
        native.require_supported_device(torch.device("cuda" if devices else "cpu"))
    except ValueError as error:
        return f"{found}. Training on a GPU would stop with this error: {error}"
    return found


def _mpi() -> str:
    """Only the C++ library sends over MPI. Under PyTorch it can at most start the ranks."""
    if (launcher := shutil.which("mpirun") or shutil.which("mpiexec")) is None:
        return "no mpirun on the PATH; only the C++ library needs one"
    try:
        answer = subprocess.run(
            [launcher, "--version"], capture_output=True, text=True, timeout=10, check=True
        )
    except (OSError, subprocess.SubprocessError) as error:
        return f"{launcher} does not run ({error})"
    version = answer.stdout.strip().partition("\n")[0]
    return f"{version}, {launcher}"


def _frameworks() -> str:
    found = []
    for name in _FRAMEWORKS:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found.append(f"{name} {importlib.metadata.version(name)}")
    return ", ".join(found) or "none"


def _run_ranks(folder: Path, logs: list[Path], timeout: float) -> str | None:
    """Run the check, and return what went wrong, if anything. No rank outlives the call."""
    # PYTHONPATH makes the ranks import the same Atomo as this process.
    environment = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": _LOOPBACK,
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    deadline = time.monotonic() + timeout
    with contextlib.ExitStack() as cleanup:
        ranks = []
        for rank, log in enumerate(logs):
            process = subprocess.Popen(
                [*_RANK_COMMAND, str(rank), str(folder / "store")],
                stdin=subprocess.DEVNULL,
                stdout=cleanup.enter_context(log.open("wb")),
                stderr=subprocess.STDOUT,
                cwd=folder,
                env=environment,
            )
            cleanup.callback(process.wait)
            cleanup.callback(process.kill)
            ranks.append(process)

        while (statuses := [process.poll() for process in ranks]) != [0] * len(ranks):
            for rank, status in enumerate(statuses):
                if status:
                    how = f"status {status}" if status > 0 else f"signal {-status}"
                    return (
                        f"rank {rank} ended with {how}. If it could not connect, see that the "
                        f"interface {_LOOPBACK} is up. Otherwise install Atomo again, and if that "
                        "does not help, report all of this output."
                    )
            if time.monotonic() > deadline:
                return (
                    f"the ranks had not finished after {timeout:g} s. On a busy machine, raise "
                    f"--timeout. Otherwise see that no firewall drops TCP on {_LOOPBACK}."
                )
            time.sleep(0.05)
    return None
