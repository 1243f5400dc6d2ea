"""The cache of adapters, with text for a library and threads or light processes for ranks."""

import errno
import fcntl
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from atomo._loader import cache

# A rank that skips the import of torch. It compiles until its input ends.
RANK = """
import runpy, sys
def make(path):
    path.write_text("half")
    print("compiling", flush=True)
    sys.stdin.read()
    path.write_text("code")
obtain = runpy.run_path(sys.argv[1])["obtain"]
print("started", flush=True)
print(obtain("key", "it", make, lambda path: path.read_text()))
"""


@pytest.fixture(autouse=True)
def places(monkeypatch, tmp_path):
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("ATOMO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return SimpleNamespace(own=tmp_path / "cache", spare=tmp_path / f"tmp/atomo-{os.getuid()}")


class Maker:
    def __init__(self, text="code", seconds=0.0, error=None):
        self.text, self.seconds, self.error, self.calls = text, seconds, error, []

    def __call__(self, path):
        self.calls.append(path)
        time.sleep(self.seconds)
        if self.error:
            raise self.error
        path.write_text(self.text)


def load(path):
    return SimpleNamespace(path=path, text=path.read_text())


def obtain(make, key="key", load=load):
    return cache.obtain(key, "it", make, load)


def together(count, function):
    barrier = threading.Barrier(count)
    with ThreadPoolExecutor(count) as pool:
        return [pool.submit(lambda: (barrier.wait(), function())[1]) for _ in range(count)]


@pytest.fixture
def start_rank():
    ranks = []

    def start():
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-S", "-c", RANK, cache.__file__]
        ranks.append(subprocess.Popen(command, text=True, **pipes))
        assert ranks[-1].stdout.readline() == "started\n"
        return ranks[-1]

    yield start
    for rank in ranks:
        with rank:
            rank.kill()


def test_each_key_is_compiled_and_announced_once(places, capsys):
    old, new = Maker("old"), Maker("new")
    assert [obtain(make, make.text).text for make in (old, new, old, new)] == ["old", "new"] * 2
    assert len(old.calls) == len(new.calls) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert str(places.own / "old") in first
    assert str(places.own / "new") in second
    assert not old.calls[0].parent.exists()


def test_processes_that_start_together_share_one_compile(start_rank):
    builder = start_rank()
    assert builder.stdout.readline() == "compiling\n"
    waiters = [start_rank() for _ in range(4)]
    out, err = builder.communicate(timeout=30)
    assert (out, err.count("Atomo is compiling")) == ("code\n", 1)
    assert [rank.communicate(timeout=30) for rank in waiters] == [("code\n", "")] * 4


def test_a_waiter_takes_over_from_a_killed_builder(start_rank):
    builder = start_rank()
    assert builder.stdout.readline() == "compiling\n"
    waiter = start_rank()
    builder.kill()
    assert waiter.communicate(timeout=30)[0] == "compiling\ncode\n"


def test_a_stuck_builder_is_not_waited_for_for_ever(start_rank, monkeypatch):
    assert start_rank().stdout.readline() == "compiling\n"
    monkeypatch.setattr(cache, "_LOCK_TIMEOUT_SECONDS", 0.1)
    assert obtain(Maker("mine")).text == "mine"


def test_waiters_share_a_failure_and_the_next_import_tries_again():
    broken = Maker(seconds=0.5, error=ImportError("no such type"))
    for attempt in (1, 2):
        for rank in together(4, lambda: obtain(broken)):
            with pytest.raises(ImportError, match=r"^no such type"):
                rank.result()
        assert len(broken.calls) == attempt
    assert obtain(Maker()).text == "code"


@pytest.mark.parametrize("damage", ["", "co", "c0de"])
def test_a_damaged_file_is_replaced_and_never_loaded(damage):
    obtain(Maker()).path.write_text(damage)
    make = Maker()
    assert [obtain(make).text for _ in range(2)] == ["code", "code"]
    assert len(make.calls) == 1


def test_nodes_that_cannot_load_each_others_files_keep_one_each():
    def on(node):
        def load_own(path):
            if path.read_text() != node.text:
                raise ImportError("version GLIBCXX not found")
            return load(path)

        return obtain(node, load=load_own).text

    a, b = Maker("a"), Maker("b")
    assert [on(node) for node in (a, b, a, b)] == ["a", "b", "a", "b"]
    assert len(a.calls) == len(b.calls) == 1


@pytest.mark.parametrize("lockable", ["spare", "none"])
def test_a_file_system_without_locks(monkeypatch, places, lockable):
    def flock(descriptor, operation, flock=fcntl.flock):
        path = os.readlink(f"/proc/self/fd/{descriptor}")
        if lockable == "none" or not path.startswith(str(places.spare)):
            raise OSError(errno.ENOSYS, "no locks")
        flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    make = Maker(seconds=0.2)
    results = [rank.result() for rank in together(4, lambda: obtain(make))]
    assert {(each.text, each.path.parent.parent) for each in results} == {("code", places.own)}
    assert len(make.calls) == 1 or lockable == "none"


def test_a_home_that_cannot_be_written(places):
    places.own.touch()  # Modes would not stop root.
    make = Maker()
    assert [obtain(make).path.parent.parent for _ in range(2)] == [places.spare] * 2
    assert len(make.calls) == 1


def test_a_filled_cache_is_used_without_a_write(places):
    path = obtain(Maker()).path
    (path.parent / "lock").unlink()
    assert obtain(Maker("other")).path == path
    assert list(path.parent.iterdir()) == [path]


def test_a_mount_that_forbids_programs(places):
    def load_below(root):
        def load_if_allowed(path):
            if root not in path.parents:
                raise ImportError("failed to map segment")
            return load(path)

        return load_if_allowed

    with pytest.raises(ImportError, match=r"(?s)failed to map segment.*ATOMO_CACHE_DIR"):
        obtain(Maker(), load=load_below(None))
    assert obtain(Maker(), "other", load_below(places.spare)).text == "code"


@pytest.mark.parametrize("flaw", ["open to all", "a link"])
def test_a_temporary_folder_that_others_could_fill_is_not_used(places, tmp_path, flaw):
    places.own.touch()
    if flaw == "a link":
        places.spare.symlink_to(tmp_path)
    else:
        places.spare.mkdir()
        places.spare.chmod(0o777)
    with pytest.raises(ImportError, match=r"can write to none of .* ATOMO_CACHE_DIR"):
        obtain(Maker())


def test_a_full_disk_is_an_import_error():
    with pytest.raises(ImportError, match=r"No space left.*TMPDIR"):
        obtain(Maker(error=OSError(errno.ENOSPC, "No space left")))


@pytest.mark.parametrize(
    ("chosen", "xdg", "root"),
    [
        ("/mine", "/xdg", "/mine"),
        ("~/mine", "", "/me/mine"),
        ("", "/xdg", "/xdg/atomo"),
        ("", "relative", "/me/.cache/atomo"),
        ("", "", "/me/.cache/atomo"),
    ],
)
def test_where_the_cache_is(monkeypatch, places, chosen, xdg, root):
    for name, value in {"ATOMO_CACHE_DIR": chosen, "XDG_CACHE_HOME": xdg, "HOME": "/me"}.items():
        monkeypatch.setenv(name, value)
    assert list(map(str, cache.roots())) == [root, str(places.spare)]
