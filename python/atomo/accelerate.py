"""Compression under Accelerate."""

import weakref
from typing import Any

from accelerate import Accelerator
from torch import nn

from atomo._compat.frameworks import prepared_models
from atomo._frameworks import Compression
from atomo._loader import native

__all__ = ["Compression", "register"]


class _Keeper:
    """An attribute by which a model owns its compression. Copies and pickles of it get None."""

    def __init__(self, compression: Compression) -> None:
        self.compression = compression

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def register(
    accelerator: Accelerator, model: nn.Module, method: str = native.default_method, **options: Any
) -> Compression:
    """Compress the gradients of a model that `accelerator.prepare` returned. Every rank calls this.

    From now on, `save_state` and `load_state` include Atomo's state. The `options` go to
    `atomo.register`, except `allow_method_change=True`, which accepts another method's state.
    """
    if not isinstance(accelerator, Accelerator):
        raise ValueError(f"accelerator must be an Accelerator, not {type(accelerator).__name__}")
    if not isinstance(model, nn.Module) or (index := _index(accelerator, model)) is None:
        raise ValueError(
            f"model must be what accelerator.prepare returned, not this {type(model).__name__}"
        )
    compression = Compression(method, **options)
    compression._attach(model, accelerator.scaler)
    # The accelerator keeps its hooks for good, so they must not keep a model or its state alive.
    # The script may drop the wrapper before it saves, so the owner is the accelerator's own model.
    owner = prepared_models(accelerator)[index]
    vars(owner)["_atomo_keeper"] = _Keeper(compression)
    references = weakref.ref(owner), weakref.ref(compression)

    def prepared() -> tuple[Compression, str] | None:
        """The compression and the start of its files' names, while the model is prepared."""
        model, own = references[0](), references[1]()
        if model is None or own is None or (index := _index(accelerator, model)) is None:
            return None
        return own, f"atomo_{index}"

    def save(_models: object, _weights: object, folder: str) -> None:
        if found := prepared():
            own, stem = found
            own._write_files(folder, stem)

    def load(_models: object, folder: str) -> None:
        if found := prepared():
            own, stem = found
            own._read_files(folder, stem)
            own._load_now()

    # `register_for_checkpointing` would keep rank 0's state alone, and would refuse a checkpoint
    # that was written without Atomo.
    accelerator.register_save_state_pre_hook(save)
    accelerator.register_load_state_pre_hook(load)
    return compression


def _index(accelerator: Accelerator, model: nn.Module) -> int | None:
    """The model's place among the prepared ones, or None if it is not one of them."""
    own = list(map(id, model.parameters()))
    for index, known in enumerate(prepared_models(accelerator)):
        if list(map(id, known.parameters())) == own:
            return index
    return None
