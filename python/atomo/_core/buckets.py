"""Tensors fused into one buffer, for callers that bring no buckets of their own."""

import functools
from collections.abc import Sequence

import torch

from atomo._loader import native

_ALIGNMENT_BYTES = 16  # A view of any dtype can start at a multiple of this.


class Bucket:
    """A flat buffer with a slot for each of some tensors. It keeps no reference to them."""

    def __init__(self, tensors: Sequence[torch.Tensor], device: torch.device) -> None:
        self.device = device
        self.layout: list[tuple[int, int]] = []
        """Each declared tensor's number in the reducer, and its offset in bytes."""
        self.templates = [torch.empty(t.shape, dtype=t.dtype, device="meta") for t in tensors]
        """A meta tensor with the shape and dtype of each slot."""
        self._offsets = [0]
        for like in self.templates:
            self._offsets.append(self._offsets[-1] + like.nbytes + -like.nbytes % _ALIGNMENT_BYTES)

    def declare(
        self,
        collectives: native.Collectives,
        names: Sequence[str],
        method: str,
        roles: Sequence[native.Role] = (),
    ) -> None:
        """Declare the slots. Without `roles`, all are ordinary parameters."""
        for index, (name, like) in enumerate(zip(names, self.templates, strict=True)):
            role = roles[index] if roles else native.Role.PARAMETER
            number = collectives.declare(name, as_reals(like), role, method, 0)
            self.layout.append((number, self._offsets[index]))

    @functools.cached_property
    def data(self) -> torch.Tensor:
        """The buffer, allocated on first use, so that a bucket of sparse gradients has none."""
        with torch.inference_mode(False):
            return torch.zeros(self._offsets[-1], dtype=torch.uint8, device=self.device)

    @functools.cached_property
    def views(self) -> list[torch.Tensor]:
        """The slots. They are detached, which spares each copy a look at autograd's records."""
        with torch.inference_mode(False):
            return [
                self.data[offset : offset + like.nbytes].view(like.dtype).view(like.shape).detach()
                for like, offset in zip(self.templates, self._offsets, strict=False)
            ]


def as_reals(tensor: torch.Tensor) -> torch.Tensor:
    """A contiguous complex tensor as pairs along its last dimension; any other as it is."""
    if not tensor.is_complex():
        return tensor
    return torch.view_as_real(torch.atleast_1d(tensor)).flatten(-2)
