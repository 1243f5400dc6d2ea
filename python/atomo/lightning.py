"""Compression under Lightning: a callback for the Trainer, and `register` for Fabric."""

import importlib
import importlib.util
from typing import Any

from torch import nn

from atomo._compat.frameworks import fabric_wrapped
from atomo._frameworks import Compression, log_in_lightning
from atomo._loader import native

__all__ = ["Compression", "CompressionCallback", "register"]


def _callback_classes() -> list[type]:
    """Lightning comes under two names, and each knows only its own classes."""
    modules = [
        importlib.import_module(name)
        for name in ("lightning.pytorch", "pytorch_lightning")
        if importlib.util.find_spec(name.partition(".")[0])
    ]
    if not modules:
        raise ModuleNotFoundError("atomo.lightning needs Lightning: pip install lightning")
    return [module.Callback for module in modules]


class CompressionCallback(Compression, *_callback_classes()):  # type: ignore[misc]
    """`Trainer(strategy="ddp", callbacks=[CompressionCallback("qsgd:bits=4")])`.

    Unlike the strategy's `ddp_comm_hook`, which Lightning ignores on the CPU, it works on every
    device. Its state goes into the Trainer's checkpoints, and its figures to the loggers. The
    `options` go to `atomo.register`, except `allow_method_change=True`, which accepts another
    method's state.
    """

    def on_train_start(self, trainer: Any, pl_module: nn.Module) -> None:
        # No earlier hook comes after every strategy has wrapped the model and read the checkpoint.
        self._attach(trainer.strategy.model, _scaler_of(trainer.strategy.precision_plugin))

    def on_train_batch_end(self, trainer: Any, *_: object, **__: object) -> None:
        log_in_lightning(trainer, self._figures)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from `state_dict` when training starts: by then the model may be another."""
        self._load_later(state_dict)


def register(
    fabric: Any, model: nn.Module, method: str = native.default_method, **options: Any
) -> Compression:
    """Compress the gradients of a model that `fabric.setup` returned. Every rank calls this.

    Put the result in the dict for `fabric.save` and `fabric.load`, beside the model. The `options`
    go to `atomo.register`, except `allow_method_change=True`, which accepts another method's state.
    """
    if not hasattr(getattr(fabric, "strategy", None), "precision"):
        raise ValueError(
            f"fabric must be a Fabric, not {type(fabric).__name__}; a Trainer takes "
            "callbacks=[atomo.lightning.CompressionCallback(method)]"
        )
    if (wrapped := fabric_wrapped(model)) is None:
        raise ValueError(f"model must be what fabric.setup returned, not {type(model).__name__}")
    compression = Compression(method, **options)
    compression._attach(wrapped, _scaler_of(fabric.strategy.precision))
    return compression


def _scaler_of(precision: object) -> object:
    return getattr(precision, "scaler", None)
