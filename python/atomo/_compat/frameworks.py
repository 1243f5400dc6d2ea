"""Private names of Lightning, Accelerate and Transformers."""

from collections.abc import Callable
from typing import Any

from torch import nn

from atomo._compat.features import ACCELERATE, FABRIC, TRANSFORMERS


@FABRIC.guard
def fabric_wrapped(model: Any) -> nn.Module | None:
    """The DDP or FSDP model inside what `fabric.setup` returned, and None for any other model."""
    from_fabric = any(cls.__module__.endswith("fabric.wrappers") for cls in type(model).__mro__)
    return model._forward_module if from_fabric else None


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
