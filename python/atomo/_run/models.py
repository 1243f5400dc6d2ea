"""Registers each model of a script in its first step of training.

By then the script has given the model any hook of its own, and has made its loss scaler.
"""

import functools
import json
import logging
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
from torch.utils.hooks import RemovableHandle

from atomo._compat import first_steps
from atomo._compat.live_objects import instances_of
from atomo._compat.modules import class_name
from atomo._compat.replicate import find_replicated
from atomo._core import log
from atomo._core.report import Report
from atomo._core.settings import parse_method
from atomo._dist.groups import has_atomo_backend
from atomo._loader import native
from atomo._register import register

_NO_RESIDUALS = "The script's checkpoints will not hold the residuals of error feedback."

# The value is None for a model that is left alone.
_reports = weakref.WeakKeyDictionary[nn.Module, Report | None]()
_gradient_hooks = weakref.WeakKeyDictionary[nn.Module, list[RemovableHandle]]()
_registering = threading.RLock()  # Autograd has a thread for each GPU.


def watch_replicated(_: ModuleType) -> None:
    if _request()["quiet"]:
        logging.getLogger(log.NAME).setLevel(logging.WARNING)
    first_steps.before_replicated_forward(_register_at_first_gradient)
    # Under `join`, a rank with no inputs takes part without any forward pass.
    first_steps.before_replicated("join_hook", _register_once)
    first_steps.before_replicated("register_comm_hook", _refuse_late_hook)


def watch_sharded(_: ModuleType) -> None:
    first_steps.before_sharded_forward(_register_if_training)


def figures_of(model: nn.Module) -> dict[str, float]:
    """`Report.figures` of the first compressed model within this one, if there is any."""
    report = next(filter(None, map(_reports.get, model.modules())), None)
    return {} if report is None else report.figures()


@functools.cache
def _request() -> Any:
    return json.loads(os.environ["ATOMO_RUN"])


def _register_if_training(model: nn.Module) -> None:
    if torch.is_grad_enabled():
        _register_once(model)


def _register_at_first_gradient(model: nn.Module) -> None:
    """All ranks must register together, and one may run a DDP model's forward pass alone.

    But all run a backward pass that DDP reduces, and these hooks come just before DDP's own. They
    are on the same nodes as those, since an output that the loss ignores gives no gradient but may
    fill a bucket.
    """
    if model in _reports or model in _gradient_hooks:
        return
    if torch.is_grad_enabled() and model.require_backward_grad_sync:
        hook = functools.partial(_on_gradient, weakref.ref(model))
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        nodes = [torch.autograd.graph.get_gradient_edge(own).node for own in trained]
        _gradient_hooks[model] = [node.register_prehook(hook) for node in nodes]


@first_steps.uncompiled_call
def _on_gradient(reference: "weakref.ref[nn.Module]", _: object) -> None:
    if (model := reference()) is not None:
        _register_once(model)


def _register_once(model: nn.Module) -> None:
    with _registering:
        if model not in _reports:
            _reports[model] = None
            for handle in _gradient_hooks.pop(model, []):
                handle.remove()
            _register(model)


def _register(model: nn.Module) -> None:
    Path(_request()["no_model_yet"]).unlink(missing_ok=True)
    replicated = find_replicated(model) if isinstance(model, DistributedDataParallel) else None
    known = replicated.module if replicated else model  # This is the one that the script holds.
    groups, device = _placement_of(model)
    # This may fail on some hosts alone. Were those to go on without Atomo, the ranks would make
    # different calls and hang, so its error ends the script.
    native.require_supported_device(device)
    try:
        if any(map(has_atomo_backend, groups)):
            raise ValueError('its process group has the "atomo" backend, which compresses already')
        state = register(known, **_request()["arguments"], scaler=_scaler())
    except ValueError as error:
        if all(group.rank() == 0 for group in groups):
            log.say(logging.WARNING, f"Atomo leaves {class_name(known)} as it is: {error}.")
        return
    report = _reports[model] = _reports[known] = state._report
    if report is not None and parse_method(state.method).feedback:
        report.subject.remark = _NO_RESIDUALS


def _scaler() -> torch.amp.GradScaler | None:
    """The script's loss scaler, if it has just one."""
    enabled = [scaler for scaler in instances_of(torch.amp.GradScaler) if scaler.is_enabled()]
    return enabled[0] if len(enabled) == 1 else None


def _refuse_late_hook(model: nn.Module) -> None:
    if _reports.get(model):
        raise ValueError(
            "the script adds a communication hook after the model's first step, when atomo run has "
            "added its own, and DDP allows only one; add it before that step, or leave it out"
        )


def _placement_of(model: nn.Module) -> tuple[list[dist.ProcessGroup], torch.device]:
    """The model's one group, or under hybrid sharding its two, and the device that it runs on."""
    if isinstance(model, DistributedDataParallel):
        return [model.process_group], model.device
    from atomo._compat import flat_fsdp, fully_shard  # FSDP is slow to import.

    if units := fully_shard.units_of(model):
        return [*filter(None, units[0].groups)], units[0].device
    if flat_units := flat_fsdp.units_of(model):
        return [*filter(None, flat_units[0].groups)], flat_units[0].wrapper.compute_device
    return [], torch.device("cpu")  # `register` will refuse it.
