"""Compiling on import, with a tiny stand-in. scripts/check-packaging compiles the real adapter."""

import atexit
import dataclasses
import importlib.metadata
import json
import os
import platform
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import atomo
from atomo import _build_info
from atomo._loader import installed_torch
from atomo._loader.kit import CudaCodec, Kit

ROOT = Path(__file__).parents[2]
INSTALLED_KIT = Path(_build_info.__file__).with_name("_kit")
RUNTIME = "libstand_in_cuda.so.1"

MODULE = """
#include <Python.h>
#include "answer.h"
const char* devices();
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_C"};
PyMODINIT_FUNC PyInit__C() {
  PyObject* module = PyModule_Create(&definition);
  PyModule_AddIntConstant(module, "answer", kAnswer);
  PyModule_AddStringConstant(module, "devices", devices());
  PyModule_AddObjectRef(module, "drain_workers", Py_None);
  return module;
}
"""
CPU = """
#ifndef ATOMO_CUDA_OBSTACLE
#define ATOMO_CUDA_OBSTACLE "no CUDA path"
#endif
const char* devices() { return ATOMO_CUDA_OBSTACLE; }
"""


@pytest.fixture
def kit(tmp_path):
    folder = tmp_path / "my packages/_kit"
    files = {
        "include/answer.h": "constexpr int kAnswer = 42;",
        "src/torch/module.cc": MODULE,
        "src/torch/devices_cpu.cc": CPU,
        "src/torch/devices_cuda.cc": 'const char* devices() { return "cuda"; }',
        "lib/libempty.a": "!<arch>\n",
    }
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return Kit(folder, "c++", None)


