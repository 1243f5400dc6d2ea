"""Answers for code that asks whether a backend is named "gloo" or "nccl".

Such code takes any other name for a backend that it knows nothing of, and some then goes wrong.
The functions listed here are told the name of the backend that serves their tensors. All other
callers still hear the true name, from which PyTorch makes subgroups.
"""

import functools
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
import torch.distributed as dist

_SHARDED = "torch.distributed._shard.sharded_tensor"
_AUTOGRAD = "torch.distributed.nn.functional"

_Locals = dict[str, Any]


def _unless_there_is_a_gpu(_: _Locals) -> bool:
    return not torch.cuda.is_available()


def _if_the_gradient_is_on_the_host(known: _Locals) -> bool:
    gradient = known["grad_output"] if "grad_output" in known else known["grad_outputs"][0]
    return bool(gradient.is_cpu)


ASKERS: dict[str, Callable[[_Locals], bool]] = {
    # This refuses Gloo, whose callbacks may run out of order, as those of Atomo's host side may.
    "torch.distributed.algorithms.ddp_comm_hooks.ddp_zero_hook:hook_with_zero_step_interleaved": (
        lambda known: bool(known["ddp"].device_type == "cpu")
    ),
    # These take any backend but Gloo to have a GPU.
    f"{_SHARDED}.api:_get_preferred_device": _unless_there_is_a_gpu,
    f"{_SHARDED}.api:to": _unless_there_is_a_gpu,
    f"{_SHARDED}._ops.tensor_ops:tensor_device": _unless_there_is_a_gpu,
    # An older Gloo has no all-to-all of lists, and one gather's gradient needs NCCL's name.
    f"{_AUTOGRAD}:forward": lambda known: known["tensors"][0].is_cpu,
    f"{_AUTOGRAD}:backward": _if_the_gradient_is_on_the_host,
    # Torch up to 2.11 refuses any other name.
    "torch.distributed.distributed_c10d:monitored_barrier": lambda _: True,
    # Older versions of Gloo cannot write to the tensors of inference mode.
    "lightning.pytorch.loops.utilities:_decorator": _unless_there_is_a_gpu,
    "pytorch_lightning.loops.utilities:_decorator": _unless_there_is_a_gpu,
}
"""For each `module:function`, whether Gloo serves it, given its local variables."""


def _name_for(asker: FrameType) -> str | None:
    on_gloo = ASKERS.get(f"{asker.f_globals.get('__name__')}:{asker.f_code.co_name}")
    if on_gloo is None:
        return None
    try:
        return dist.Backend.GLOO if on_gloo(asker.f_locals) else dist.Backend.NCCL
    except (AttributeError, LookupError):  # Another release has other variables.
        return None


@functools.cache
def answer_for(name: str) -> None:
    """From now on, tell the listed functions which backend is inside a group of this name."""
    c10d: Any = dist.distributed_c10d
    get_backend = c10d.get_backend

    @functools.wraps(get_backend)
    def get_name(group: dist.ProcessGroup | None = None) -> Any:
        true = get_backend(group)
        if torch.compiler.is_compiling() or name not in true:
            return true
        return _name_for(sys._getframe(1)) or true

    dist.get_backend = c10d.get_backend = get_name

    group_class: Any = dist.ProcessGroup
    get_type = getattr(group_class, "_get_backend_name", None)
    if get_type is None or torch.cuda.is_available():
        return

    def get_type_name(group: dist.ProcessGroup) -> Any:
        true = get_type(group)
        if true != "custom" or name not in c10d._world.pg_backend_config.get(group, ""):
            return true
        return _name_for(sys._getframe(1)) or true

    group_class._get_backend_name = get_type_name
