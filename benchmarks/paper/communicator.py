"""The C++ library's `Communicator` over MPI, for a model's float32 tensors."""

import ctypes
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import torch
from mpi4py import MPI


class Totals(NamedTuple):
    payload_bytes: float
    wire_bytes: float
    encode_seconds: float
    decode_seconds: float


class Communicator:
    """All ranks of `comm` make one, and make the same calls. The gradients stay where they are."""

    def __init__(
        self,
        bridge: Path,
        comm: MPI.Comm,
        method: str,
        seed: int,
        gradients: Iterable[torch.Tensor],
    ) -> None:
        self._library = _load(bridge)
        self._handle = ctypes.c_void_p()
        self._gradients = list(gradients)
        opening = (comm.py2f(), method.encode(), seed, torch.get_num_threads())
        self._check("open", ctypes.byref(self._handle), *opening)
        for gradient in self._gradients:
            sizes = (ctypes.c_int64 * gradient.dim())(*gradient.shape)
            self._check("add_gradient", self._handle, gradient, sizes, gradient.dim())

    def close(self) -> None:
        self._check("close", self._handle)

    def all_reduce(self) -> None:
        self._check("all_reduce", self._handle)

    def reduce_to_server(self) -> None:
        self._check("reduce_to_server", self._handle)

    def broadcast_from_server(self, flat: torch.Tensor) -> None:
        self._check("broadcast_from_server", self._handle, flat, flat.numel())

    def totals(self) -> Totals:
        values = (ctypes.c_double * len(Totals._fields))()
        self._check("totals", self._handle, values)
        return Totals(*values)

    def _check(self, name: str, *arguments: object) -> None:
        function = getattr(self._library, f"bridge_{name}")
        function.restype = ctypes.c_char_p
        if error := function(*map(_for_c, arguments)):
            raise RuntimeError(error.decode())


@functools.cache
def _load(bridge: Path) -> ctypes.CDLL:
    return ctypes.CDLL(str(bridge))


def _for_c(argument: object) -> object:
    if isinstance(argument, torch.Tensor):
        return ctypes.c_void_p(argument.data_ptr())
    return ctypes.c_int64(argument) if isinstance(argument, int) else argument
