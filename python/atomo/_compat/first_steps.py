"""Private names at which DDP and the two FSDPs begin a forward pass, however they are called."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.features import RUN_REPLICATED, RUN_SHARDED

Listener = Callable[[nn.Module], None]


def uncompiled_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like torch.compiler.disable, but this does not import the compiler until it is called."""
    return torch._disable_dynamo(function)  # type: ignore[attr-defined]


def call_before(owner: object, name: str, listen: Callable[..., None]) -> None:
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        listen(*arguments)
        return original(*arguments, **keywords)

    setattr(owner, name, uncompiled_call(wrapper))


@RUN_REPLICATED.guard
def before_replicated_forward(listener: Listener) -> None:
    """Tell the listener of each DDP model that is about to run a forward pass."""
    before_replicated("_pre_forward", listener)


def before_replicated(method: str, listener: Listener) -> None:
    """Tell the listener of each DDP model on which this method is about to be called."""
    call_before(DistributedDataParallel, method, lambda model, *_: listener(model))


@RUN_SHARDED.guard
def before_sharded_forward(listener: Listener) -> None:
    """Tell the listener of each outermost FSDP module that is about to run a forward pass."""

    def listen(state: Any, module: nn.Module, *_: object) -> None:
        # It is None until the outermost module's first pass has marked those within it.
        if state._is_root is not False:
            listener(module)

    import torch.distributed.fsdp._fully_shard._fsdp_state as fully_shard

    call_before(fully_shard.FSDPState, "_root_pre_forward", listen)
    if flat := sys.modules.get("torch.distributed.fsdp.fully_sharded_data_parallel"):
        call_before(flat, "_root_pre_forward", listen)
