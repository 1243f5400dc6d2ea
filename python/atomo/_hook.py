"""The DDP communication hook, in PyTorch's usual form.

DDP compares the hook's annotations with the real types, so they must not be postponed here.
"""

import weakref

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.weak import WeakIdKeyDictionary

from atomo._checks import check_method, check_unsigned
from atomo._groups import backend_for, check_group, has_subgroups, ranks_of, resolve_group
from atomo._models import PYTHON_REDUCER, find_model, refuse_bypass, trained_parameters
from atomo._native import native
from atomo._stats import Stats


class HookState:
    """What `hook` needs for one model: `model.register_comm_hook(HookState(method), hook)`.

    Gradients are averaged over the model's own group. A `process_group` must have the same ranks.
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
        self._ranks: list[int] | None = None  # Once connected.
        # By parameter. Models are held weakly, since each holds this state from C++.
        self._models = WeakIdKeyDictionary()

    @property
    def method(self) -> str:
        """The method, in its canonical spelling."""
        return str(self._native.method)

    def stats(self) -> Stats:
        """This rank's totals so far, and those of each layer."""
        stats: Stats = self._native.stats()
        return stats

    def _adopt(self, model: DistributedDataParallel) -> None:
        refuse_bypass(model)
        self._connect(model.process_group, model.device)
        for name, parameter, exact in reversed(trained_parameters(model)):
            self._native.declare(parameter, name, exact)
        self._models.update((parameter, weakref.ref(model)) for parameter in model.parameters())

    def _model_of(self, parameter: torch.Tensor) -> DistributedDataParallel | None:
        """The model whose bucket holds `parameter`, adopted on first sight; None if hidden."""
        if parameter in self._models:
            if (reference := self._models[parameter]) is None:
                return None
            model: DistributedDataParallel | None = reference()
            if model is not None:
                self._connect(model.process_group, model.device)  # DDP's group can be replaced.
                return model
        if (model := find_model(parameter, self)) is not None:
            self._adopt(model)
            return model
        if self._group is None and has_subgroups():
            raise ValueError(
                "atomo.hook cannot tell which process group the model uses; pass it to HookState "
                "as process_group, or use atomo.register"
            )
        self._connect(resolve_group(self._group), parameter.device)
        self._models[parameter] = None
        return None

    def _connect(self, group: dist.ProcessGroup, device: torch.device) -> None:
        ranks = ranks_of(group)
        own = self._ranks or (ranks_of(self._group) if self._group else ranks)
        if sorted(own) != sorted(ranks):
            raise ValueError(
                f"the HookState is for ranks {own}, but the model is on ranks {ranks}; give each "
                "model a HookState with the model's own process group"
            )
        if self._ranks is None:
            self._native.connect(backend_for(group, device))
            self._ranks = ranks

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
    model = state._model_of(bucket.parameters()[0])
    reducer = None if model is None else model.reducer
    future: torch.futures.Future[torch.Tensor] = state._native.run(bucket, reducer)
    return future
