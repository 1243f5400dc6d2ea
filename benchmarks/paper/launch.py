"""Starts the ranks of one experiment."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import links

KINDS = ("shaped", "local", "cluster")


@dataclass(frozen=True)
class Launcher:
    """`shaped` gives each rank a slow link on this machine, `local` lets them share memory, and
    `cluster` leaves their places to `mpirun`, a command in which {} stands for their number."""

    kind: str
    mpirun: str

    def link(self, rate: str) -> str:
        return rate if self.kind == "shaped" else self.kind

    def unshaped(self) -> "Launcher":
        """For runs whose time does not count."""
        return Launcher("local", self.mpirun) if self.kind == "shaped" else self

    def run(self, ranks: int, rate: str, arguments: list[str]) -> None:
        """Run Python with these arguments on each rank, and exit if one fails."""
        environment = dict(os.environ)
        if self.kind != "cluster":
            interface = links.INTERFACE if self.kind == "shaped" else "lo"
            environment |= {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": interface}
        with contextlib.ExitStack() as stack:
            # Under mpi4py's module, one rank's exception ends them all.
            command = [
                *self._prefix(ranks, rate, stack),
                sys.executable,
                "-m",
                "mpi4py",
                *arguments,
            ]
            try:
                process = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL)
            except FileNotFoundError:
                sys.exit(f"There is no {command[0]} here. Run: scripts/setup benchmarks")
            stack.callback(_end, process)
            if process.wait() != 0:
                sys.exit("A rank failed. The same command goes on from what was saved.")

    def _prefix(self, ranks: int, rate: str, stack: contextlib.ExitStack) -> list[str]:
        if self.kind == "cluster":
            return shlex.split(self.mpirun.replace("{}", str(ranks)))
        if self.kind == "local":
            return links.local_mpirun(ranks)
        hosts = stack.enter_context(links.shaped_hosts(ranks, rate))
        return links.mpirun(hosts, Path(stack.enter_context(tempfile.TemporaryDirectory())))


def _end(process: "subprocess.Popen[bytes]") -> None:
    """Ctrl-C has reached mpirun too, and at a second signal it would leave its ranks behind."""
    for seconds, next_signal in ((3, signal.SIGTERM), (15, signal.SIGKILL)):
        try:
            process.wait(seconds)
        except subprocess.TimeoutExpired:  # It can also deadlock as it ends.
            process.send_signal(next_signal)
    process.wait()
