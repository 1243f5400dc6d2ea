"""Putting the C++ hook on a DistributedDataParallel model."""

from collections.abc import Mapping

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._hook import HookState
from atomo._native import native


def register(
    model: nn.Module,
    method: str = native.default_method,
    seed: int = 0,
    *,
    overrides: Mapping[str, str] | None = None,
    warmup_steps: int = 0,
    scaler: torch.amp.GradScaler | None = None,
) -> HookState:
    """Compress the model's gradients from now on. Every rank of its group calls this.

    `overrides` gives other methods to the parameters whose names match its shell patterns. The
    first `warmup_steps` steps are exact. Error feedback follows the loss scale of `scaler`.
    """
    ddp = _unwrap(model)
    state = HookState(
        method,
        ddp.process_group,
        seed,
        overrides=overrides,
        warmup_steps=warmup_steps,
        scaler=scaler,
    )
    state._adopt(ddp)
    try:
        state._native.attach(ddp.reducer)
    except RuntimeError as error:
        raise ValueError(
            "the model already has a communication hook (DDP's mixed_precision installs one too), "
            "and DDP allows only one"
        ) from error
    return state


def _unwrap(model: nn.Module) -> DistributedDataParallel:
    inner = getattr(model, "_orig_mod", model)  # What torch.compile wrapped.
    if not isinstance(inner, DistributedDataParallel):
        raise ValueError(
            f"atomo.register needs a DistributedDataParallel model, not {type(inner).__name__}"
        )
    return inner
