"""Private names of DistributedDataParallel, and of the wrappers that torch puts on modules."""

from typing import Any

from torch.nn.parallel import DistributedDataParallel

from atomo._compat.features import DDP

_WRAPPERS = {"_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}


def uncompiled(model: object) -> Any:
    """The module that torch.compile wrapped, or else `model` itself."""
    return getattr(model, "_orig_mod", model)


def uncompiled_name(name: str) -> str:
    """A parameter's name as it was before torch.compile."""
    return name.replace("_orig_mod.", "")


def unwrapped_path(path: str) -> list[str]:
    """The parts of a module's path before torch.compile, FSDP and activation checkpointing."""
    return [part for part in path.split(".") if part and part not in _WRAPPERS]


def hook_states(model: DistributedDataParallel) -> list[object]:
    """The states that `register_comm_hook` was given. The model may still be under construction."""
    return [state for _, state in vars(model).get("_comm_hooks", ())]


def uses_python_reducer(model: DistributedDataParallel) -> bool:
    return bool(getattr(model, "_use_python_reducer", False))


@DDP.guard
def delays_all_reduce(model: DistributedDataParallel) -> bool:
    """Whether the model was built with `delay_all_reduce_named_params`."""
    return bool(model._delay_all_reduce_params)
