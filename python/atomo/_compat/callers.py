"""The places in PyTorch and the frameworks that the "atomo" backend knows by their frames."""

import sys
from collections.abc import Iterator
from types import FrameType

import torch
from torch.autograd.function import BackwardCFunction

from atomo._compat.features import ORIGINS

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
    "torch.autograd.function",  # A Function's backward has the gradients of activations.
    "torch.utils.checkpoint",
    # A compiled graph has lost the frames of the code that it came from.
    "torch._functorch._aot_autograd",
    "torch._dynamo.compiled_autograd",
)
FORWARD_PASS = "torch.nn.modules.module:_call_impl"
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
    """Whether autograd is at one of PyTorch's own operations, and not at a parameter or its end."""
    node = torch._C._current_autograd_node()
    if node is None or isinstance(node, BackwardCFunction):
        return False
    return not node.name().endswith("AccumulateGrad")
