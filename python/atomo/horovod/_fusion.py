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
from atomo.horovod._handles import Handle
from atomo.horovod._transport import Wire

# The first bucket is small, so that the link has work early in the backward pass.
_FIRST_BUCKET_BYTES = 1 << 20


def split_into_buckets(parameters: Sequence[torch.Tensor], limit_bytes: int) -> list[slice]:
    """Runs of neighbours. A parameter above the limit is alone in its run."""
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
    """What one rank has for a bucket in one step, by the parameters' places in it."""

    dense: set[int] = field(default_factory=set)
    """These have been written to the bucket."""
    sparse: dict[int, torch.Tensor] = field(default_factory=dict)


@dataclass
class Fusion:
    collectives: Any
    mean: bool
    sparse_as_dense: bool
    number: int = -1
    buckets: list[Bucket] = field(default_factory=list)

    def exchange(self, index: int, contents: Contents) -> Handle:
        """Yields each parameter's gradient, or None where no rank has one."""
        bucket = self.buckets[index]
        places = range(len(bucket.layout))
        detail = {
            "missing": [i for i in places if i not in contents.dense and i not in contents.sparse],
            "sparse": [[i, tensor.sparse_dim()] for i, tensor in contents.sparse.items()],
        }
        signature = {"operation": "gradients", "optimizer": self.number, "bucket": index}
        action = functools.partial(self._reduce, bucket, contents)
        name = f"optimizer {self.number}, bucket {index}"
        return Handle(name, signature, action, bucket.device, detail)

    def stand_in(self, index: int) -> Handle:
        return self.exchange(index, Contents())

    def _reduce(
        self, bucket: Bucket, contents: Contents, wire: Wire, details: list[Any]
    ) -> list[torch.Tensor | None]:
        details = [detail for detail in details if detail is not None]
        unused = set.intersection(*(set(detail["missing"]) for detail in details))
        # A gradient that is sparse on any rank is sparse on all: the others may have none.
        sparse_dims = {place: dim for detail in details for place, dim in detail["sparse"]}
        apart = {} if self.sparse_as_dense else sparse_dims
        fused = [place for place in range(len(bucket.layout)) if place not in apart]

        results: list[torch.Tensor | None] = [None] * len(bucket.layout)
        # Unused parameters keep their slots, since the reducer plans anew for each set of slots.
        if not unused.issuperset(fused):
            for place in fused:
                view = bucket.views[place]
                if place not in contents.dense:
                    view.zero_()
                if place in contents.sparse:
                    view.add_(contents.sparse[place].to(view.dtype))
                results[place] = None if place in unused else view
            layout = [bucket.layout[place] for place in fused]
            self.collectives.all_reduce_bucket(bucket.data, layout, self.mean).wait()

        for place, dim in sorted(sparse_dims.items()):
            if self.sparse_as_dense:
                results[place] = bucket.views[place].to_sparse(dim)
                continue
            own = contents.sparse.get(place)
            if place in contents.dense:
                own = bucket.views[place].to_sparse(dim)
            results[place] = wire.sum_sparse(own, bucket.like(place), dim, bucket.device, self.mean)
        return results
