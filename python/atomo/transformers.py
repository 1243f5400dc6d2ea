"""Compression under the Transformers `Trainer`."""

from functools import partial
from typing import Any

from transformers import Trainer, TrainerCallback

from atomo._compat.frameworks import replace_optimizer_io
from atomo._frameworks import Compression, log_in_transformers
from atomo._loader import native

__all__ = ["Compression", "register"]

_STEM = "atomo"


def register(trainer: Trainer, method: str = native.default_method, **options: Any) -> Compression:
    """Compress the gradients in each `trainer.train()` from now on. Every rank calls this.

    The Trainer's checkpoints include Atomo's state, and its logs Atomo's figures. The `options` go
    to `atomo.register`, except `allow_method_change=True`, with which the run may resume from
    another method's checkpoint.
    """
    if not isinstance(trainer, Trainer):
        raise ValueError(f"trainer must be a transformers.Trainer, not {type(trainer).__name__}")
    if any(isinstance(callback, _Callback) for callback in trainer.callback_handler.callbacks):
        raise ValueError("Atomo is already registered on this Trainer, and one method is the limit")
    compression = Compression(method, **options)
    trainer.add_callback(_Callback(trainer, compression))
    return compression


class _Callback(TrainerCallback):  # type: ignore[misc]
    def __init__(self, trainer: Trainer, compression: Compression) -> None:
        self._trainer = trainer
        self._compression = compression
        # A callback is not told which checkpoint a run resumes from, and can store only JSON. So
        # the state goes where the optimiser's does, which every rank saves and loads.
        replaced = replace_optimizer_io(trainer, self._save, self._load)
        self._save_optimizer, self._load_optimizer = replaced
        trainer.log = partial(log_in_transformers, trainer.log, compression._figures)

    def on_train_begin(self, *_: object, **__: object) -> None:
        self._compression._attach(self._trainer.model_wrapped, self._trainer.accelerator.scaler)

    def _save(self, output_dir: str) -> None:
        self._save_optimizer(output_dir)
        self._compression._write_files(output_dir, _STEM)

    def _load(self, checkpoint: str | None) -> None:
        self._load_optimizer(checkpoint)
        if checkpoint is not None:
            self._compression._read_files(checkpoint, _STEM)
