"""Runs commands side by side under a time limit, and leaves none of their processes behind."""

import contextlib
import ctypes
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from gpu_report import ROOT

# An interrupted command has this long to say where it was, as pytest does, before it is killed.
GRACE_SECONDS = 3.0
_PR_SET_CHILD_SUBREAPER = 36


@dataclass(frozen=True)
class Command:
    name: str
    arguments: Sequence[str | Path]
    variables: Mapping[str, str] = field(default_factory=dict)  # Added to the environment.


@dataclass
class Outcome:
    lines: list[str] = field(default_factory=list)
    failure: str | None = None


class _Process:
    def __init__(self, command: Command, on_line: Callable[[str, str], None]) -> None:
        self.outcome = Outcome()
        self._name, self._on_line = command.name, on_line
        # Unlike a pipe, a file neither blocks its writers nor has to be closed by all of them.
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._bytes_read = 0
        self._popen: subprocess.Popen[bytes] | None = None
        try:
            self._popen = subprocess.Popen(
                command.arguments,
                cwd=ROOT,
                env={**os.environ, **command.variables},
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            self.outcome.failure = f"could not start {command.arguments[0]} ({error.strerror})"

    def is_running(self) -> bool:
        self._read(whole_lines=True)
        status = self._popen.poll() if self._popen else 0
        if status and not self.outcome.failure:
            how = f"status {status}" if status > 0 else f"the signal '{signal.strsignal(-status)}'"
            self.outcome.failure = f"ended with {how}"
        return status is None

    def stop(self, number: signal.Signals, reason: str) -> None:
        if self._popen and self.is_running():
            self.outcome.failure = self.outcome.failure or reason
            os.killpg(self._popen.pid, number)

    def close(self) -> None:
        self.stop(signal.SIGKILL, "was stopped")
        if self._popen:
            self._popen.wait()
        self._read(whole_lines=False)
        self._output.close()

    def _read(self, whole_lines: bool) -> None:
        unread = os.fstat(self._output.fileno()).st_size - self._bytes_read
        data = os.pread(self._output.fileno(), unread, self._bytes_read)
        if whole_lines:
            data = data[: data.rfind(b"\n") + 1]
        self._bytes_read += len(data)
        for line in data.decode(errors="replace").splitlines():
            self.outcome.lines.append(line)
            self._on_line(self._name, line)


def run(
    commands: Sequence[Command],
    seconds: float,
    on_line: Callable[[str, str], None],
    *,
    one_job: bool = False,
) -> list[Outcome]:
    """`on_line` gets a command's name and each line of its output, as it comes.

    If the commands are the ranks of `one_job`, the others are stopped soon after one has failed.
    """
    deadline, reason = time.monotonic() + seconds, "reached the time limit"
    with _orphans_killed_at_exit(), contextlib.ExitStack() as stack:
        processes = []
        for command in commands:
            processes.append(_Process(command, on_line))
            stack.callback(processes[-1].close)

        def running_before(moment: float) -> bool:
            time.sleep(0.05)
            return sum(process.is_running() for process in processes) > 0 and (
                time.monotonic() < moment
            )

        while running_before(deadline):
            failed = one_job and any(process.outcome.failure for process in processes)
            if failed and time.monotonic() + GRACE_SECONDS < deadline:
                deadline, reason = time.monotonic() + GRACE_SECONDS, "lost another rank"
        for process in processes:
            process.stop(signal.SIGINT, reason)
        deadline = time.monotonic() + GRACE_SECONDS
        while running_before(deadline):
            pass
    return [process.outcome for process in processes]


@contextlib.contextmanager
def _orphans_killed_at_exit() -> Iterator[None]:
    """Ninja's compilers and torchrun's ranks leave their process group, so its signals miss them.

    As a subreaper, this process inherits them instead. Waiting for them also adds their CPU time
    to that of its children.
    """
    prctl = ctypes.CDLL(None).prctl
    earlier = _children()
    prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1))
    try:
        yield
    finally:
        while orphans := _children() - earlier:
            for pid in orphans:
                os.kill(pid, signal.SIGKILL)
            for pid in orphans:
                os.waitpid(pid, 0)
        prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(0))


def _children() -> set[int]:
    children = set()
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):  # The process has gone since the folder was listed.
            parent = Path("/proc", name, "stat").read_bytes().rpartition(b")")[2].split()[1]
            if int(parent) == os.getpid():
                children.add(int(name))
    return children
