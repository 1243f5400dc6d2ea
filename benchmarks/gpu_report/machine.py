"""What this machine has, and one line of advice for each thing that it lacks."""

import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from gpu_report import ROOT, CannotRunError

_PACKAGES = ["torch", "torchvision", "numpy", "scikit_build_core", "pytest"]

# Another process asks, so that this one holds neither torch nor the device.
_ASK_TORCH = """
import json, torch
devices = [torch.cuda.get_device_properties(i) for i in range(torch.cuda.device_count())]
print(json.dumps({
    "torch": torch.__version__,
    "cuda": torch.version.cuda,
    "nccl": torch.version.cuda and ".".join(map(str, torch.cuda.nccl.version())),
    "devices": [[device.name, f"{device.major}{device.minor}"] for device in devices],
}))
"""


@dataclass(frozen=True)
class Machine:
    card: str | None  # It is None under --cpu.
    gpus: int
    architectures: list[str]
    driver: str | None
    processor: str
    cores: int
    python: str
    torch: str
    nccl: str
    nvcc: str
    commit: str | None


def count_cores() -> int:
    return len(os.sched_getaffinity(0))


def inspect(cpu: bool) -> Machine:
    if missing := [name for name in _PACKAGES if not importlib.util.find_spec(name)]:
        raise CannotRunError(
            f"{sys.executable} lacks packages: activate another environment, or run "
            f"`pip install {' '.join(missing)}`."
        )
    compiler = nvcc()
    for program in ("cmake", "ctest", "ninja"):
        if not shutil.which(program):
            raise CannotRunError(f"{program} is not on PATH: run `pip install cmake ninja`.")

    answer = _output_of(sys.executable, "-c", _ASK_TORCH)
    if not answer:
        raise CannotRunError(
            f"torch does not load, or cannot list the GPUs: see what `{sys.executable} -c "
            "'import torch; torch.cuda.init()'` prints."
        )
    facts = json.loads(answer.splitlines()[-1])
    if not facts["cuda"]:
        raise CannotRunError(f"torch {facts['torch']} is not a CUDA build: install one from PyPI.")
    if not cpu and not facts["devices"]:
        raise CannotRunError(
            "torch sees no GPU: check nvidia-smi and CUDA_VISIBLE_DEVICES, or pass --cpu to run "
            "the same steps without one."
        )
    devices = [] if cpu else facts["devices"]
    version = (_output_of(compiler, "--version") or "").rpartition(", V")[2].partition("\n")[0]
    if version.partition(".")[0] != facts["cuda"].partition(".")[0]:
        raise CannotRunError(
            f"{compiler} has the version '{version}', but torch is for CUDA {facts['cuda']}: put a "
            "toolkit of that major version first on PATH."
        )
    driver = ["nvidia-smi", "--id=0", "--query-gpu=driver_version", "--format=csv,noheader"]
    models = [x for x in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in x]
    return Machine(
        card=devices[0][0] if devices else None,
        gpus=len(devices),
        architectures=sorted({architecture for _, architecture in devices}) or ["90"],
        driver=_output_of(*driver) if devices else None,
        processor=models[0].partition(": ")[2] if models else platform.machine(),
        cores=count_cores(),
        python=platform.python_version(),
        torch=facts["torch"],
        nccl=facts["nccl"],
        nvcc=version,
        commit=_output_of("git", "-C", ROOT, "describe", "--always", "--dirty"),
    )


def nvcc() -> Path:
    if not (path := shutil.which("nvcc")):
        raise CannotRunError(
            "nvcc is not on PATH: install the CUDA toolkit, and add its bin folder to PATH."
        )
    return Path(path).resolve()


def in_nvidia_wheels(pattern: str) -> list[Path]:
    """Files of the CUDA libraries that pip installed for torch."""
    spec = importlib.util.find_spec("nvidia")
    folders = spec.submodule_search_locations if spec else None
    return sorted(path for folder in folders or [] for path in Path(folder).glob(pattern))


def nccl() -> tuple[Path, Path]:
    """The header and the library. The C++ programs use the same NCCL as torch."""
    found = in_nvidia_wheels("nccl/include/nccl.h") + in_nvidia_wheels("nccl/lib/libnccl.so.2")
    if len(found) < 2 and (home := os.environ.get("NCCL_HOME")):
        found = [*Path(home).glob("include/nccl.h"), *Path(home).glob("lib*/libnccl.so.2")]
    if len(found) < 2:
        raise CannotRunError(
            "NCCL was not found: install torch from PyPI, which brings NCCL's wheel, or set "
            "NCCL_HOME to the folder with include/nccl.h and lib/libnccl.so.2."
        )
    return found[0], found[-1]


def _output_of(*command: str | Path) -> str | None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.strip()
