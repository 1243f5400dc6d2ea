"""The order of a layer's entries in memory, where that is not the order of its indices."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from atomo._core.settings import parse_method


class MemoryOrder(NamedTuple):
    """How a `channels_last` weight, say, lies in memory. Its residual lies in the same way."""

    dimensions: Sequence[int]  # The outermost comes first.
    sizes: Sequence[int]  # These are in the order of `dimensions`.
    for_all_methods: bool  # Otherwise a method that needs rows and columns gets a reordered copy.

    def applies_to(self, method: str) -> bool:
        return self.for_all_methods or not parse_method(method).needs_shape

    def to_indices(self, flat: torch.Tensor) -> torch.Tensor:
        """Entries in memory order, put in the order of their indices."""
        if flat.numel() != math.prod(self.sizes):  # It is empty, or is of another sharding.
            return flat
        return flat.view(*self.sizes).permute(self._places()).flatten()

    def to_memory(self, flat: torch.Tensor) -> torch.Tensor:
        """The inverse of `to_indices`."""
        if flat.numel() != math.prod(self.sizes):
            return flat
        shape = [self.sizes[place] for place in self._places()]
        return flat.view(shape).permute(*self.dimensions).flatten()

    def _places(self) -> list[int]:
        return [self.dimensions.index(dimension) for dimension in range(len(self.dimensions))]


def outermost_first(strides: Sequence[int]) -> list[int]:
    return sorted(range(len(strides)), key=lambda dimension: -strides[dimension])


def order_in_bucket(parameter: torch.Tensor) -> MemoryOrder | None:
    """How DDP lays out the parameter's gradient, or None if that is by its indices."""
    reals = torch.view_as_real(parameter.detach()) if parameter.is_complex() else parameter
    dimensions = outermost_first(reals.stride())
    stored = reals.permute(dimensions)
    if reals.is_contiguous() or not stored.is_contiguous():
        return None
    return MemoryOrder(dimensions, stored.shape, for_all_methods=parameter.is_complex())
