"""Private names of `replicate()`, which keeps a DistributedDataParallel of bare parameters."""

import sys
from typing import Any, NamedTuple

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.features import REPLICATE
from atomo._compat.live_objects import instances_of

_MODULE = "torch.distributed._composable.replicate"


class Replicated(NamedTuple):
    ddp: DistributedDataParallel
    module: nn.Module
    names: list[str]
    """The names in `module` of the parameters that `ddp.module` lists."""


def _described(state: Any) -> Replicated:
    return Replicated(state._ddp, state.module, list(state._param_names))


@REPLICATE.guard
def start_replicated(module: object) -> Replicated | None:
    """Make now the DDP model that the first forward pass would. None if it is not replicated."""
    source = sys.modules.get(_MODULE)
    if source is None or not isinstance(module, source.DDP):
        return None
    state = source.replicate.state(module)
    if not state.has_initialized:
        state.lazy_init()
    return _described(state)


@REPLICATE.guard
def find_replicated(ddp: DistributedDataParallel) -> Replicated | None:
    """The module for which `replicate()` made this model, if it did."""
    source = sys.modules.get(_MODULE)
    if source is None or type(ddp.module) is not nn.ParameterList:
        return None
    states: list[Any] = instances_of(source._ReplicateState)
    return next((_described(own) for own in states if own._param_list is ddp.module), None)
