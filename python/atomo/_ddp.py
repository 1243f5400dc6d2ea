"""Putting the C++ hook on a DistributedDataParallel model."""

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from atomo._hook import PYTHON_REDUCER, HookState
from atomo._native import native

_NORMS = (nn.LayerNorm, nn.RMSNorm)  # The only ones whose weights can have several dimensions.


def register(model: nn.Module, method: str = native.default_method, seed: int = 0) -> HookState:
    """Compress the model's gradients from now on. Every rank of its group calls this."""
    ddp = _unwrap(model)
    state = HookState(method, ddp.process_group, seed)
    _refuse_bypass(ddp)

    norms = [module for module in ddp.module.modules() if isinstance(module, _NORMS)]
    exact = {parameter for norm in norms for parameter in norm.parameters(recurse=False)}
    for name, parameter in reversed(list(ddp.module.named_parameters())):
        if parameter.requires_grad and name not in ddp.parameters_to_ignore:
            state._native.declare(parameter, name, parameter in exact)

    state._connect()
    try:
        state._native.attach(ddp.reducer)
    except RuntimeError as error:
        raise ValueError(
            "the model already has a communication hook (DDP's mixed_precision installs one too), "
            "and DDP allows only one"
        ) from error
    return state


def _unwrap(model: nn.Module) -> DistributedDataParallel:
    inner = getattr(model, "_orig_mod", model)  # What torch.compile wrapped.
    if not isinstance(inner, DistributedDataParallel):
        raise ValueError(
            f"atomo.register needs a DistributedDataParallel model, not {type(inner).__name__}"
        )
    return inner


def _refuse_bypass(ddp: DistributedDataParallel) -> None:
    if getattr(ddp, "_use_python_reducer", False):
        raise ValueError(PYTHON_REDUCER)
    if ddp._delay_all_reduce_params:
        raise ValueError(
            "DDP sends the parameters in delay_all_reduce_named_params past any communication "
            "hook, so they would not be compressed; build the model without that argument"
        )
