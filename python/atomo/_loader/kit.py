"""The build kit: the sources and libraries in a wheel, from which an adapter is compiled."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import torch

from atomo._loader import installed_torch

_COMPILER_ADVICE = (
    "Install a C++20 compiler (apt-get install g++, dnf install gcc-c++ or conda install "
    "cxx-compiler), or name one in CXX."
)


@dataclass(frozen=True)
class CudaCodec:
    major: str
    libraries: list[str]
    """The sonames of the CUDA libraries that the codec needs, such as libcudart.so.13."""
    toolkit: Path | None
    """The folder that held the CUDA libraries at the build. A portable wheel names none."""


@dataclass(frozen=True)
class Kit:
    """`folder` has include/ and src/ as in a checkout, and the compiled core in lib/."""

    folder: Path
    compiler: str
    """The compiler that built the libraries in lib/. It is empty in a portable wheel."""
    cuda: CudaCodec | None

    def cuda_obstacle(self) -> str | None:
        """Why the kit's CUDA codec cannot serve this torch, and what to do. None if it can."""
        if self.cuda is None:
            return None
        if torch.version.cuda is None:
            return (
                f"torch {torch.__version__} is not a CUDA build. Install a torch for CUDA "
                f"{self.cuda.major}, which Atomo's CUDA path was compiled for."
            )
        major = torch.version.cuda.split(".")[0]
        if major != self.cuda.major:
            return (
                f"Atomo's CUDA path was compiled for CUDA {self.cuda.major}, and torch "
                f"{torch.__version__} for CUDA {major}. Install a torch for CUDA "
                f"{self.cuda.major}, or install Atomo again with the nvcc of CUDA {major} on PATH, "
                "ATOMO_CUDA=ON and pip's --force-reinstall --no-deps --no-cache-dir."
            )
        for name in self.cuda.libraries:
            if installed_torch.cuda_library(name, self.cuda.toolkit) is None:
                places = [Path(sys.prefix, "lib"), *filter(None, [self.cuda.toolkit])]
                return (
                    f"Atomo's CUDA path needs {name}, which is neither among torch's libraries "
                    f"nor in {' or '.join(map(str, places))}. Install it in one of those places."
                )
        return None

    def _uses_cuda(self) -> bool:
        return self.cuda is not None and self.cuda_obstacle() is None

    def _shared_libraries(self) -> list[Path]:
        own = [path for path in self.folder.glob("lib/*") if path.suffix != ".a"]
        # Highway comes first, or else Atomo's library could take another from LD_LIBRARY_PATH.
        own.sort(key=lambda path: path.name.startswith("libatomo"))
        if self.cuda is None or not self._uses_cuda():
            return own
        toolkit = self.cuda.toolkit
        found = (installed_torch.cuda_library(name, toolkit) for name in self.cuda.libraries)
        return [*own, *filter(None, found)]

    def load_libraries(self) -> None:
        """Load the shared libraries first, so that an adapter finds them without an rpath."""
        for path in self._shared_libraries():
            try:
                ctypes.CDLL(str(path))
            except OSError as error:
                raise ImportError(f"Atomo needs {path}, which did not load: {error}") from error

    def key(self) -> str:
        """A folder name that changes with all that an adapter depends on, and with no path.

        The compiler is left out, so that a node without one can use what another has compiled.
        """
        facts = [installed_torch.identity(), platform.libc_ver(), self.cuda_obstacle()]
        digest = hashlib.sha256(repr(facts).encode())
        files = sorted(path for path in self.folder.rglob("*") if path.is_file())
        for path in [Path(__file__), Path(installed_torch.__file__), *files]:
            content = path.read_bytes()
            digest.update(f"{path.name} {len(content)}".encode() + content)
        return f"torch-{torch.__version__}-{digest.hexdigest()[:20]}"

    def _find_compiler(self) -> list[str]:
        if named := shlex.split(os.environ.get("CXX", "")):
            if shutil.which(named[0]):
                return named
            problem = f"CXX names {named[0]!r}, which is not a program"
        else:
            names = [*filter(None, [self.compiler]), "c++", "g++", "clang++"]
            if found := next(filter(None, map(shutil.which, names)), None):
                return [found]
            problem = f"found none of {', '.join(names)}"
        raise ImportError(
            f"Atomo must compile its adapter for torch {torch.__version__}, but {problem}. "
            f"{_COMPILER_ADVICE} A machine without one can use the cache of a machine that has "
            "imported Atomo, through ATOMO_CACHE_DIR."
        )

    def _unity_source(self) -> str:
        """One source for the files of src/torch/CMakeLists.txt, to parse torch's headers once."""
        folder = self.folder / "src/torch"
        names = sorted(path.name for path in folder.glob("*.cc"))
        names = [name for name in names if not name.startswith("devices_")]
        names.append("devices_cuda.cc" if self._uses_cuda() else "devices_cpu.cc")
        lines = [f'#include "torch/{name}"\n' for name in names]
        if obstacle := self.cuda_obstacle():
            lines.insert(0, f'#define ATOMO_CUDA_OBSTACLE R"obstacle({obstacle})obstacle"\n')
        return "".join(lines)

    def command(self, source: Path, output: Path) -> list[str]:
        installed_torch.require_supported()
        compiler = self._find_compiler()
        python = Path(sysconfig.get_path("include"))
        if not (python / "Python.h").exists():
            name = f"python{sysconfig.get_python_version()}"
            raise ImportError(
                f"Atomo must compile its adapter for torch {torch.__version__}, but {python} has "
                f"no Python.h. Run apt-get install {name}-dev, or dnf install {name}-devel. The "
                "Pythons of conda, uv and pyenv come with their headers."
            )
        archives = sorted(self.folder.glob("lib/*.a"))
        if sys.platform == "linux":
            layers = ["-Wl,--start-group", *archives, "-Wl,--end-group"]
        else:
            layers = [*archives, "-Wl,-undefined,dynamic_lookup"]
        arguments = [
            *("-std=c++20", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden", "-DNDEBUG"),
            "-ffp-contract=off",
            *installed_torch.compile_options(),
            *(f"-I{self.folder / name}" for name in ("include", "src")),
            *(f"-isystem{folder}" for folder in [*installed_torch.includes(), python]),
            *(source, "-o", output),
            *layers,
            *self._shared_libraries(),
            *installed_torch.libraries(cuda=self._uses_cuda()),
            *installed_torch.LINK_OPTIONS,
        ]
        return [*compiler, *map(str, arguments)]

    def compile(self, output: Path) -> None:
        """Writes the adapter to `output`, and its source beside it."""
        source = output.with_name("adapter.cc")
        source.write_text(self._unity_source(), encoding="utf-8")
        command = self.command(source, output)
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            check=False,
        )
        if done.returncode != 0 or not output.exists():
            raise ImportError(_failure(command, done.returncode, done.stdout))


def _failure(command: list[str], status: int, output: str) -> str:
    # One mistake in a template fills pages, and the first lines that say "error" name the cause.
    lines = output.splitlines()
    errors = [line for line in lines if "error" in line.lower()]
    shown = lines if len(lines) <= 20 else errors[:10] or lines[-10:]
    if status < 0 or "Killed" in output:
        advice = "The compiler was killed. It needs about 2 GB of memory."
    else:
        advice = (
            "If the compiler is too old for C++20, name a newer one in CXX. If this torch is newer "
            "than this Atomo, upgrade Atomo or go back to the torch that worked."
        )
    return "\n".join(
        [
            f"Atomo could not compile its adapter for torch {torch.__version__}. The command",
            f"  {shlex.join(command)}",
            f"ended with status {status}:",
            *(f"  {line[:400]}" for line in shown),
            advice,
        ]
    )
