"""Importing under another torch says how to repair it. scripts/check-packaging runs the repair."""

import importlib.metadata
import json
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import atomo

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "install"]
BUILD = [*PIP, "--no-build-isolation", "--no-deps", "--force-reinstall", "--no-cache-dir"]
GIT = {"vcs_info": {"vcs": "git", "commit_id": "abc123", "requested_revision": "main"}}


def import_error():
    with pytest.raises(ImportError) as caught:
        runpy.run_path(atomo._native.__file__)
    return str(caught.value)


@pytest.fixture
def repair(monkeypatch, tmp_path):
    """Gives the message and its command's words, for a copy that pip installed from `origin`."""
    record = tmp_path / "atomo_torch-1.2.3.dist-info"
    record.mkdir()
    (record / "METADATA").write_text("Name: atomo-torch\nVersion: 1.2.3\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(torch, "__version__", "9.9.9+other")

    def for_origin(origin):
        if origin is not None:
            (record / "direct_url.json").write_text(json.dumps(origin))
        message, command = import_error().splitlines()
        return message, shlex.split(command)

    return for_origin


def test_the_error_names_both_versions(repair):
    built_for = importlib.import_module("atomo._build_info").TORCH_VERSION
    message, _ = repair(None)
    assert f"built for torch {built_for}, but torch 9.9.9+other is installed" in message


@pytest.mark.parametrize(
    ("origin", "source"),
    [
        (None, ["--no-binary", "atomo-torch", "atomo-torch==1.2.3"]),
        ({"url": "URL", "dir_info": {}}, ["PATH"]),
        ({"url": "URL", "dir_info": {"editable": True}}, ["--editable", "PATH"]),
        ({"url": "URL/a.tar.gz", "archive_info": {}}, ["URL/a.tar.gz"]),
        ({"url": "https://a.invalid/a.zip", "archive_info": {}}, ["https://a.invalid/a.zip"]),
        ({"url": "URL", **GIT}, ["git+URL@abc123"]),
        (
            {"url": "ssh://git@a.invalid/a", "subdirectory": "b", **GIT},
            ["git+ssh://git@a.invalid/a@abc123#subdirectory=b"],
        ),
        ({"url": "URL/deleted", "dir_info": {}}, ["."]),
        ({"url": "https://a.invalid/a.whl", "archive_info": {}}, ["."]),
    ],
)
def test_the_command_builds_from_the_same_origin(repair, tmp_path, origin, source):
    folder = tmp_path / "my source"
    folder.mkdir()
    (folder / "a.tar.gz").touch()

    def fill(text):
        return text.replace("URL", folder.as_uri()).replace("PATH", str(folder))

    message, command = repair(origin and origin | {"url": fill(origin["url"])})
    assert command == [*BUILD, *map(fill, source)]
    assert ("in a checkout of Atomo" in message) == (source == ["."])


def test_the_command_installs_a_missing_build_backend(repair, monkeypatch):
    monkeypatch.setitem(sys.modules, "scikit_build_core", None)
    assert repair(None)[1][: len(PIP) + 2] == [*PIP, "scikit-build-core", "&&"]


def test_an_extension_that_does_not_load(monkeypatch):
    monkeypatch.setitem(sys.modules, "atomo._C", None)
    message = import_error()
    assert "compiled part did not load" in message
    assert "--force-reinstall" in message


def test_the_version_is_the_distributions():
    assert atomo.__version__ == importlib.metadata.version("atomo-torch")


def test_the_build_and_the_metadata_name_the_same_oldest_torch():
    major, minor = runpy.run_path(ROOT / "cmake/describe_torch.py")["OLDEST_TORCH"]
    assert f'"torch>={major}.{minor}"' in (ROOT / "pyproject.toml").read_text()


def test_the_build_refuses_another_pybind11_than_torchs(tmp_path):
    require = runpy.run_path(ROOT / "cmake/describe_torch.py")["require_torchs_pybind11"]
    header, library = tmp_path / "pybind11/detail/internals.h", tmp_path / "libtorch_python.so"
    header.parent.mkdir(parents=True)
    library.write_bytes(b"\0__pybind11_internals_v11_system_libstdcpp__\0")
    header.write_text("#    define PYBIND11_INTERNALS_VERSION 11\n")
    require([tmp_path / "elsewhere", tmp_path], library)
    header.write_text("#    define PYBIND11_INTERNALS_VERSION 12\n")
    with pytest.raises(SystemExit, match=r"version 11 .* version 12\. .* pybind11-abi=11"):
        require([tmp_path], library)


@pytest.mark.skipif(shutil.which("cmake") is None, reason="cmake is not on PATH")
def test_a_dependency_that_is_neither_installed_nor_at_its_url(tmp_path):
    url = (tmp_path / "none.tar.gz").as_uri()
    options = ["-DCMAKE_DISABLE_FIND_PACKAGE_hwy=ON", f"-DATOMO_HIGHWAY_URL={url}"]
    done = subprocess.run(
        ["cmake", "-S", ROOT, "-B", tmp_path, *options], capture_output=True, text=True
    )
    message = " ".join(done.stderr.split())
    assert done.returncode != 0
    assert f"Atomo needs Highway, which is not installed, and downloading {url} gave" in message
    assert "apt-get install libhwy-dev" in message
