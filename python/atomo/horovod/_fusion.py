"""An optimizer's buckets and its reducer.

Nothing here refers to the model, so a rank that has joined can still add its zeros after its script
has dropped the optimizer.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from atomo._core.buckets import Bucket
from atomo._loader import native
from atomo.horovod._handles import Handle
from atomo.horovod._transport import Transport

# The first bucket is small, so that the link has work early in the backward pass.
_FIRST_BUCKET_BYTES = 1 << 20


def split_into_buckets(parameters: Sequence[torch.Tensor], limit_bytes: int) -> list[slice]:
    """Slice the parameters into buckets. One that is above the limit gets a bucket to itself."""
    runs, start, num_bytes = [], 0, 0
    limit = min(limit_bytes, _FIRST_BUCKET_BYTES)
    for index, parameter in enumerate(parameters):
        num_bytes += parameter.nbytes
        if index > start and num_bytes > limit:
            runs.append(slice(start, index))
            start, num_bytes, limit = index, parameter.nbytes, limit_bytes
    return [*runs, slice(start, len(parameters))]


@dataclass
class Contents:
    """What one rank has for a bucket in one step, by slot."""

    dense: set[int] = field(default_factory=set)
    """The slots whose gradients have been copied into the bucket."""
    sparse: dict[int, torch.Tensor] = field(default_factory=dict)


@dataclass
class Fusion:
    collectives: native.Collectives
    mean: bool
    sparse_as_dense: bool
    number: int = -1
    buckets: list[Bucket] = field(default_factory=list)

    def exchange(self, index: int, contents: Contents) -> Handle:
        """A handle whose result has each slot's gradient, or None where no rank has one."""
        bucket = self.buckets[index]
        slots = range(len(bucket.layout))
        metadata = {
            "missing": [i for i in slots if i not in contents.dense and i not in contents.sparse],
            "sparse": [[i, tensor.sparse_dim()] for i, tensor in contents.sparse.items()],
        }
        signature = {"operation": "gradients", "optimizer": self.number, "bucket": index}
        action = functools.partial(self._reduce, bucket, contents)
        name = f"optimizer {self.number}, bucket {index}"
        return Handle(name, signature, action, bucket.device, metadata)

    def stand_in(self, index: int) -> Handle:
        """The part of a rank that has joined, and so has no gradients."""
        return self.exchange(index, Contents())

    def _reduce(
        self, bucket: Bucket, contents: Contents, transport: Transport, all_metadata: list[Any]
    ) -> list[torch.Tensor | None]:
        all_metadata = [metadata for metadata in all_metadata if metadata is not None]
        unused = set.intersection(*(set(metadata["missing"]) for metadata in all_metadata))
        # A gradient that is sparse on any rank is sparse on all: the others may have none.
        sparse_dims = {slot: dim for metadata in all_metadata for slot, dim in metadata["sparse"]}
        apart = {} if self.sparse_as_dense else sparse_dims
        fused = [slot for slot in range(len(bucket.layout)) if slot not in apart]

        results: list[torch.Tensor | None] = [None] * len(bucket.layout)
        # Unused parameters keep their slots, since the reducer plans anew for each set of slots.
        if not unused.issuperset(fused):
            for slot in set(fused) - contents.dense:
                view = bucket.views[slot].zero_()
                if slot in contents.sparse:
                    view.add_(contents.sparse[slot].to(view.dtype))
            results = [None if slot in unused else view for slot, view in enumerate(bucket.views)]
            layout = [bucket.layout[slot] for slot in fused]
            self.collectives.all_reduce_bucket(bucket.data, layout, self.mean).wait()

        for slot, dim in sorted(sparse_dims.items()):
            if self.sparse_as_dense:
                results[slot] = bucket.views[slot].to_sparse(dim)
                continue
            own = contents.sparse.get(slot)
            if slot in contents.dense:
                own = bucket.views[slot].to_sparse(dim)
            results[slot] = transport.sum_sparse(
                own, bucket.templates[slot], dim, bucket.device, self.mean
            )
        return results
