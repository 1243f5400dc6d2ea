"""Tensors fused into one buffer, for callers that bring no buckets of their own."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from atomo._dist.groups import backend_for
from atomo._loader import native

_ALIGNMENT_BYTES = 16  # Enough for a view of any dtype.


def open_collectives(
    group: torch.distributed.ProcessGroup, device: torch.device, seed: int, *, compare: bool
) -> Any:
    """A reducer for tensors on `device`. All ranks of the group call this, and no others.

    With `compare`, the ranks check on every call that they do the same thing.
    """
    collectives = native.Collectives(seed, compare, False)
    collectives.session.connect(backend_for(group, device))
    return collectives


class Bucket:
    """Room for tensors of any dtypes, end to end on one device. It keeps none of them alive."""

    def __init__(self, tensors: Sequence[torch.Tensor], device: torch.device) -> None:
        self.device = device
        self.layout: list[tuple[int, int]] = []
        """Each declared tensor's number in the reducer, and its offset in bytes."""
        self._likes = [torch.empty(t.shape, dtype=t.dtype, device="meta") for t in tensors]
        self._offsets = [0]
        for like in self._likes:
            self._offsets.append(self._offsets[-1] + like.nbytes + -like.nbytes % _ALIGNMENT_BYTES)

    def declare(
        self, collectives: Any, names: Sequence[str], method: str, of_norms: Sequence[bool] = ()
    ) -> None:
        """Vectors travel as they do through the hook, and so do those marked in `of_norms`."""
        for_vectors = str(native.Method(method).for_vectors())
        for index, (name, like) in enumerate(zip(names, self._likes, strict=True)):
            is_vector = like.dim() < 2 or bool(of_norms and of_norms[index])
            own = for_vectors if is_vector else method
            number = collectives.declare(name, as_reals(like), own, 0)
            self.layout.append((number, self._offsets[index]))

    @functools.cached_property
    def data(self) -> torch.Tensor:
        """The bytes. They are allocated on first use, which a sparse gradient never makes."""
        with torch.inference_mode(False):
            return torch.zeros(self._offsets[-1], dtype=torch.uint8, device=self.device)

    @functools.cached_property
    def views(self) -> list[torch.Tensor]:
        with torch.inference_mode(False):
            return [
                self.data[offset : offset + like.nbytes].view(like.dtype).view(like.shape)
                for like, offset in zip(self._likes, self._offsets, strict=False)
            ]

    def like(self, index: int) -> torch.Tensor:
        return self._likes[index]


def as_reals(tensor: torch.Tensor) -> torch.Tensor:
    """A contiguous complex tensor as pairs along its last dimension; any other as it is."""
    if not tensor.is_complex():
        return tensor
    return torch.view_as_real(torch.atleast_1d(tensor)).flatten(-2)
