"""Keeps compiled adapters, and has one process compile while the others wait.

A file is named by its checksum, appears by a rename and never changes. So nothing half written or
damaged is loaded, and the lock only saves work: all stays right where it fails, as it may between
the nodes of a cluster.
"""

import contextlib
import errno
import fcntl
import hashlib
import os
import socket
import stat
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

_LOCK_TIMEOUT_SECONDS = 600.0  # After this long, the lock's holder counts as stuck.
_ADVICE = "Set ATOMO_CACHE_DIR to a folder that you can write to and run programs from."


def roots() -> list[Path]:
    """The user's cache, and then a temporary one for when that cannot be written."""
    xdg = os.environ.get("XDG_CACHE_HOME", "")
    home = Path(xdg if os.path.isabs(xdg) else os.path.expanduser("~/.cache"))
    found = []
    if chosen := os.environ.get("ATOMO_CACHE_DIR"):
        found.append(Path(os.path.abspath(os.path.expanduser(chosen))))
    elif home.is_absolute():
        found.append(home / "atomo")
    with contextlib.suppress(OSError):
        found.append(private_folder())
    return found


def private_folder() -> Path:
    """A temporary folder that only this user can write to, so that code may be run from it."""
    folder = Path(tempfile.gettempdir(), f"atomo-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()  # Another user could have made it.
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(
            f"{folder} must be a folder that only you can write to; remove it, or set TMPDIR to "
            "another place"
        )
    return folder


def obtain(
    key: str, title: str, make: Callable[[Path], None], load: Callable[[Path], ModuleType]
) -> ModuleType:
    """Load the file that is cached under `key`. If none loads, `make` writes one first.

    Both callbacks fail by raising ImportError. Processes that waited for a failed `make` raise its
    error too, and a process that comes later tries again.
    """
    folders = [root / key for root in roots()]
    old_failures = _failures(folders)
    if module := _load_cached(folders, load):
        return module

    home = next(filter(_is_writable, folders), None)
    if home is None:
        tried = [str(folder.parent) for folder in folders]
        raise ImportError(
            f"Atomo must compile {title}, but can write to none of {tried}. {_ADVICE}"
        )
    with _lock(folders):
        if module := _load_cached(folders, load):
            return module
        if new_failures := _failures(folders) - old_failures:
            raise ImportError(new_failures.pop().partition("\n")[2])
        print(
            f"Atomo is compiling {title}, once, into {home}. This takes a minute or two.",
            file=sys.stderr,
            flush=True,
        )
        try:
            return _make_and_load(folders, title, make, load)
        except ImportError as error:
            report = f"{error}\n(This was in process {os.getpid()} on {socket.gethostname()}.)"
            with contextlib.suppress(OSError):
                _write(home / "failure", f"{uuid.uuid4()}\n{report}".encode(errors="replace"))
            raise


def _name_for(content: bytes) -> str:
    return f"adapter-{hashlib.sha256(content).hexdigest()[:20]}.so"


def _is_intact(path: Path) -> bool:
    try:
        return path.name == _name_for(path.read_bytes())
    except OSError:
        return False


def _load_cached(folders: list[Path], load: Callable[[Path], ModuleType]) -> ModuleType | None:
    """An intact file that does not load here stays, since it may serve another node."""
    for folder in folders:
        with contextlib.suppress(OSError):
            for path in filter(_is_intact, sorted(folder.glob("adapter-*.so"))):
                with contextlib.suppress(ImportError):
                    return load(path)
    return None


def _make_and_load(
    folders: list[Path],
    title: str,
    make: Callable[[Path], None],
    load: Callable[[Path], ModuleType],
) -> ModuleType:
    try:
        with tempfile.TemporaryDirectory(prefix="atomo-compile-") as scratch:
            make(Path(scratch, "adapter.so"))
            content = Path(scratch, "adapter.so").read_bytes()
    except OSError as error:
        raise ImportError(
            f"Atomo could not compile {title}: {error}. It needs a compiler that runs (CXX) and "
            "room for temporary files (TMPDIR)."
        ) from error

    problems = []
    for folder in folders:  # A quota may be full, or a mount may forbid programs.
        path = folder / _name_for(content)
        try:
            if not _is_intact(path):
                _write(path, content)
            return load(path)
        except (OSError, ImportError) as error:
            problems.append(f"  in {folder}: {error}")
    advice = (
        f"If the folder is at fault: {_ADVICE} If a symbol or a version is missing, name in CXX a "
        "compiler that suits this Python's C++ library, or install Atomo again."
    )
    raise ImportError("\n".join([f"Atomo compiled {title}, but cannot use it", *problems, advice]))


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f"{uuid.uuid4()}.part")
    try:
        part.write_bytes(content)
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)


def _failures(folders: list[Path]) -> set[str]:
    """The stored reports of failed compilations. A unique first line tells repeats apart."""
    found = set()
    for folder in folders:
        with contextlib.suppress(OSError):
            found.add((folder / "failure").read_text(encoding="utf-8", errors="replace"))
    return found


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@contextlib.contextmanager
def _lock(folders: list[Path]) -> Iterator[None]:
    """Lock the first folder whose file system has locks. The lock is freed if its holder dies."""
    with contextlib.ExitStack() as held:
        for folder in filter(_is_writable, folders):
            with contextlib.suppress(OSError):
                descriptor = held.enter_context((folder / "lock").open("ab")).fileno()
                if _wait_for(descriptor):
                    # Closing would not free the lock if another thread has forked meanwhile.
                    held.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
                break
        yield


def _wait_for(descriptor: int) -> bool:
    deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                raise
            time.sleep(0.05)
        else:
            return True
    return False
