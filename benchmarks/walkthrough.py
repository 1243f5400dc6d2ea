"""Follow docs/start/two-machines.md on two network namespaces, and check what it promises.

The commands come from the page itself. The bytes that Atomo reports must be those that the network
interface counted, and the two runs must reach the same loss. It needs root.

    sudo .venv/bin/python benchmarks/walkthrough.py --wheel dist/atomo_torch-*.whl
"""

import argparse
import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import time
import venv
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import links

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/start/two-machines.md"
RATE = "1gbit"
_LAST_HEADING = "## Your own script"
# A block of commands, and the sample of its output if that comes straight after it.
_BLOCK = re.compile(r"```sh\n(?P<commands>[^`]+)```\n(?:\n```text\n(?P<sample>(?s:.*?))```\n)?")
_QUICKER = {"plain_gpt.py": "plain_gpt.py --steps 8", "atomo link": "atomo link --seconds 1"}
_TIMEOUT_SECONDS = 900
_LINK_TIMING_BYTES = 11 * 2**20  # Atomo sends at most this to time the link, and does not count it.


@dataclass(frozen=True)
class Step:
    """A block of the page, as it went on the first host."""

    commands: str
    sample: str | None
    output: str
    received_bytes: int
    seconds: float


def follow(wheel: Path | None = None, quick: bool = False) -> Iterator[Step]:
    """Run each block on both hosts. Without a wheel, this environment's Atomo serves both."""
    with links.shaped_hosts(2, RATE) as hosts, tempfile.TemporaryDirectory() as temporary:
        homes = [Path(temporary, host.namespace) for host in hosts]
        variables = [_prepare(home, wheel) for home in homes]
        settings = ""
        for block in _BLOCK.finditer(PAGE.read_text("utf-8").partition(_LAST_HEADING)[0]):
            commands = block["commands"]
            if "launch()" in commands:  # Each block gets a new shell, so this goes before each.
                settings = commands
                continue
            if "pip install" in commands and wheel is None:
                continue
            script = settings + commands
            for slow, quicker in _QUICKER.items() if quick else ():
                script = script.replace(slow, quicker)
            before, start = hosts[0].received_bytes(), time.monotonic()
            output = _run_on_both(script, hosts, homes, variables)
            received, seconds = hosts[0].received_bytes() - before, time.monotonic() - start
            yield Step(commands, block["sample"], output, received, seconds)


def _prepare(home: Path, wheel: Path | None) -> dict[str, str]:
    """Give a host the files that the page asks for, and return its environment variables."""
    home.mkdir()
    shutil.copy(ROOT / "examples/plain_gpt.py", home)
    programs = Path(sys.executable).parent
    variables = {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    if wheel is not None:
        shutil.copy(wheel, home)
        programs = _environment_without_atomo(home / "environment")
        # The hosts share a cache that starts empty, so one of them compiles the adapter.
        variables |= {"PIP_NO_INDEX": "1", "ATOMO_CACHE_DIR": str(home.parent / "cache")}
    return {**os.environ, **variables, "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}


def _environment_without_atomo(folder: Path) -> Path:
    """The hosts have no way to a package index, so they get links to this Python's packages."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for source in (Path(entry) for entry in sys.path if entry.endswith("site-packages")):
        for package in source.glob("*"):
            link = packages / package.name
            if not ("atomo" in package.name or package.suffix == ".pth" or link.exists()):
                link.symlink_to(package)
    torchrun = folder / "bin/torchrun"
    torchrun.write_text('#!/bin/sh\nexec python -m torch.distributed.run "$@"\n')
    torchrun.chmod(0o755)
    return folder / "bin"


def _run_on_both(
    script: str, hosts: list[links.Host], homes: list[Path], variables: list[dict[str, str]]
) -> str:
    """Return what the first host printed, or raise with what both did."""
    with contextlib.ExitStack() as cleanup:
        shells = []
        for node, (host, home) in enumerate(zip(hosts, homes, strict=True)):
            shell = subprocess.Popen(
                host.command("bash", "-ec", script.replace("NODE=0", f"NODE={node}")),
                cwd=home,
                env=variables[node],
                stdout=cleanup.enter_context((home / "output").open("w")),
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            cleanup.callback(_stop, shell)
            shells.append(shell)
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while (codes := {shell.poll() for shell in shells}) <= {None, 0}:
            if codes == {0} or time.monotonic() > deadline:
                break
            time.sleep(0.1)
    outputs = [(home / "output").read_text() for home in homes]
    if codes != {0}:
        raise RuntimeError("\n".join(["This failed, or did not end:", script, *outputs]))
    # PyTorch warns of each peer whose name it cannot look up, and the hosts have no name server.
    return re.sub(r".*hostname of the client socket cannot be retrieved.*\n", "", outputs[0])


def _stop(shell: subprocess.Popen[bytes]) -> None:
    if shell.poll() is None:
        os.killpg(shell.pid, signal.SIGTERM)  # torchrun passes this on to its ranks.
        shell.wait()


def faults(steps: list[Step]) -> Iterator[str]:
    """What the two runs of the example got wrong."""
    plain, compressed = (step for step in steps if "plain_gpt.py" in step.commands)
    logged = re.findall(
        r"hosts: (\S+) MB, where a dense ring would move (\S+) MB", compressed.output
    )
    if not logged:
        yield "Atomo reported no bytes between the hosts."
        return
    moved, ring = (1e6 * float(figure) for figure in logged[-1])
    if ring < 7 * moved:
        yield f"The bytes fell only from {ring:.4g} to {moved:.4g}."
    for step, reported, unreported in [(plain, ring, 0), (compressed, moved, _LINK_TIMING_BYTES)]:
        # The interface also counts the packets' headers.
        if not 0.99 * reported < step.received_bytes < 1.06 * reported + unreported:
            yield f"Atomo reported {reported:.4g} bytes, but {step.received_bytes:.4g} crossed."
    expected, losses = (re.findall(r"loss (\S+),", step.output) for step in (plain, compressed))
    pairs = zip(map(float, expected), map(float, losses), strict=True)
    if not expected or not all(abs(loss / dense - 1) < 0.01 for dense, loss in pairs):
        yield f"The losses are {losses}, and were {expected} without Atomo."


def write_samples(steps: list[Step]) -> None:
    page = PAGE.read_text("utf-8")
    for step in steps:
        if step.sample is not None:
            opening = f"{step.commands}```\n\n```text\n"
            page = page.replace(opening + step.sample, opening + step.output)
    PAGE.write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description="Follow the walk-through for two machines.")
    parser.add_argument("--wheel", type=Path, help="install this into new environments first")
    parser.add_argument("--write", action="store_true", help="put the outputs into the page")
    options = parser.parse_args()
    if options.wheel is not None and not options.wheel.is_file():
        parser.error(f"there is no wheel at {options.wheel}; scripts/wheel builds one into dist/")

    steps = []
    for step in follow(options.wheel):
        steps.append(step)
        print(f"$ {step.commands}{step.output}", end="")
        print(f"[{step.seconds:.0f} s, {step.received_bytes / 1e6:.1f} MB received]\n", flush=True)
    print(f"All steps took {sum(step.seconds for step in steps):.0f} s, at {RATE}.")
    if found := list(faults(steps)):
        sys.exit("\n".join(found))
    print("The interface's counter agrees with the log, and the two runs' losses with each other.")
    if options.write:
        write_samples(steps)


if __name__ == "__main__":
    main()
