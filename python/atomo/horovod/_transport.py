"""Blocking collectives. Only the coordinator's thread calls them, in an order that ranks share."""

import contextlib
import json
import math
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from atomo._core.buckets import as_reals
from atomo._dist.collectives import fresh_seed, open_collectives
from atomo._dist.groups import ranks_of, timeout_of
from atomo._loader import native

_LENGTH_BYTES = 8
_FIRST_PART_BYTES = 1024  # Most messages fit, and then take one all-gather.


class Transport:
    def __init__(self, group: dist.ProcessGroup) -> None:
        self.group = group
        self.rank = group.rank()
        self.size = group.size()
        self.ranks = ranks_of(group)
        """The members' ranks in the job."""
        self.timeout_seconds = timeout_of(group).total_seconds()
        self._reducers: dict[torch.device, native.Collectives] = {}

    def all_gather_json(self, message: Any) -> list[Any]:
        """Every rank's message, which is anything that JSON can hold."""
        text = json.dumps(message, separators=(",", ":")).encode()
        own = len(text).to_bytes(_LENGTH_BYTES, "little") + text
        parts = self._all_gather_bytes(own[:_FIRST_PART_BYTES], _FIRST_PART_BYTES)
        ends = [_LENGTH_BYTES + int.from_bytes(part[:_LENGTH_BYTES], "little") for part in parts]
        if max(ends) > _FIRST_PART_BYTES:
            rests = self._all_gather_bytes(own[_FIRST_PART_BYTES:], max(ends) - _FIRST_PART_BYTES)
            parts = [part + rest for part, rest in zip(parts, rests, strict=True)]
        return [json.loads(part[_LENGTH_BYTES:end]) for part, end in zip(parts, ends, strict=True)]

    def _all_gather_bytes(self, own: bytes, width: int) -> list[bytearray]:
        parts = [bytearray(width) for _ in range(self.size)]
        padded = torch.frombuffer(bytearray(own.ljust(width)), dtype=torch.uint8)
        outputs = [torch.frombuffer(part, dtype=torch.uint8) for part in parts]
        self.group.allgather([outputs], [padded]).wait()
        return parts

    def interrupt(self) -> None:
        """Make the waiting collective fail, and all later ones. Any thread may call this.

        Gloo has no abort, but closes all of a group's connections when a receive times out.
        """
        for peer in set(range(self.size)) - {self.rank}:
            with contextlib.suppress(RuntimeError):
                never_sent = torch.empty(1, device="cpu")
                self.group.recv([never_sent], peer, 0).wait(timedelta(milliseconds=1))

    def all_reduce(self, tensor: torch.Tensor, op: Any) -> torch.Tensor:
        if tensor.numel():
            dist.all_reduce(tensor, op, self.group)
        return tensor

    def all_reduce_compressed(self, tensor: torch.Tensor, method: str, mean: bool) -> None:
        self._reducer(tensor.device).all_reduce(tensor, method, mean).wait()

    def reduce_scatter(self, shards: torch.Tensor) -> torch.Tensor:
        """The sum over the ranks of shards[self.rank]. The shards are contiguous."""
        own = shards.new_empty(shards.shape[1:])
        if own.numel():
            output, parts = as_reals(own.view(-1)), as_reals(shards.view(-1))
            dist.reduce_scatter_tensor(output, parts, group=self.group)
        return own

    def reduce_scatter_compressed(
        self, shards: torch.Tensor, method: str, mean: bool
    ) -> torch.Tensor:
        own = shards.new_empty(shards.shape[1:])
        self._reducer(own.device).reduce_scatter(own, shards, method, mean).wait()
        return own

    def _reducer(self, device: torch.device) -> native.Collectives:
        if device not in self._reducers:
            seed = fresh_seed(self.group)
            self._reducers[device] = open_collectives(self.group, device, seed, compare=False)
        return self._reducers[device]

    def broadcast(self, tensor: torch.Tensor, root: int) -> None:
        """Broadcast a contiguous tensor as bytes, so that every dtype can travel.

        `root` is a rank in the job.
        """
        if tensor.numel():
            dist.broadcast(_bytes_of(tensor), root, self.group)

    def all_gather_rows(self, tensor: torch.Tensor, rows: Sequence[int]) -> torch.Tensor:
        """Every rank's tensor, end to end, where rank r has rows[r] in its first dimension."""
        padded = tensor.new_empty(self.size, max(rows), *tensor.shape[1:])
        if padded.numel():
            own = tensor.new_zeros(padded.shape[1:])
            own[: len(tensor)] = tensor
            dist.all_gather([_bytes_of(part) for part in padded], _bytes_of(own), self.group)
        if min(rows) == max(rows):
            return padded.flatten(0, 1).detach()  # Autograd would forbid writing to a view.
        return torch.cat([part[:count] for part, count in zip(padded, rows, strict=True)])

    def all_to_all_rows(
        self, tensor: torch.Tensor, sent: Sequence[int], received: Sequence[int]
    ) -> torch.Tensor:
        """Send rank r the next sent[r] rows of a contiguous tensor, and get received[r] from it."""
        output = tensor.new_empty(sum(received), *tensor.shape[1:])
        if row_bytes := math.prod(tensor.shape[1:]) * tensor.element_size():
            incoming, outgoing = ([n * row_bytes for n in rows] for rows in (received, sent))
            dist.all_to_all_single(
                _bytes_of(output), _bytes_of(tensor), incoming, outgoing, self.group
            )
        return output

    @property
    def predivisor(self) -> int:
        """What a mean's terms are divided by, so that their sum cannot overflow.

        It is a power of two, since terms that were rounded up could still overflow together.
        """
        return 1 << (self.size - 1).bit_length()

    def sum_sparse(
        self,
        own: torch.Tensor | None,
        like: torch.Tensor,
        sparse_dim: int,
        device: torch.device,
        mean: bool,
    ) -> torch.Tensor:
        """The sum or mean of sparse tensors with the shape and dtype of `like`. None is zeros."""
        if own is None:
            indices = torch.empty(0, sparse_dim, dtype=torch.int64, device=device)
            values = torch.empty(0, *like.shape[sparse_dim:], dtype=like.dtype, device=device)
        else:
            own = own.coalesce()
            indices, values = own.indices().t(), own.values().to(like.dtype)
        rows = self.all_gather_json(len(values))
        indices, values = self.all_gather_rows(indices, rows), self.all_gather_rows(values, rows)
        total = torch.sparse_coo_tensor(indices.t(), values, like.shape, check_invariants=False)
        if mean:
            return (total / self.predivisor).coalesce() / (self.size / self.predivisor)
        return total.coalesce()


def _bytes_of(tensor: torch.Tensor) -> torch.Tensor:
    # A lone entry counts as contiguous whatever its stride, but a view as bytes needs stride 1.
    return tensor.as_strided([math.prod(tensor.shape)], [1]).view(torch.uint8)
