"""Gives the figures of each model to the loggers of the framework that trains it."""

from functools import partial, wraps
from types import ModuleType
from typing import Any

from atomo._compat.frameworks import before_lightning_logs
from atomo._frameworks import log_in_lightning, log_in_transformers
from atomo._run.models import figures_of


def watch_lightning(connector_module: ModuleType) -> None:
    before_lightning_logs(connector_module, _log_in_lightning)


def _log_in_lightning(trainer: Any) -> None:
    log_in_lightning(trainer, lambda: figures_of(trainer.strategy.model))


def watch_transformers(trainer_module: ModuleType) -> None:
    original = trainer_module.Trainer.log

    @wraps(original)
    def log(trainer: Any, *arguments: Any, **keywords: Any) -> None:
        figures = partial(figures_of, trainer.model_wrapped)
        log_in_transformers(partial(original, trainer), figures, *arguments, **keywords)

    trainer_module.Trainer.log = log
