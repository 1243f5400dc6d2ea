"""Loads the compiled adapter, which works only with the torch that it was built against."""

import atexit
import importlib
import importlib.metadata
import importlib.util
import json
import os
import shlex
import sys
from typing import Any
from urllib.parse import unquote, urlparse

import torch

_DISTRIBUTION = "atomo-torch"


def _source() -> list[str] | None:
    """The arguments that make pip build this Atomo again, or None if its source is not at hand."""
    try:
        record = importlib.metadata.distribution(_DISTRIBUTION).read_text("direct_url.json")
    except importlib.metadata.PackageNotFoundError:
        return None
    if record is None:  # It came from an index, where a wheel would be for some other torch.
        version = importlib.metadata.version(_DISTRIBUTION)
        return ["--no-binary", _DISTRIBUTION, f"{_DISTRIBUTION}=={version}"]

    origin = json.loads(record)
    url: str = origin["url"]
    path = unquote(urlparse(url).path)
    is_local = url.startswith("file:")
    if path.endswith(".whl") or (is_local and not os.path.exists(path)):
        return None
    if "dir_info" in origin:
        folder = os.path.join(path, origin["subdirectory"]) if "subdirectory" in origin else path
        return ["--editable", folder] if origin["dir_info"].get("editable") else [folder]
    if "vcs_info" in origin:
        url = f"{origin['vcs_info']['vcs']}+{url}@{origin['vcs_info']['commit_id']}"
    return [f"{url}#subdirectory={origin['subdirectory']}" if "subdirectory" in origin else url]


def _repair() -> str:
    pip = [sys.executable, "-m", "pip", "install"]
    source = _source()
    build = [*pip, "--no-build-isolation", "--no-deps", "--force-reinstall", "--no-cache-dir"]
    commands = [[*build, *(source or ["."])]]
    if importlib.util.find_spec("scikit_build_core") is None:
        commands.insert(0, [*pip, "scikit-build-core"])
    where = "" if source else ", in a checkout of Atomo,"
    return f"Build it for this torch{where} with:\n  {' && '.join(map(shlex.join, commands))}"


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
