"""Registers each model of a script at its first step of training.

By then the script has given the model any hook of its own, and has made its loss scaler.
"""

import functools
import gc
import json
import os
import threading
import weakref
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._compat import first_steps
from atomo._compat.replicate import find_replicated
from atomo._dist.groups import has_atomo_backend
from atomo._register import register
from atomo._run.report import Report

_is_compressed = weakref.WeakKeyDictionary[nn.Module, bool]()
_backward_passes = weakref.WeakKeyDictionary[nn.Module, threading.Event]()


def watch_replicated(_: ModuleType) -> None:
    first_steps.before_replicated_forward(_register_if_training)
    # Under `join`, a rank with no inputs takes part without any forward pass.
    first_steps.before_replicated("join_hook", _register_once)
    first_steps.before_replicated("register_comm_hook", _refuse_late_hook)


def watch_sharded(_: ModuleType) -> None:
    first_steps.before_sharded_forward(_register_if_training)


@functools.cache
def _request() -> Any:
    return json.loads(os.environ["ATOMO_RUN"])


def _register_if_training(model: nn.Module) -> None:
    # One rank may evaluate a DDP model alone, whereas all must register together.
    if model in _is_compressed or not torch.is_grad_enabled():
        return
    is_evaluated = isinstance(model, DistributedDataParallel) and not model.module.training
    if not is_evaluated or _has_had_a_backward_pass(model):
        _register_once(model)


def _has_had_a_backward_pass(model: nn.Module) -> bool:
    """This finds a script that trains in evaluation mode. Its first call starts to watch."""
    if model not in _backward_passes:
        seen = _backward_passes[model] = threading.Event()
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter.register_post_accumulate_grad_hook(lambda _: seen.set())
    return _backward_passes[model].is_set()


def _register_once(model: nn.Module) -> None:
    if model in _is_compressed:
        return
    _is_compressed[model] = False
    Path(_request()["no_model_yet"]).unlink(missing_ok=True)
    replicated = find_replicated(model) if isinstance(model, DistributedDataParallel) else None
    known = replicated.module if replicated else model  # This is the one that the script holds.
    groups = _groups_of(model)
    report = Report(groups, type(getattr(known, "module", known)).__name__, _request()["quiet"])
    try:
        if any(map(has_atomo_backend, groups)):
            raise ValueError('its process group has the "atomo" backend, which compresses already')
        state = register(known, **_request()["arguments"], scaler=_scaler())
    except ValueError as error:
        report.left_alone(error)
        return
    _is_compressed[model] = True
    report.started(state)
    weakref.finalize(model, report.ended, state._sessions())


def _scaler() -> torch.amp.GradScaler | None:
    """The script's loss scaler, if it has just one."""
    # isinstance would wake lazy proxies, by asking for their __class__.
    scalers = [own for own in gc.get_objects() if issubclass(type(own), torch.amp.GradScaler)]
    enabled = [scaler for scaler in scalers if scaler.is_enabled()]
    return enabled[0] if len(enabled) == 1 else None


def _refuse_late_hook(model: nn.Module) -> None:
    if _is_compressed.get(model):
        raise ValueError(
            "the script adds a communication hook after the model's first step, when atomo run has "
            "added its own, and DDP allows only one; add it before that step, or leave it out"
        )


def _groups_of(model: nn.Module) -> list[dist.ProcessGroup]:
    """The model's one group, or under hybrid sharding its two."""
    if isinstance(model, DistributedDataParallel):
        return [model.process_group]
    from atomo._compat import flat_fsdp, fully_shard  # FSDP is slow to import.

    pairs = [(unit.shard_group, unit.replica_group) for unit in fully_shard.units_of(model)]
    pairs += [
        (unit.wrapper.process_group, unit.replica_group) for unit in flat_fsdp.units_of(model)
    ]
    return [group for pair in pairs[:1] for group in pair if group is not None]
