"""Private names of DistributedDataParallel, and of the wrappers that torch puts on modules."""

from typing import Any

from torch import nn
from torch.distributed import device_mesh
from torch.distributed.device_mesh import DeviceMesh
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.features import DDP, MESHES

_WRAPPERS = {"_orig_mod", "_fsdp_wrapped_module", "_checkpoint_wrapped_module"}


def uncompiled(model: object) -> Any:
    """The module that torch.compile wrapped, or else `model` itself."""
    return getattr(model, "_orig_mod", model)


def class_name(model: nn.Module) -> str:
    """The name of the user's own class, within the wrappers of DDP, FSDP and torch.compile."""
    classes = type(model := uncompiled(model)).__mro__
    if {cls.__name__ for cls in classes} & {"DistributedDataParallel", "FullyShardedDataParallel"}:
        return class_name(model.get_submodule("module"))
    # `fully_shard` and `replicate` make a subclass, in a module of their own.
    own = (cls for cls in classes if not cls.__module__.startswith("torch.distributed."))
    return next(own).__name__


def uncompiled_name(name: str) -> str:
    """A parameter's name as it was before torch.compile."""
    return name.replace("_orig_mod.", "")


def unwrapped_path(path: str) -> list[str]:
    """The parts of a module's path before torch.compile, FSDP and activation checkpointing."""
    return [part for part in path.split(".") if part and part not in _WRAPPERS]


def is_split_beyond(model: nn.Module, ranks: int) -> bool:
    """Whether the model shows signs of spreading over more ranks than its data-parallel ones.

    That is so under tensor parallelism. The data-parallel groups must then draw the same random
    words, or their copies of a weight that is not split would drift apart.
    """
    parameters = list(model.parameters())
    # DDP is given the local part of each DTensor, and Megatron has a mark of its own.
    if any(hasattr(p, "_st_info") or getattr(p, "tensor_model_parallel", 0) for p in parameters):
        return True
    meshes = [getattr(owner, "device_mesh", None) for owner in [model, *parameters]]
    meshes += [vars(module).get("_device_mesh") for module in model.modules()]
    return any(_root_of(mesh).size() > ranks for mesh in meshes if isinstance(mesh, DeviceMesh))


@MESHES.guard
def _root_of(mesh: Any) -> Any:
    """The mesh that this one was sliced from, or else itself."""
    if hasattr(mesh, "_get_root_mesh"):
        return mesh._get_root_mesh()
    return device_mesh._mesh_resources.get_root_mesh(mesh)


def hook_states(model: DistributedDataParallel) -> list[object]:
    """The states that `register_comm_hook` was given. The model may still be under construction."""
    return [state for _, state in vars(model).get("_comm_hooks", ())]


def uses_python_reducer(model: DistributedDataParallel) -> bool:
    return bool(getattr(model, "_use_python_reducer", False))


@DDP.guard
def delays_all_reduce(model: DistributedDataParallel) -> bool:
    """Whether the model was built with `delay_all_reduce_named_params`."""
    return bool(model._delay_all_reduce_params)
