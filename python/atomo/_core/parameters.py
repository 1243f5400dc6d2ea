"""Which of a model's parameters are trained, under which names, and in which roles."""

from collections.abc import Container
from typing import NamedTuple

from torch import Tensor, nn

from atomo._compat.modules import uncompiled_name
from atomo._loader import native


def role_in(module: nn.Module) -> native.Role:
    """The role of the module's own parameters. Other norms' weights have only one dimension."""
    is_norm = isinstance(module, nn.LayerNorm | nn.RMSNorm)
    return native.Role.NORM_WEIGHT if is_norm else native.Role.PARAMETER


class Trained(NamedTuple):
    parameter: nn.Parameter
    names: list[str]  # A tied weight has several names.
    role: native.Role


def trained_parameters(
    module: nn.Module, ignored: Container[str] = (), reduced: Container[Tensor] = frozenset()
) -> list[Trained]:
    """The trained parameters in the model's order, named as they were before torch.compile.

    Those in `reduced` count even if they are frozen for now.
    """
    roles = {
        parameter: role
        for owner in module.modules()
        if (role := role_in(owner)) != native.Role.PARAMETER
        for parameter in owner.parameters(recurse=False)
    }
    found: dict[nn.Parameter, Trained] = {}
    for name, parameter in module.named_parameters(remove_duplicate=False):
        if (parameter.requires_grad or parameter in reduced) and name not in ignored:
            role = roles.get(parameter, native.Role.PARAMETER)
            trained = found.setdefault(parameter, Trained(parameter, [], role))
            trained.names.append(uncompiled_name(name))
    return list(found.values())
