"""Putting compression on a model, whether it is replicated or sharded."""

from collections.abc import Mapping

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.modules import uncompiled
from atomo._compat.replicate import start_replicated
from atomo._core.settings import Settings
from atomo._core.state import State
from atomo._ddp.hook import HookState
from atomo._loader import native


def register(
    model: nn.Module,
    method: str = native.default_method,
    seed: int = 0,
    *,
    overrides: Mapping[str, str] | None = None,
    warmup_steps: int = 0,
    scaler: torch.amp.GradScaler | None = None,
) -> State:
    """Compress the model's gradients from now on. Every rank of its group calls this.

    The model is under DistributedDataParallel, `replicate`, `fully_shard` or the older FSDP.
    `overrides` gives other methods to the parameters whose names match its shell patterns. The
    first `warmup_steps` steps are exact. Error feedback follows the loss scale of `scaler`.
    """
    ddp, replicated = uncompiled(model), None
    if not isinstance(ddp, DistributedDataParallel):
        settings = Settings.checked(method, seed, overrides, warmup_steps, scaler)
        if (sharded := _register_sharded(ddp, settings)) is not None:
            return sharded
        if (replicated := start_replicated(ddp)) is None:
            raise ValueError(
                f"atomo.register needs a DistributedDataParallel model, not {type(ddp).__name__}, "
                "or one that was given to replicate, or one whose parameters fully_shard or "
                "FullyShardedDataParallel has sharded"
            )
        ddp = replicated.ddp
    state = HookState(
        method,
        ddp.process_group,
        seed,
        overrides=overrides,
        warmup_steps=warmup_steps,
        scaler=scaler,
    )
    state._set_up(ddp, replicated)
    try:
        state._native.attach(ddp.reducer)
    except RuntimeError as error:
        raise ValueError(
            "the model already has a communication hook (DDP's mixed_precision installs one too), "
            "and DDP allows only one"
        ) from error
    state._report_on(ddp, owner=ddp)  # The caller need not keep the state.
    return state


def _register_sharded(model: object, settings: Settings) -> State | None:
    from atomo._fsdp import flat, fully_shard  # FSDP is slow to import.

    for attach in (fully_shard.attach, flat.attach):
        if isinstance(model, nn.Module) and (state := attach(model, settings)):
            return state
    return None
