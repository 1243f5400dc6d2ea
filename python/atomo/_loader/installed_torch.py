"""How to compile against the installed torch. CMake runs this file too, so it imports no Atomo.

torch.utils.cpp_extension is no use here: importing it starts the CUDA driver, which a program that
has yet to fork or to choose its devices must not do.
"""

import importlib.util
import re
import sys
import sysconfig
from pathlib import Path

import torch

OLDEST_TORCH = (2, 7)  # Wheels of older versions lack the C++11 ABI.

LINK_OPTIONS = ["-Wl,--exclude-libs,ALL"] if sys.platform == "linux" else []


def compile_options() -> list[str]:
    options = ["-O1"]  # The adapter does no arithmetic, and torch's templates are slow to optimise.
    options += [f"-DUSE_{part}" for part in ("DISTRIBUTED", "C10D_GLOO", "RPC", "TENSORPIPE")]
    # Before version 3, pybind11 shares types only between modules that name the same compiler
    # release. From then on these definitions would themselves make the names differ.
    if getattr(torch._C, "_PYBIND11_BUILD_ABI", "").startswith("_cxxabi"):
        for name in ("PYBIND11_COMPILER_TYPE", "PYBIND11_STDLIB", "PYBIND11_BUILD_ABI"):
            options.append(f'-D{name}="{getattr(torch._C, "_" + name)}"')
    return options


def _roots() -> list[Path]:
    """PyPI's torch keeps its headers and libraries to itself; conda's go to the environment."""
    return [Path(torch.__file__).parent, Path(sys.prefix), Path(sys.base_prefix)]


def _library(name: str) -> Path:
    folders = [root / "lib" for root in _roots()]
    for folder in folders:
        for suffix in (".so", ".dylib"):
            if (path := folder / f"lib{name}{suffix}").exists():
                return path
    raise ImportError(f"torch's library {name} is in none of {list(map(str, folders))}")


def libraries(cuda: bool = False) -> list[Path]:
    return [_library(name) for name in ["torch_python", "torch_cpu", "c10"] + cuda * ["torch_cuda"]]


def identity() -> str:
    """A text without paths, which is equal for two installs only if one adapter serves both.

    The sizes tell apart builds of one version and commit, such as PyPI's and conda's.
    """
    sizes = [path.stat().st_size for path in libraries()]
    python = sysconfig.get_config_var("SOABI")
    parts = [torch.__version__, torch.version.git_version, torch.version.cuda, *sizes, python]
    return " ".join(map(str, parts))


def require_supported() -> None:
    version = str(torch.__version__)
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_TORCH:
        oldest = ".".join(map(str, OLDEST_TORCH))
        raise ImportError(f"Atomo needs torch {oldest} or later, not {version}")
    if not torch.distributed.is_available():
        raise ImportError(
            f"Atomo needs torch.distributed, and torch {version} was built without it"
        )
    if not torch.compiled_with_cxx11_abi() and sys.platform == "linux":
        raise ImportError(f"Atomo needs the C++11 ABI, and torch {version} was built without it")


def includes() -> list[Path]:
    """The folders of torch's headers, and of the pybind11 that it was built with."""
    offered = [root / "include" for root in _roots()]
    home = next((folder for folder in offered if (folder / "ATen").is_dir()), None)
    if home is None:
        raise ImportError(
            f"torch's C++ headers are in none of {list(map(str, offered))}. Install torch again."
        )
    # conda's package links to the environment's include folder, which has further headers.
    folders = [home, home / "torch/csrc/api/include", (home / "ATen").resolve().parent]
    bundled = (folder for folder in folders if (folder / "pybind11").is_dir())
    pybind11 = next(bundled, None) or _separate_pybind11()
    require_torchs_pybind11(pybind11 / "pybind11", _library("torch_python"))
    # Naming the compiler's own folder again would break the C++ library's #include_next.
    return [
        folder for folder in dict.fromkeys([*folders, pybind11]) if folder != Path("/usr/include")
    ]


def _separate_pybind11() -> Path:
    if importlib.util.find_spec("pybind11") is None:
        raise ImportError("This torch bundles no pybind11 headers. Run: pip install pybind11")
    return Path(importlib.import_module("pybind11").get_include())


def require_torchs_pybind11(headers: Path, torch_python: Path) -> None:
    """An adapter built with other pybind11 internals imports, but rejects torch's objects."""
    needed = re.search(rb"__pybind11_internals_v(\d+)", torch_python.read_bytes())
    header = (headers / "detail" / "internals.h").read_bytes()
    offered = re.findall(rb"define PYBIND11_INTERNALS_VERSION (\d+)", header)
    if needed and offered and needed[1] not in offered:
        version = int(needed[1])
        spec = "'pybind11<3'" if version <= 5 else f"pybind11-abi={version}"
        raise ImportError(
            f"torch was built with version {version} of pybind11's internals, but {headers} has "
            f"version {int(offered[0])}. Install the pybind11 that torch was built with; with "
            f"conda, run: conda install -c conda-forge {spec}"
        )


def cuda_library(name: str, toolkit: Path | None) -> Path | None:
    """torch's own copy of a CUDA library, or else the toolkit's. A process can load only one."""
    packages = Path(torch.__file__).parent.parent / "nvidia"
    folders = [*sorted(packages.glob("*/lib")), *(root / "lib" for root in _roots())]
    if toolkit is not None:
        folders.append(toolkit)
    return next((folder / name for folder in folders if (folder / name).exists()), None)
