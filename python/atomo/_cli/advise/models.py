"""Loads the user's model and one batch for it."""

import pkgutil
import runpy
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from atomo._compat.tensors import leaves_of, map_leaves


def load(
    name: str, input_shape: list[int] | None, device: torch.device
) -> tuple[nn.Module, Callable[[nn.Module], torch.Tensor]]:
    """Return the model, and a function that computes a loss from it or from a wrapper of it."""
    made = _find(name)()
    model, batch = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"{name} must return a model or (model, batch), not {type(model).__name__}"
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(f"{name} returned a model with no parameter that requires a gradient")
    if input_shape is not None:
        batch = torch.randn(input_shape)
    if batch is None:
        raise ValueError(f"{name} returned no batch; give --input, such as --input 8,3,32,32")
    batch = map_leaves(torch.Tensor, lambda tensor: tensor.to(device), batch)

    def loss(wrapped: nn.Module) -> torch.Tensor:
        if isinstance(batch, Mapping):
            return _loss_in(wrapped(**batch))
        return _loss_in(wrapped(*batch) if isinstance(batch, tuple) else wrapped(batch))

    return model.to(device).train(), loss


def _find(name: str) -> Callable[[], Any]:
    source, _, function = name.rpartition(":")
    if not source or not function:
        raise ValueError(f"the model must be module:function or file.py:function, not {name!r}")
    try:
        if source.endswith(".py"):
            sys.path.insert(0, str(Path(source).resolve().parent))
            found = runpy.run_path(source).get(function)
        else:
            sys.path.insert(0, "")
            found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, OSError) as error:
        raise ValueError(f"cannot load {name}: {error}") from error
    if not callable(found):
        raise ValueError(f"{source} has no function {function!r}")
    return found  # type: ignore[no-any-return]


def _loss_in(output: Any) -> torch.Tensor:
    if isinstance(output, Mapping) and isinstance(output.get("loss"), torch.Tensor):
        output = output["loss"]
    tensors = [own for own in leaves_of(output) if getattr(own, "requires_grad", False)]
    if not tensors:
        raise ValueError("the model's output holds no tensor that requires a gradient")
    return torch.stack([tensor.abs().float().square().mean() for tensor in tensors]).sum()
