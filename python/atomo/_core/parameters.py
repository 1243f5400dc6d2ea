"""Which of a model's parameters are trained, under which names, and which are vectors."""

from collections.abc import Container
from typing import NamedTuple

from torch import nn

from atomo._compat.modules import uncompiled_name

NORMS = (nn.LayerNorm, nn.RMSNorm)  # No other norm has weights of several dimensions.


def norm_parameters(model: nn.Module) -> set[nn.Parameter]:
    norms = [module for module in model.modules() if isinstance(module, NORMS)]
    return {parameter for norm in norms for parameter in norm.parameters(recurse=False)}


class Trained(NamedTuple):
    parameter: nn.Parameter
    names: list[str]  # A tied weight has several names.
    is_vector: bool  # Biases and norms' weights count as vectors.


def trained_parameters(module: nn.Module, ignored: Container[str] = ()) -> list[Trained]:
    """The trained parameters in the model's order, named as they were before torch.compile."""
    of_norms = norm_parameters(module)
    found: dict[nn.Parameter, Trained] = {}
    for name, parameter in module.named_parameters(remove_duplicate=False):
        if parameter.requires_grad and name not in ignored:
            is_vector = parameter.dim() < 2 or parameter in of_norms
            trained = found.setdefault(parameter, Trained(parameter, [], is_vector))
            trained.names.append(uncompiled_name(name))
    return list(found.values())
