"""Runs the `atomo` command in processes that start quickly, as a launcher's ranks would."""

import contextlib
import ctypes
import gc
import itertools
import os
import socket
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import torch

from ranks import _CONTEXT

_CLONE_NEWUTS, _CLONE_NEWNET = 0x04000000, 0x40000000


# These lie below the ports that the kernel hands out, so no rank takes one by chance.
_ports = itertools.count(20_000 + os.getpid() % 10_000)


def free_port():
    for port in _ports:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Command:
    """`atomo ARGUMENTS`, with more variables, and perhaps in a network namespace.

    The process first calls `prepare`, which must be a function of a module.
    """

    def __init__(self, arguments, variables, namespace=None, host_name=None, prepare=None):
        self._folder = tempfile.TemporaryDirectory()
        variables = {"CUDA_VISIBLE_DEVICES": "", **{k: str(v) for k, v in variables.items()}}
        request = [*map(str, arguments)], variables, namespace, host_name, prepare
        self._process = _CONTEXT.Process(target=_run, args=(self._folder.name, *request))
        self._process.daemon = True
        self._process.start()

    def result(self):
        """Its `status`, `out` and `err`. It is killed if it hangs."""
        self._process.join(180)
        self._process.kill()
        self._process.join()
        with self._folder as folder:
            out, err = (Path(folder, name).read_text() for name in ("out", "err"))
        return SimpleNamespace(status=self._process.exitcode, out=out, err=err)


def _run(folder, arguments, variables, namespace, host_name, prepare):
    gc.freeze()  # Walking the fork server's objects would copy their pages.
    torch.set_num_threads(1)
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT), descriptor)
    libc = ctypes.CDLL(None)
    if namespace is not None:
        assert libc.setns(os.open(f"/run/netns/{namespace}", os.O_RDONLY), _CLONE_NEWNET) == 0
    if host_name is not None:
        assert libc.unshare(_CLONE_NEWUTS) == 0
        socket.sethostname(host_name)
    os.environ.pop("GLOO_SOCKET_IFNAME", None)
    os.environ.update(variables)
    tempfile.tempdir = None  # The fork server has chosen one already.
    if prepare is not None:
        prepare()
    from atomo.__main__ import main

    sys.exit(main(arguments))
