"""Registers each model of a script at its first step of training.

By then the script has given the model any hook of its own, and has made its loss scaler.
"""

import functools
import gc
import json
import os
import weakref
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._compat import first_steps
from atomo._compat.replicate import find_replicated
from atomo._register import register
from atomo._run.report import Report

_is_compressed: weakref.WeakKeyDictionary[nn.Module, bool] = weakref.WeakKeyDictionary()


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
    # One rank may evaluate alone, whereas all must register together.
    if torch.is_grad_enabled():
        _register_once(model)


def _register_once(model: nn.Module) -> None:
    if model in _is_compressed:
        return
    _is_compressed[model] = False
    Path(_request()["no_model_yet"]).unlink(missing_ok=True)
    replicated = find_replicated(model) if isinstance(model, DistributedDataParallel) else None
    known = replicated.module if replicated else model  # This is the one that the script holds.
    report = Report(model, type(getattr(known, "module", known)).__name__, _request()["quiet"])
    try:
        state = register(known, **_request()["arguments"], scaler=_scaler())
    except ValueError as error:
        report.left_alone(error)
        return
    _is_compressed[model] = True
    report.started(state)
    weakref.finalize(model, report.ended, state)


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
