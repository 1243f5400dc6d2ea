"""Loads the compiled adapter, which works only with the torch that it was built against."""

import atexit
import importlib
import importlib.metadata
import json
import shlex
import sys
from typing import Any
from urllib.parse import unquote, urlparse

import torch

_DISTRIBUTION = "atomo-torch"


def _source() -> str:
    """What pip installed Atomo from."""
    try:
        record = importlib.metadata.distribution(_DISTRIBUTION).read_text("direct_url.json")
    except importlib.metadata.PackageNotFoundError:
        return "."
    origin = json.loads(record or "{}")
    url: str = origin.get("url", "")
    if "vcs_info" in origin:
        return f"{origin['vcs_info']['vcs']}+{url}@{origin['vcs_info']['commit_id']}"
    if not url or url.endswith(".whl"):
        return _DISTRIBUTION
    return unquote(urlparse(url).path) if url.startswith("file:") else url


def _repair() -> str:
    command = [sys.executable, "-m", "pip", "install", "--no-build-isolation", "--no-deps"]
    command += ["--force-reinstall", "--no-cache-dir", _source()]
    return f"Build it for this torch with:\n  {shlex.join(command)}"


def _load() -> Any:
    try:
        built_for = importlib.import_module("atomo._build_info").TORCH_VERSION
        if built_for == str(torch.__version__):
            return importlib.import_module("atomo._C")
    except ImportError as error:
        raise ImportError(f"Atomo's compiled part did not load ({error}). {_repair()}") from error
    raise ImportError(
        f"Atomo was built for torch {built_for}, but torch {torch.__version__} is installed. "
        f"{_repair()}"
    )


native = _load()

# A worker that reached for the GIL of a finalising interpreter would abort the process.
atexit.register(native.drain_workers)
