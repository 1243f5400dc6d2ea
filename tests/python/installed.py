"""The check that scripts/check-packaging runs after each step."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Where torch reads the entry point, the first import is the one inside init_process_group.
RANK = """
import sys, torch, torch.distributed as dist
if not hasattr(dist.Backend, "_ensure_backend_registered"):
    import atomo
rank, count = map(int, sys.argv[2:])
dist.init_process_group("atomo", init_method=sys.argv[1], rank=rank, world_size=count)
values = torch.full([100_000], rank + 1.0)
dist.all_reduce(values)
assert torch.allclose(values, torch.tensor(count * (count + 1) / 2), rtol=0.02), values
import atomo
stats = atomo.backend_stats()
assert 0 < 4 * stats["payload_bytes"] < stats["dense_bytes"], stats
dist.destroy_process_group()
print(atomo._loader.native.__file__)
"""


def import_together(count):
    """Gives the adapter's file, and how many of the ranks compiled it."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    options["env"] = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", RANK, f"file://{folder}/store"]
        ranks = [subprocess.Popen([*command, str(i), str(count)], **options) for i in range(count)]
        files, errors = zip(*(rank.communicate() for rank in ranks), strict=True)
    for rank, error in zip(ranks, errors, strict=True):
        assert rank.returncode == 0, error
    assert len(set(files)) == 1, files
    return Path(files[0].strip()), "".join(errors).count("Atomo is compiling")


def train_every_way():
    from training import FORMS, Cnn, train, wrap

    methods = ("dense", "qsgd:bits=8", "spectral:s=3")
    runs = [[train(wrap(Cnn, method, form)[0]) for form in FORMS] for method in methods]
    return train(wrap(Cnn, None)[0]), runs


def check_training():
    from ranks import run_ranks
    from training import relative_error, same_bits

    (plain, runs), (_, others) = run_ranks(2, train_every_way)
    assert same_bits(runs, others)
    assert all(same_bits(*forms) for forms in runs)
    assert same_bits(runs[0][0], plain)
    assert 0 < relative_error(runs[1][0][-1], plain[-1]) < 0.02


def mapped_files():
    return {Path(word) for word in Path("/proc/self/maps").read_text().split() if "/" in word}


def check_portable():
    """The wheel takes nothing from the machine that built it, even where that is this one."""
    import torch

    before = mapped_files()
    import atomo
    from atomo import _build_info

    assert _build_info.COMPILER == _build_info.CUDA_TOOLKIT == _build_info.ADAPTER_FOR == ""
    package, packages = Path(atomo.__file__).parent, Path(torch.__file__).resolve().parents[1]
    library = package / "_kit/lib/libatomo_cpu.so"
    paths = re.findall(r"R(?:UN)?PATH +(.*)", output_of("objdump", "-p", library))
    assert paths == ["$ORIGIN"], paths

    homes = [package.resolve(), packages, Path(os.environ["ATOMO_CACHE_DIR"]).resolve()]
    added = {path for path in mapped_files() - before if ".cpython-" not in path.name}
    assert library.resolve() in added
    cuda = {path for path in mapped_files() if re.match("libcu(dart|blas|solver)", path.name)}
    strangers = [path for path in added | cuda if not any(map(path.is_relative_to, homes))]
    assert not strangers, strangers


def output_of(*command):
    variables = {"GLOO_SOCKET_IFNAME": "lo", "ATOMO_HOSTS": "left,right"}
    return subprocess.check_output(command, env=os.environ | variables, text=True)


def check_commands():
    assert "The self-check passed." in output_of(Path(sys.prefix, "bin/atomo"), "doctor")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    run = ["-m", "atomo", "run", "--method", "qsgd:bits=4", Path(__file__).with_name("unedited.py")]
    with tempfile.TemporaryDirectory() as folder:
        output_of(*torchrun, *run, "ddp", folder)
        share = json.loads(Path(folder, "ddp.0").read_text())["of_dense"]
    assert 1 / 8 < share < 1 / 6, share
    print(f"Under atomo run, {1 / share:.1f} times fewer bytes reached the sockets")


def check_package():
    import torch

    import atomo
    from atomo import _build_info
    from atomo._loader import native

    package = Path(atomo.__file__).parent
    assert package.is_relative_to(sys.prefix), f"{package} is not the installed copy"
    assert (package / "py.typed").exists()

    mapped = mapped_files()
    assert all(package in path.parents for path in mapped if path.name.startswith("libhwy."))

    major = _build_info.CUDA_MAJOR
    suits = (torch.version.cuda or "none").split(".")[0] == major
    assert native.built_with_cuda() == suits
    assert not suits or sum(f"libcudart.so.{major}" in path.name for path in mapped) == 1
    try:
        native.require_supported_device(torch.device("cuda:0"))
        refusal = None
    except ValueError as error:
        refusal = str(error)
    assert (refusal is None) == suits
    assert suits or (f"CUDA {major}" if major else "no CUDA path") in refusal
    print(f"Atomo {atomo.__version__}, torch {torch.__version__}: {refusal or 'has the CUDA path'}")


def main(step):
    cache = Path(os.environ["ATOMO_CACHE_DIR"])
    known, start = set(cache.rglob("*.so")), time.monotonic()
    adapter, compiles = import_together(3)
    print(f"{adapter}, after {compiles} compile(s) and {time.monotonic() - start:.0f} s")
    is_cached = adapter.is_relative_to(cache)
    assert compiles == (is_cached and adapter not in known)
    if step in ("pip", "uv", "no-isolation", "wheel"):  # An isolated build must have had no torch.
        assert is_cached == (step != "no-isolation")

    os.environ["CXX"] = "false"  # Nothing is compiled from here on.
    if step == "wheel":
        check_portable()
        check_commands()
    check_package()
    check_training()
    print("ok")


if __name__ == "__main__":
    main(sys.argv[1])
