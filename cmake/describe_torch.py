"""Print, as CMake commands, how to build for the installed torch, if there is one."""

import importlib.util
import os
import re
import runpy
import sys
from pathlib import Path

# The package uses the same description when it compiles the adapter on import.
DESCRIPTION = Path(__file__).parents[1] / "python/atomo/_loader/installed_torch.py"


def wanted_architectures() -> list[str]:
    """Those of TORCH_CUDA_ARCH_LIST, as CMake spells them."""
    names = []
    for item in re.findall(r"[^;,\s]+", os.environ.get("TORCH_CUDA_ARCH_LIST", "")):
        if not (match := re.fullmatch(r"(\d+)\.(\d[a-z]?)(\+PTX)?", item)):
            raise ValueError(
                f"TORCH_CUDA_ARCH_LIST has {item!r}; valid items are like 8.0 and 9.0+PTX"
            )
        names.append(match[1] + match[2] + ("" if match[3] else "-real"))
    return names


def torch_facts() -> dict[str, list[object]]:
    import torch

    description = runpy.run_path(str(DESCRIPTION))
    description["require_supported"]()
    facts: dict[str, list[object]] = {
        "VERSION": [torch.__version__],
        "IDENTITY": [description["identity"]()],
        "INCLUDES": description["includes"](),
        "LIBRARIES": description["libraries"](),
        "COMPILE_OPTIONS": description["compile_options"](),
        "LINK_OPTIONS": description["LINK_OPTIONS"],
    }
    if torch.version.cuda is not None:
        flags: str = torch._C._cuda_getArchFlags() or ""
        facts["CUDA_VERSION"] = [torch.version.cuda]
        facts["CUDA_LIBRARIES"] = description["libraries"](cuda=True)
        facts["CUDA_ARCHITECTURES"] = [
            number + ("-real" if kind == "sm" else "-virtual")
            for kind, number in re.findall(r"(sm|compute)_(\w+)", flags)
        ]
    return facts


def main() -> None:
    try:
        facts = torch_facts() if importlib.util.find_spec("torch") else {}
    except ImportError as error:
        sys.exit(str(error))
    try:
        if wanted := wanted_architectures():
            facts["CUDA_ARCHITECTURES"] = [*wanted]
    except ValueError as error:  # It matters only to a build with the GPU path.
        facts["CUDA_ARCHITECTURES_ERROR"] = [error]
    for name, values in facts.items():
        print(f"set(ATOMO_TORCH_{name} [==[{';'.join(map(str, values))}]==])")


if __name__ == "__main__":
    main()
