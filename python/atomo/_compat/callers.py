"""The places in PyTorch and the frameworks that the "atomo" backend knows by their frames."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, TypeVar

import torch
from torch.autograd.function import BackwardCFunction
from torch.distributed.algorithms.join import Joinable
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.features import ORIGINS

_F = TypeVar("_F", bound=Callable[..., Any])

# A place is a module, a package, or `module:function`.

DTENSOR = "torch.distributed.tensor"
SUM_GRADIENTS = (
    # A rank that has joined matches the others' buckets, outside any backward pass.
    "torch.nn.parallel.distributed:_match_all_reduce_for_bwd_pass",
    # FSDP sums from a Function's backward, and in a pipeline after the backward pass has ended.
    "torch.distributed.fsdp._runtime_utils:_post_backward_hook",
    "torch.distributed.fsdp._fully_shard._fsdp_collectives",
)
SUM_OTHER_VALUES = (
    "torch.distributed.algorithms.model_averaging",
    "torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook",
    DTENSOR,
    "torch.distributed._shard",
)
FORWARD_PASS = "torch.nn.modules.module:_call_impl"
_FUNCTION = "torch.autograd.function"
RUN_THE_MODEL = (
    FORWARD_PASS,
    _FUNCTION,  # A Function's backward has the gradients of activations.
    "torch.utils.checkpoint",
    # A compiled graph has lost the frames of the code that it came from.
    "torch._functorch._aot_autograd",
)
COMPILED_AUTOGRAD = "torch._dynamo.compiled_autograd"
JOIN_HOOKS = "torch.distributed.algorithms.join:__exit__"
BACKWARD_PASS = "torch.autograd.graph:_engine_run_backward"


def frames() -> Iterator[FrameType]:
    """This thread's frames, from the caller's outwards."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


@ORIGINS.guard
def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


@ORIGINS.guard
def at_activation() -> bool:
    """Whether autograd is at an operation, and not at a parameter or at the end of a pass."""
    node = torch._C._current_autograd_node()
    if node is None or node.name().endswith("AccumulateGrad"):
        return False
    # When a pass within a Function's backward ends, that Function is the current node again.
    return not isinstance(node, BackwardCFunction) or not any(
        module_of(frame) == _FUNCTION and frame.f_locals.get("self") is node for frame in frames()
    )


@ORIGINS.guard
def serves_joined_module(frame: FrameType) -> bool:
    """Whether a frame at FORWARD_PASS or JOIN_HOOKS runs a module with a join hook of its own."""
    owner: Any = frame.f_locals.get("self")
    return any(
        isinstance(own, Joinable)
        and isinstance(own, torch.nn.Module)
        and not isinstance(own, DistributedDataParallel)
        and hasattr(own, "_join_config")  # A subclass may skip Joinable's initialiser.
        and own._join_config.enable
        for own in ([owner] if isinstance(owner, torch.nn.Module) else owner._joinables)
    )


def future_class() -> Any:
    """The class of every future, whose subclass is `torch.futures.Future`."""
    return torch._C.Future


def untraced(function: _F) -> _F:
    """Have torch.compile run the function and its callees as they are, if this torch can.

    `torch.compiler.disable` would import Dynamo, which takes seconds.
    """
    with contextlib.suppress(AttributeError):
        hooks = torch._C._dynamo.eval_frame
        skip = hooks._FrameAction.SKIP
        hooks.set_code_exec_strategy(function.__code__, hooks._FrameExecStrategy(skip, skip))
    return function
