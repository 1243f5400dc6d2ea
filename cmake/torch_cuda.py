"""What the GPU path must match in the installed torch."""

import os
import re
import sys
from pathlib import Path

import torch


def architectures() -> list[str]:
    """As CMake spells them: those of TORCH_CUDA_ARCH_LIST, or else those torch was built for."""
    if wanted := os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip():
        names = []
        for item in re.split(r"[;, ]+", wanted.strip(";,")):
            if not (match := re.fullmatch(r"(\d+)\.(\d[a-z]?)(\+PTX)?", item)):
                sys.exit(f"TORCH_CUDA_ARCH_LIST has {item!r}; valid items are like 8.0 and 9.0+PTX")
            names.append(match[1] + match[2] + ("" if match[3] else "-real"))
        return names
    flags: str = torch._C._cuda_getArchFlags() or ""
    return [
        number + ("-real" if kind == "sm" else "-virtual")
        for kind, number in re.findall(r"(sm|compute)_(\w+)", flags)
    ]


def runtime_folders() -> list[str]:
    """Where PyPI's torch keeps its CUDA libraries. A process has room for one copy only."""
    packages = Path(torch.__file__).parent.parent / "nvidia"
    patterns = ("*/lib/libcudart.so*", "*/lib/libcusolver.so*")
    return sorted({str(path.parent) for pattern in patterns for path in packages.glob(pattern)})
