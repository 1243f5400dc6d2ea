"""Compression under Accelerate."""

import weakref
from typing import Any

from accelerate import Accelerator
from torch import nn

from atomo._compat.frameworks import prepared_models
from atomo._frameworks import Compression
from atomo._loader import native

__all__ = ["Compression", "register"]

# The accelerator keeps its hooks for good, so they must not keep a model or its state alive.
_compressions = weakref.WeakKeyDictionary[nn.Module, Compression]()


def register(
    accelerator: Accelerator, model: nn.Module, method: str = native.default_method, **options: Any
) -> Compression:
    """Compress the gradients of a model that `accelerator.prepare` returned. Every rank calls this.

    From now on, `save_state` and `load_state` include Atomo's state. The `options` go to
    `atomo.register`, except `allow_method_change=True`, which accepts another method's state.
    """
    if not isinstance(accelerator, Accelerator):
        raise ValueError(f"accelerator must be an Accelerator, not {type(accelerator).__name__}")
    if not isinstance(model, nn.Module) or _stem(accelerator, model) is None:
        raise ValueError(
            f"model must be what accelerator.prepare returned, not this {type(model).__name__}"
        )
    compression = Compression(method, **options)
    compression._attach(model, accelerator.scaler)
    _compressions[model] = compression
    reference = weakref.ref(model)

    def save(_models: object, _weights: object, folder: str) -> None:
        if (model := reference()) is not None and (stem := _stem(accelerator, model)):
            _compressions[model]._write_files(folder, stem)

    def load(_models: object, folder: str) -> None:
        if (model := reference()) is not None and (stem := _stem(accelerator, model)):
            _compressions[model]._read_files(folder, stem)
            _compressions[model]._load_now()

    # `register_for_checkpointing` would keep rank 0's state alone, and would refuse a checkpoint
    # that was written without Atomo.
    accelerator.register_save_state_pre_hook(save)
    accelerator.register_load_state_pre_hook(load)
    return compression


def _stem(accelerator: Accelerator, model: nn.Module) -> str | None:
    """The start of the model's file names, or None if the accelerator has not prepared it."""
    own = list(map(id, model.parameters()))
    for index, known in enumerate(prepared_models(accelerator)):
        if list(map(id, known.parameters())) == own:
            return f"atomo_{index}"
    return None
