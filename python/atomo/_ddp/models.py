"""Finds the DistributedDataParallel model behind a hook, and checks that it will call the hook."""

import torch
from torch.nn.parallel import DistributedDataParallel

from atomo._compat.features import PYTHON_HOOK
from atomo._compat.live_objects import instances_of
from atomo._compat.modules import (
    class_name,
    delays_all_reduce,
    hook_states,
    uncompiled_name,
    uses_python_reducer,
)
from atomo._compat.replicate import Replicated, find_replicated
from atomo._core.parameters import Trained, role_in, trained_parameters
from atomo._loader import native

PYTHON_REDUCER = (
    'torch.compile\'s optimize_ddp="python_reducer" ignores what a communication hook returns, '
    'so nothing would be compressed; use the default, "ddp_optimizer"'
)


def find_model(parameter: torch.Tensor | None, state: object) -> DistributedDataParallel | None:
    """The model that calls a Python hook with `state`, on a bucket with `parameter` if known.

    A bucket does not reveal its group, the order and kind of the model's layers, or the number of
    ranks that have not joined. So the model is looked up, once, among the live objects. After
    `gc.freeze()` it may not be there.
    """
    models = [
        model
        for model in instances_of(DistributedDataParallel)
        if hook_states(model)
        and (parameter is None or any(parameter is own for own in model.parameters()))
    ]
    if parameter is None or len(models) > 1:  # One module may be wrapped several times.
        models = [model for model in models if hook_states(model)[0] is state]
    if parameter is not None and not models and (missing := PYTHON_HOOK.missing()):
        raise PYTHON_HOOK.error(", ".join(missing))
    return models[0] if len(models) == 1 else None


def parameters_of(model: DistributedDataParallel, replicated: Replicated | None) -> list[Trained]:
    """The parameters that the model reduces, under the names that its user knows."""
    reduced = set(native.reduced_parameters(model.reducer))
    trained = trained_parameters(model.module, model.parameters_to_ignore, reduced)
    if (replicated := replicated or find_replicated(model)) is None:
        return trained
    renamed = []
    for own in trained:
        names = [replicated.names[int(index)] for index in own.names]
        role = role_in(replicated.module.get_submodule(names[0].rpartition(".")[0]))
        renamed.append(own._replace(names=[*map(uncompiled_name, names)], role=role))
    return renamed


def name_of(model: DistributedDataParallel) -> str:
    replicated = find_replicated(model)
    return class_name(replicated.module if replicated else model)


def refuse_bypass(model: DistributedDataParallel) -> None:
    """Raise if DDP would reduce some gradients without calling the hook."""
    if uses_python_reducer(model):
        raise ValueError(PYTHON_REDUCER)
    if delays_all_reduce(model):
        raise ValueError(
            "DDP sends the parameters in delay_all_reduce_named_params past any communication "
            "hook, so they would not be compressed; build the model without that argument"
        )
