"""Private names of Lightning, Accelerate and Transformers."""

import contextlib
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from atomo._compat.features import ACCELERATE, FABRIC, TRANSFORMERS
from atomo._compat.first_steps import call_before


@FABRIC.guard
def fabric_wrapped(model: Any) -> nn.Module | None:
    """The DDP or FSDP model inside what `fabric.setup` returned, and None for any other model."""
    from_fabric = any(cls.__module__.endswith("fabric.wrappers") for cls in type(model).__mro__)
    return model._forward_module if from_fabric else None


# The next two do nothing if a name of LIGHTNING_LOGS is missing. Training need not stop for that.


def lightning_step_logger(trainer: Any) -> Callable[[dict[str, Tensor]], None] | None:
    """At the end of a batch that Lightning is about to log, what writes to all its loggers."""
    with contextlib.suppress(AttributeError):
        connector = trainer._logger_connector
        is_automatic = trainer.lightning_module.automatic_optimization
        accumulates = is_automatic and trainer.fit_loop._should_accumulate()
        if trainer.loggers and connector.should_update_logs and not accumulates:
            log: Callable[[dict[str, Tensor]], None] = connector.log_metrics
            return log
    return None


def before_lightning_logs(connector_module: Any, listener: Callable[[Any], None]) -> None:
    """Tell the listener of each Trainer that has ended a batch of training."""
    with contextlib.suppress(AttributeError):
        connector = connector_module._LoggerConnector
        call_before(connector, "update_train_step_metrics", lambda own: listener(own.trainer))


@ACCELERATE.guard
def prepared_models(accelerator: Any) -> list[nn.Module]:
    """The models in the order in which Accelerate numbers their files. They may be unwrapped."""
    return list(accelerator._models)


@TRANSFORMERS.guard
def replace_optimizer_io(
    trainer: Any, save: Callable[[str], None], load: Callable[[str | None], None]
) -> tuple[Callable[[str], None], Callable[[str | None], None]]:
    """Replace what every rank calls to save and load its optimizer, and return the old pair."""
    replaced = trainer._save_optimizer_and_scheduler, trainer._load_optimizer_and_scheduler
    trainer._save_optimizer_and_scheduler, trainer._load_optimizer_and_scheduler = save, load
    return replaced
