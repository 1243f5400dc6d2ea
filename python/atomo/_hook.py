"""The DDP communication hook, in PyTorch's usual form.

DDP compares the hook's annotations with the real types, so they must not be postponed here.
"""

import torch
import torch.distributed as dist

from atomo._checks import check_method, check_unsigned
from atomo._groups import check_group, private_gloo, resolve_group
from atomo._native import native
from atomo._stats import Stats

PYTHON_REDUCER = (
    'torch.compile\'s optimize_ddp="python_reducer" ignores what a communication hook returns, '
    'so nothing would be compressed; use the default, "ddp_optimizer"'
)


class HookState:
    """What `hook` needs for one model: `model.register_comm_hook(HookState(method), hook)`.

    `process_group` is the model's own, or None for the default group.
    """

    def __init__(
        self,
        method: str = native.default_method,
        process_group: dist.ProcessGroup | None = None,
        seed: int = 0,
    ) -> None:
        self._group = check_group(process_group)
        self._seed = check_unsigned("seed", seed)
        self._native = native.HookState(check_method(method), self._seed)

    @property
    def method(self) -> str:
        """The method, in its canonical spelling."""
        return str(self._native.method)

    def stats(self) -> Stats:
        """This rank's totals so far, and those of each layer."""
        stats: Stats = self._native.stats()
        return stats

    def _connect(self) -> None:
        if not self._native.connected:
            self._native.connect(private_gloo(resolve_group(self._group)))

    def __reduce__(self) -> tuple[type["HookState"], tuple[str, None, int]]:
        """A copy is a fresh state with the same settings, as launchers that spawn need."""
        if self._group is not None and self._group is not dist.group.WORLD:
            raise ValueError("only a HookState on the default process group can be copied")
        return HookState, (self.method, None, self._seed)

    def __repr__(self) -> str:
        return f"HookState({self.method!r}, seed={self._seed})"


def hook(state: HookState, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    """Average a bucket over the ranks, compressed, while the backward pass goes on."""
    if not isinstance(state, HookState):
        raise ValueError(f"atomo.hook's state must be an atomo.HookState, not {state!r}")
    if not isinstance(bucket, dist.GradBucket):
        raise ValueError(f"atomo.hook got {type(bucket).__name__} for a bucket: {PYTHON_REDUCER}")
    state._connect()
    future: torch.futures.Future[torch.Tensor] = state._native.run(bucket)
    return future
