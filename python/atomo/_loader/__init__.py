"""Loads the adapter, `atomo._C`, which is the only part of Atomo that is compiled against torch.

The wheel's adapter serves the torch that it was built with. For any other torch, one is compiled on
import and cached.
"""

import atexit
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import torch

from atomo._loader import cache, installed_torch
from atomo._loader.kit import CudaCodec, Kit

__all__ = ["native"]

_NAME = "atomo._C"
_REINSTALL = "Install Atomo again, with pip's --force-reinstall --no-deps --no-cache-dir."


def _load_file(path: Path) -> ModuleType:
    loader = importlib.machinery.ExtensionFileLoader(_NAME, str(path))
    spec = importlib.machinery.ModuleSpec(_NAME, loader, origin=str(path))
    spec.has_location = True
    module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    # A later `import atomo._C` must not find the wheel's adapter, which is for another torch.
    sys.modules[_NAME] = module
    return module


def _load() -> ModuleType:
    try:
        build = importlib.import_module("atomo._build_info")
    except ImportError as error:
        raise ImportError(
            f"{Path(__file__).parents[1]} is Atomo's source, without its compiled part. In the "
            "checkout, run: pip install ."
        ) from error
    cuda = None
    if build.CUDA_MAJOR:
        toolkit = Path(build.CUDA_TOOLKIT) if build.CUDA_TOOLKIT else None
        cuda = CudaCodec(build.CUDA_MAJOR, build.CUDA_LIBRARIES, toolkit)
    # In an editable install, what was built is not beside this file.
    kit = Kit(Path(str(build.__file__)).with_name("_kit"), build.COMPILER, cuda)
    kit.load_libraries()

    if installed_torch.identity() != build.ADAPTER_FOR:
        title = f"its adapter for torch {torch.__version__}"
        return cache.obtain(kit.key(), title, kit.compile, _load_file)
    try:
        return importlib.import_module(_NAME)
    except ImportError as error:
        raise ImportError(f"Atomo's compiled part did not load ({error}). {_REINSTALL}") from error


if TYPE_CHECKING:
    import atomo._C as native
else:
    native = _load()

# A worker that reached for the GIL of a finalising interpreter would abort the process.
atexit.register(native.drain_workers)