@pytest.fixture
def start(monkeypatch, tmp_path, kit):
    """Imports the adapter of a wheel that has `kit`, and was built without torch."""
    monkeypatch.setenv("ATOMO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(atexit, "register", lambda function: None)
    monkeypatch.setitem(sys.modules, "atomo._C", sys.modules["atomo._C"])
    # Linking torch's own libraries would take most of the time.
    small = installed_torch.libraries()[-1:]
    monkeypatch.setattr(installed_torch, "libraries", lambda cuda=False: small)

    def with_facts(**facts):
        build = SimpleNamespace(
            __file__=str(kit.folder.with_name("_build_info.py")),
            **{"ADAPTER_FOR": "", "COMPILER": "c++", "CUDA_MAJOR": ""} | facts,
        )
        monkeypatch.setitem(sys.modules, "atomo._build_info", build)
        return runpy.run_path(atomo._loader.__file__)["native"]

    return with_facts


def test_the_first_import_compiles_and_the_next_needs_no_compiler(
    start, monkeypatch, tmp_path, capsys
):
    first = start()
    assert (first.answer, first.devices) == (42, "no CUDA path")
    assert Path(first.__file__).is_relative_to(tmp_path / "cache")
    assert importlib.import_module("atomo._C") is first
    assert f"compiling its adapter for torch {torch.__version__}" in capsys.readouterr().err

    monkeypatch.setenv("CXX", "no-such-compiler")
    assert start().__file__ == first.__file__
    assert capsys.readouterr().err == ""

    monkeypatch.setattr(torch, "__version__", "9.9.9")
    with pytest.raises(ImportError, match=r"torch 9\.9\.9, but CXX names 'no-such-compiler'"):
        start()


def test_the_wheels_own_adapter_serves_its_torch(start, monkeypatch, tmp_path):
    assert start(ADAPTER_FOR=installed_torch.identity()) is atomo._loader.native
    assert not (tmp_path / "cache").exists()
    monkeypatch.setitem(sys.modules, "atomo._C", None)
    with pytest.raises(ImportError, match=r"compiled part did not load .* --force-reinstall"):
        start(ADAPTER_FOR=installed_torch.identity())


def test_a_checkout_that_was_never_built(monkeypatch):
    monkeypatch.setitem(sys.modules, "atomo._build_info", None)
    with pytest.raises(ImportError, match=r"without its compiled part.* pip install \."):
        runpy.run_path(atomo._loader.__file__)


@pytest.mark.parametrize(
    ("torch_cuda", "libraries", "devices"),
    [
        ("13.2", [], "^cuda$"),
        (None, [], "is not a CUDA build. Install a torch for CUDA 13"),
        ("12.6", [], "compiled for CUDA 13, and torch .* for CUDA 12.* nvcc of CUDA 12"),
        ("13.0", [RUNTIME], f"needs {RUNTIME}, which is neither"),
    ],
)
def test_the_cuda_codec_is_used_only_with_a_torch_that_suits_it(
    start, monkeypatch, tmp_path, torch_cuda, libraries, devices
):
    monkeypatch.setattr(torch.version, "cuda", torch_cuda)
    module = start(CUDA_MAJOR="13", CUDA_LIBRARIES=libraries, CUDA_TOOLKIT=str(tmp_path))
    assert re.search(devices, module.devices)


def test_torchs_cuda_library_comes_before_the_toolkits(monkeypatch, tmp_path):
    monkeypatch.setattr(torch, "__file__", str(tmp_path / "torch/__init__.py"))
    for folder in (tmp_path / "toolkit", tmp_path / "nvidia/cu13/lib"):
        folder.mkdir(parents=True)
        (folder / RUNTIME).touch()
        assert installed_torch.cuda_library(RUNTIME, tmp_path / "toolkit") == folder / RUNTIME


def test_a_portable_wheel_takes_no_cuda_library_from_the_working_folder(
    start, monkeypatch, tmp_path
):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.chdir(tmp_path)
    (tmp_path / RUNTIME).touch()
    module = start(COMPILER="", CUDA_MAJOR="13", CUDA_LIBRARIES=[RUNTIME], CUDA_TOOLKIT="")
    assert (
        f"{RUNTIME}, which is neither among torch's libraries nor in {sys.prefix}" in module.devices
    )


def test_a_failed_compile_shows_the_first_error(start, kit):
    noise = "#warning noise\n" * 30
    (kit.folder / "src/torch/added.cc").write_text(f"{noise}int x = gone_from_torch();\n{noise}")
    with pytest.raises(ImportError, match=r"(?s)added\.cc:31.*gone_from_torch.*upgrade") as caught:
        start()
    assert "noise" not in str(caught.value)


def test_a_compiler_that_is_killed(start, monkeypatch):
    monkeypatch.setenv("CXX", "sh -c 'kill -KILL $$'")
    with pytest.raises(ImportError, match=r"killed\. It needs .* memory"):
        start()


def test_no_compiler(start, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ImportError, match=r"found none of /gone/c\+\+, .*apt-get install g\+\+"):
        start(COMPILER="/gone/c++")


def test_no_python_headers(start, monkeypatch, tmp_path):
    monkeypatch.setattr(sysconfig, "get_path", lambda name: str(tmp_path))
    package = f"python3.{sys.version_info.minor}-dev"
    with pytest.raises(ImportError, match=rf"no Python\.h.* apt-get install {package}"):
        start()


def test_a_torch_that_is_too_old(start, monkeypatch):
    monkeypatch.setattr(torch, "__version__", "2.6.0+cpu")
    with pytest.raises(ImportError, match=r"needs torch 2\.7 or later, not 2\.6\.0"):
        start()


def test_the_key_changes_with_all_that_an_adapter_depends_on(kit, monkeypatch):
    keys = [kit.key()]
    changes = [
        (torch, "__version__", "9.9.9"),
        (torch.version, "git_version", "abc"),
        (torch.version, "cuda", "99.0"),
        (installed_torch, "libraries", lambda: [Path(__file__)]),
        (sysconfig, "get_config_var", lambda name: "cpython-399-riscv64"),
        (platform, "libc_ver", lambda: ("glibc", "9.9")),
    ]
    for change in changes:
        monkeypatch.setattr(*change)
        keys.append(kit.key())
    for name in ("lib/libempty.a", "include/answer.h", "src/torch/module.cc", "src/torch/new.cc"):
        (kit.folder / name).write_text("changed")
        keys.append(kit.key())
    keys.append(dataclasses.replace(kit, cuda=CudaCodec("1", [], kit.folder)).key())
    assert len(set(keys)) == len(keys)


def test_the_key_is_the_same_in_another_place(kit, tmp_path):
    copy = shutil.copytree(kit.folder, tmp_path / "elsewhere")
    assert Kit(copy, "clang++", None).key() == kit.key()


def test_the_installed_kit_has_every_file_that_the_adapter_includes():
    def find(name):
        return [
            path for part in ("include", "src") if (path := INSTALLED_KIT / part / name).exists()
        ]

    sources = {path.name for path in (ROOT / "src/torch").glob("*.cc")} - {"devices_engine.cc"}
    pending, seen = [f"torch/{name}" for name in sources], set()
    while pending:
        seen.add(name := pending.pop())
        assert find(name), f"the wheel lacks {name}"
        text = find(name)[0].read_text()
        pending += set(re.findall(r'#include "(.+)"', text)) - seen
        # A machine that compiles the adapter need have none of these.
        assert not re.search(r"#include <(hwy/|Eigen/|xxhash|cuda|nccl|\w+/cuda/)", text), name
    assert "reducer/reducer.h" in seen


def test_the_compiled_core_needs_only_what_any_linux_has_and_the_kit_brings():
    """So one wheel serves every Python and torch, with or without CUDA."""
    listing = subprocess.check_output(["objdump", "-p", INSTALLED_KIT / "lib/libatomo_cpu.so"])
    needed = set(re.findall(r"NEEDED +(\S+)", listing.decode()))
    assert "libstdc++.so.6" in needed
    system = re.compile(r"ld-linux|lib(c|m|dl|pthread|gcc_s|stdc\+\+)\.so")
    others = {name for name in needed if not system.match(name)}
    assert others <= set(os.listdir(INSTALLED_KIT / "lib"))


def test_the_adapter_takes_the_core_from_that_library():
    listing = subprocess.check_output(["nm", "-DC", atomo._loader.native.__file__], text=True)
    assert " U atomo::Reducer::" in listing


def test_the_license_of_each_library_that_is_compiled_in_is_installed():
    releases = json.loads((ROOT / "cmake/dependencies.json").read_text())
    names = {*releases, "cuRAND"} - {"GoogleTest"}
    files = importlib.metadata.files("atomo-torch")
    assert names <= {file.stem for file in files if file.parent.name == "licenses"}


def test_the_version_is_the_distributions():
    assert atomo.__version__ == importlib.metadata.version("atomo-torch")


def test_the_build_and_the_metadata_name_the_same_oldest_torch():
    major, minor = installed_torch.OLDEST_TORCH
    assert f'"torch>={major}.{minor}"' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.parametrize(
    ("wanted", "printed"),
    [
        ("", "^$"),
        ("8.0;9.0a+PTX", r"ARCHITECTURES \[==\[80-real;90a\]"),
        ("Ampere", "ARCHITECTURES_ERROR .* has 'Ampere'"),
    ],
)
def test_a_build_without_torch_still_takes_the_architectures(monkeypatch, wanted, printed):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", wanted)
    command = [sys.executable, "-I", "-S", ROOT / "cmake/describe_torch.py"]
    assert re.search(printed, subprocess.check_output(command, text=True))


@pytest.mark.parametrize(("abi", "count"), [("_cxxabi1016", 3), ("_libstdcpp_gxx_abi_1xxx", 0)])
def test_only_an_old_pybind11_is_told_torchs_compiler(monkeypatch, abi, count):
    for name, value in {"COMPILER_TYPE": "_gcc", "STDLIB": "_libstdcpp", "BUILD_ABI": abi}.items():
        monkeypatch.setattr(torch._C, f"_PYBIND11_{name}", value, raising=False)
    expected = [
        '-DPYBIND11_COMPILER_TYPE="_gcc"',
        '-DPYBIND11_STDLIB="_libstdcpp"',
        '-DPYBIND11_BUILD_ABI="_cxxabi1016"',
    ]
    options = installed_torch.compile_options()
    assert [option for option in options if "PYBIND11" in option] == expected[:count]


def test_another_pybind11_than_torchs_is_refused(tmp_path):
    header, library = tmp_path / "detail/internals.h", tmp_path / "libtorch_python.so"
    header.parent.mkdir()
    library.write_bytes(b"\0__pybind11_internals_v11_system_libstdcpp__\0")
    header.write_text("#    define PYBIND11_INTERNALS_VERSION 11\n")
    installed_torch.require_torchs_pybind11(tmp_path, library)
    header.write_text("#    define PYBIND11_INTERNALS_VERSION 12\n")
    with pytest.raises(ImportError, match=r"version 11 .* version 12\. .* pybind11-abi=11"):
        installed_torch.require_torchs_pybind11(tmp_path, library)


@pytest.mark.skipif(shutil.which("cmake") is None, reason="cmake is not on PATH")
def test_a_dependency_that_is_neither_installed_nor_at_its_url(tmp_path):
    url = (tmp_path / "none.tar.gz").as_uri()
    options = ["-DCMAKE_DISABLE_FIND_PACKAGE_hwy=ON", f"-DATOMO_HIGHWAY_URL={url}"]
    done = subprocess.run(
        ["cmake", "-S", ROOT, "-B", tmp_path, *options], capture_output=True, text=True
    )
    message = " ".join(done.stderr.split())
    assert done.returncode != 0
    assert f"Atomo needs Highway, which is not installed, and takes it from {url}" in message
    assert "apt-get install libhwy-dev" in message
