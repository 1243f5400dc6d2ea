"""The DDP communication hook, in PyTorch's usual form.

DDP compares the hook's annotations with the real types, so they must not be postponed here.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.utils.weak import WeakIdKeyDictionary

from atomo._compat.distributed import live_groups
from atomo._compat.modules import is_split_beyond
from atomo._compat.replicate import Replicated
from atomo._core.lines import Subject
from atomo._core.memory_order import order_in_bucket
from atomo._core.rows import warn_if_rows_interleave
from atomo._core.settings import Settings
from atomo._core.state import State
from atomo._ddp.models import PYTHON_REDUCER, find_model, name_of, parameters_of, refuse_bypass
from atomo._dist import accumulation
from atomo._dist.groups import (
    backend_for,
    check_group,
    connecting,
    default_seed,
    ranks_of,
    resolve_group,
)
from atomo._loader import native


class HookState(State):
    """What `hook` needs for one model: `model.register_comm_hook(HookState(method), hook)`.

    Gradients are averaged over the model's own group. A `process_group` must have the same ranks.
    The other arguments are those of `register`.
    """

    def __init__(
        self,
        method: str = native.default_method,
        process_group: dist.ProcessGroup | None = None,
        seed: int = 0,
        *,
        overrides: Mapping[str, str] | None = None,
        warmup_steps: int = 0,
        scaler: torch.amp.GradScaler | None = None,
    ) -> None:
        self._group = check_group(process_group)
        settings = Settings.checked(method, seed, overrides, warmup_steps, scaler)
        self._native = native.HookState(settings.method, settings.seed, settings.warmup_steps)
        super().__init__(self._native.session, settings)
        self._connected_ranks: list[int] | None = None
        # This maps each parameter to its model, weakly, since the model holds this state from C++.
        self._models = WeakIdKeyDictionary()
        self._deferred_load: Any = None

    def state_dict(self) -> dict[str, Any]:
        self._look_for_model()
        return super().state_dict()

    def load_state_dict(
        self,
        saved: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        allow_method_change: bool = False,
    ) -> None:
        self._look_for_model()
        if self._models:
            self._load(saved, allow_method_change)
        else:  # The saved state is checked at the first step, when the model is known.
            self._deferred_load = saved, allow_method_change

    def _look_for_model(self) -> None:
        if not self._models and (model := find_model(None, self)) is not None:
            self._declare(model)

    def _declare(
        self, model: DistributedDataParallel, replicated: Replicated | None = None
    ) -> None:
        refuse_bypass(model)
        trained = parameters_of(model, replicated)
        self._settings.require_matches([name for own in trained for name in own.names])
        for parameter, names, _ in trained:
            method = self._settings.method_for(names)
            warn_if_rows_interleave(names[0], parameter.shape, parameter.stride(), method)
        for parameter, names, role in reversed(trained):
            number = self._native.declare(
                parameter, names[0], self._settings.method_for(names), role
            )
            self._memory_orders[number] = order_in_bucket(parameter)
        self._rank, self._ranks = model.process_group.rank(), model.process_group.size()
        if self._deferred_load is not None:
            self._load(*self._deferred_load)
            self._deferred_load = None
        self._models.update((parameter, weakref.ref(model)) for parameter in model.parameters())

    def _set_up(self, model: DistributedDataParallel, replicated: Replicated | None = None) -> None:
        self._declare(model, replicated)
        self._connect_once(model.process_group, model.device, model)

    def _report_on(self, model: DistributedDataParallel | None, owner: object) -> None:
        subject = Subject("a model" if model is None else name_of(model), self._ranks)
        self._start_report(subject, owner, self._rank == 0)

    def _model_of(self, parameter: torch.Tensor) -> DistributedDataParallel | None:
        """The model that owns `parameter`, set up on first use. None if it cannot be found."""
        if parameter in self._models:
            if (reference := self._models[parameter]) is None:
                return None
            model: DistributedDataParallel | None = reference()
            if model is not None:
                # DDP's group can be replaced between steps, so it is checked each time.
                self._connect_once(model.process_group, model.device, model)
                return model
        if (model := find_model(parameter, self)) is not None:
            self._set_up(model)
            return model
        if self._group is None and any(g.size() < dist.get_world_size() for g in live_groups()):
            raise ValueError(
                "atomo.hook cannot tell which process group the model uses; pass it to HookState "
                "as process_group, or use atomo.register"
            )
        if self._settings.overrides or self._deferred_load is not None:
            raise ValueError(
                "atomo.hook cannot find the model, whose names overrides and a saved state need; "
                "use atomo.register"
            )
        group = resolve_group(self._group)
        self._connect_once(group, parameter.device, None)
        self._rank, self._ranks = group.rank(), group.size()
        self._models[parameter] = None
        return None

    def _connect_once(
        self, group: dist.ProcessGroup, device: torch.device, model: DistributedDataParallel | None
    ) -> None:
        ranks = ranks_of(group)
        own = self._connected_ranks or (ranks_of(self._group) if self._group else ranks)
        if sorted(own) != sorted(ranks):
            raise ValueError(
                f"the HookState is for ranks {own}, but the model is on ranks {ranks}; give each "
                "model a HookState with the model's own process group"
            )
        if self._connected_ranks is not None:
            return
        with connecting(group):
            if self._connected_ranks is None:
                if model is None or not is_split_beyond(model, group.size()):
                    self._set_default_seed(default_seed(group))
                self._connect(backend_for(group, device), device)
                accumulation.connect(self._native.accumulation, group)
                self._connected_ranks = ranks

    def __reduce__(self) -> tuple[Callable[[], "HookState"], tuple[()]]:
        """A copy is a fresh state with the same settings, as launchers that spawn need."""
        if self._group is not None and self._group is not dist.group.WORLD:
            raise ValueError("only a HookState on the default process group can be copied")
        arguments = {**vars(self._settings), "overrides": dict(self._settings.overrides)}
        return partial(HookState, **arguments), ()

    def __repr__(self) -> str:
        return f"HookState({self.method!r}, seed={self._settings.seed})"


def hook(state: HookState, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    """Average a bucket over the ranks, compressed, while the backward pass goes on."""
    if not isinstance(state, HookState):
        raise ValueError(f"atomo.hook's state must be an atomo.HookState, not {state!r}")
    if not isinstance(bucket, dist.GradBucket):
        raise ValueError(f"atomo.hook got {type(bucket).__name__} for a bucket: {PYTHON_REDUCER}")
    model = state._model_of(bucket.parameters()[0])
    if state._report is None:
        state._report_on(model, owner=state)
    reducer = None if model is None else model.reducer
    return state._native.run(bucket, reducer)
