"""Print, as CMake commands, where the installed torch keeps its headers and libraries."""

import importlib.util
import re
import sys
from pathlib import Path

OLDEST_TORCH = (2, 7)  # The oldest that the tests have run on; older wheels lack the C++11 ABI.
INSTALL = "pip install torch scikit-build-core && pip install --no-build-isolation ."


def pybind11_includes(includes: list[Path]) -> list[Path]:
    """PyPI's torch bundles the pybind11 that it was built with; conda-forge's depends on it."""
    if any((folder / "pybind11").is_dir() for folder in includes):
        return []
    if importlib.util.find_spec("pybind11") is None:
        sys.exit("This torch bundles no pybind11 headers. Run: pip install pybind11")
    import pybind11

    return [Path(pybind11.get_include())]


def require_torchs_pybind11(includes: list[Path], torch_python: Path) -> None:
    """With other internals the adapter builds and imports, but takes none of torch's objects."""
    needed = re.search(rb"__pybind11_internals_v(\d+)", torch_python.read_bytes())
    folder = next(folder / "pybind11" for folder in includes if (folder / "pybind11").is_dir())
    header = (folder / "detail" / "internals.h").read_bytes()
    offered = re.findall(rb"define PYBIND11_INTERNALS_VERSION (\d+)", header)
    if needed and offered and needed[1] not in offered:
        version = int(needed[1])
        spec = "'pybind11<3'" if version <= 5 else f"pybind11-abi={version}"
        sys.exit(
            f"torch was built with version {version} of pybind11's internals, but {folder} has "
            f"version {int(offered[0])}. Install the pybind11 that torch was built with; with "
            f"conda, run: conda install -c conda-forge {spec}"
        )


def library(name: str, folders: list[Path]) -> Path:
    for folder in folders:
        for suffix in (".so", ".dylib"):
            if (path := folder / f"lib{name}{suffix}").exists():
                return path
    sys.exit(f"torch's library {name} is in none of {[str(folder) for folder in folders]}")


def main() -> None:
    if importlib.util.find_spec("torch") is None:
        sys.exit(f"Atomo is built against your own torch, and the build sees none. Run: {INSTALL}")
    import torch
    from torch.utils import cpp_extension

    version = str(torch.__version__)
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_TORCH:
        sys.exit(f"Atomo needs torch {'.'.join(map(str, OLDEST_TORCH))} or later, not {version}")
    if not torch.distributed.is_available():
        sys.exit(f"Atomo needs torch.distributed, and torch {version} was built without it")

    includes = [Path(folder) for folder in cpp_extension.include_paths()]
    includes += pybind11_includes(includes)
    folders = [*map(Path, cpp_extension.library_paths()), Path(sys.prefix) / "lib"]
    require_torchs_pybind11(includes, library("torch_python", folders))
    facts = {
        "VERSION": [version],
        "INCLUDES": [str(folder) for folder in includes],
        "LIBRARIES": [str(library(name, folders)) for name in ("torch_python", "torch_cpu", "c10")],
    }
    if torch.version.cuda is not None:
        import torch_cuda

        facts["CUDA_VERSION"] = [torch.version.cuda]
        facts["CUDA_LIBRARIES"] = [str(library("c10_cuda", folders))]
        facts["CUDA_ARCHITECTURES"] = torch_cuda.architectures()
        facts["CUDA_RUNTIME"] = torch_cuda.runtime_folders()
    for name, values in facts.items():
        print(f"set(ATOMO_TORCH_{name} [==[{';'.join(values)}]==])")


if __name__ == "__main__":
    main()
