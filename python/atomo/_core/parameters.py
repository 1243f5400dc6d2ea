"""What both forms of the hook need to know about a DistributedDataParallel model."""

import gc
from collections.abc import Container
from typing import NamedTuple

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

PYTHON_REDUCER = (
    'torch.compile\'s optimize_ddp="python_reducer" ignores what a communication hook returns, '
    'so nothing would be compressed; use the default, "ddp_optimizer"'
)

_NORMS = (nn.LayerNorm, nn.RMSNorm)  # The only ones whose weights can have several dimensions.


def find_model(parameter: torch.Tensor | None, state: object) -> DistributedDataParallel | None:
    """The model that calls a Python hook with `state`, on a bucket with `parameter` if known.

    A bucket leads neither to its group, nor to the order and kind of the model's layers, nor to
    the number of ranks that have not joined. So the model is looked up, once, among the live
    objects. After `gc.freeze()` it may not be there.
    """
    models: list[DistributedDataParallel] = [
        model
        for model in gc.get_objects()
        # isinstance would wake lazy proxies, by asking for their __class__.
        if issubclass(type(model), DistributedDataParallel)
        and vars(model).get("_comm_hooks")
        and (parameter is None or any(parameter is own for own in model.parameters()))
    ]
    if parameter is None or len(models) > 1:  # One module may be wrapped several times.
        models = [model for model in models if model._comm_hooks[0][1] is state]
    return models[0] if len(models) == 1 else None


def norm_parameters(model: nn.Module) -> set[nn.Parameter]:
    norms = [module for module in model.modules() if isinstance(module, _NORMS)]
    return {parameter for norm in norms for parameter in norm.parameters(recurse=False)}


class Trained(NamedTuple):
    parameter: nn.Parameter
    names: list[str]  # More than one where weights are tied.
    is_vector: bool  # A bias, or a norm's weight.


def trained_parameters(module: nn.Module, ignored: Container[str] = ()) -> list[Trained]:
    """In the model's order, under names that torch.compile leaves as they were."""
    of_norms = norm_parameters(module)
    found: dict[nn.Parameter, Trained] = {}
    for name, parameter in module.named_parameters(remove_duplicate=False):
        if parameter.requires_grad and name not in ignored:
            is_vector = parameter.dim() < 2 or parameter in of_norms
            trained = found.setdefault(parameter, Trained(parameter, [], is_vector))
            trained.names.append(name.replace("_orig_mod.", ""))
    return list(found.values())


def refuse_bypass(model: DistributedDataParallel) -> None:
    if getattr(model, "_use_python_reducer", False):
        raise ValueError(PYTHON_REDUCER)
    if model._delay_all_reduce_params:
        raise ValueError(
            "DDP sends the parameters in delay_all_reduce_named_params past any communication "
            "hook, so they would not be compressed; build the model without that argument"
        )
