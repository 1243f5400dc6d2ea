"""One CMake build of the package, the C++ tests and the bandwidth programs, for this GPU alone.

Everything stays in the build folder. The package is found there through PYTHONPATH.
"""

import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from gpu_report import BUILD, ROOT, CannotRunError, machine, pack
from gpu_report.processes import Command
from gpu_report.runner import PartRun

PACKAGE_TARGET = "atomo_python"
SITE = BUILD / "site"

# This writes the package's metadata, in which torch finds the backend's entry point.
_WRITE_METADATA = """
import sys
from scikit_build_core.build import prepare_metadata_for_build_wheel
prepare_metadata_for_build_wheel(sys.argv[1])
"""


def build(run: PartRun, targets: Sequence[str]) -> None:
    # If this build fails, no part may go on with what an earlier one left.
    shutil.rmtree(SITE, ignore_errors=True)
    for target in targets:
        for path in _programs_named(target):
            path.unlink()

    options, variables = _cuda_libraries()
    configure = ["cmake", "--fresh", "-G", "Ninja", "-S", str(ROOT), "-B", str(BUILD)]
    configure += [f"-D{name}={value}" for name, value in (_options(run.machine) | options).items()]
    configure += shlex.split(os.environ.get("CMAKE_ARGS", ""))
    if run.execute(Command("configure", configure, variables))[0].failure:
        return

    ninja = ["ninja", "-C", str(BUILD), "-j", str(run.machine.cores), "-k", "0"]
    # The first import reads these packages from disk, and is better done while the compilers run.
    imports = Command("first import", [sys.executable, "-c", "import torch._dynamo, torchvision"])
    compiled, _ = run.execute(Command("compile", [*ninja, *targets], variables), imports)
    if PACKAGE_TARGET not in targets:
        return
    if compiled.failure:  # The fault may be in a test, and then the package is still of use.
        alone = Command("compile the package", [*ninja, PACKAGE_TARGET], variables)
        if run.execute(alone)[0].failure:
            return
    SITE.mkdir()
    install = ["cmake", "--install", str(BUILD), "--component", "python", "--prefix", str(SITE)]
    metadata = Command("metadata", [sys.executable, "-c", _WRITE_METADATA, SITE])
    if not run.execute(Command("install", install), metadata)[0].failure:
        shutil.copytree(ROOT / "python/atomo", SITE / "atomo", dirs_exist_ok=True)


def require_package() -> None:
    if not (SITE / "atomo/__init__.py").exists():
        raise CannotRunError("The Python package was not built: see the build's problems.")


def program(target: str) -> Path:
    if not (paths := _programs_named(target)):
        raise CannotRunError(f"{target} was not built: see the build's problems.")
    return paths[0]


def _programs_named(target: str) -> list[Path]:
    return [path for path in BUILD.rglob(target) if path.is_file()]


def _options(host: machine.Machine) -> dict[str, object]:
    nccl_header, nccl_library = machine.nccl()
    return {
        "CMAKE_BUILD_TYPE": "Release",
        "ATOMO_TESTS": "ON",
        "ATOMO_BENCHMARKS": "ON",
        "ATOMO_TORCH": "ON",
        "Python_EXECUTABLE": sys.executable,
        "ATOMO_CUDA": "ON",
        "CMAKE_CUDA_ARCHITECTURES": ";".join(f"{number}-real" for number in host.architectures),
        "ATOMO_MPI": "OFF",
        "ATOMO_NCCL": "ON",
        "NCCL_INCLUDE_DIR": nccl_header.parent,
        "NCCL_LIBRARY": nccl_library,
        **{f"ATOMO_{release.name.upper()}_URL": release.path for release in pack.releases()},
    }


def _cuda_libraries() -> tuple[dict[str, object], dict[str, str]]:
    """CMake's options and the compiler's variables that supply what the toolkit lacks.

    Images for PyTorch often have nvcc without cuBLAS, cuSOLVER and cuRAND, since torch's wheels
    bring them.
    """
    options: dict[str, object] = {}
    headers = {"cublas": "cublas_v2.h", "cusolver": "cusolverDn.h", "curand": "curand_kernel.h"}
    for name, header in headers.items():
        in_wheels = machine.in_nvidia_wheels(f"*/lib/lib{name}.so.*")
        if in_wheels and not (machine.nvcc().parents[1] / "include" / header).exists():
            options[f"CUDA_{name}_LIBRARY"] = in_wheels[-1]
    if not options:
        return {}, {}
    # The compiler searches these after the toolkit's own folder.
    folders = [os.environ.get("CPLUS_INCLUDE_PATH"), *machine.in_nvidia_wheels("cu*/include")]
    return options, {"CPLUS_INCLUDE_PATH": os.pathsep.join(map(str, filter(None, folders)))}
