"""Argument checks that the public functions share."""

import contextlib
import operator

import torch


def check_method(method: object) -> str:
    if not isinstance(method, str):
        raise ValueError(f"method must be a string such as 'qsgd:bits=4', not {method!r}")
    return method.encode(errors="backslashreplace").decode()


def check_unsigned(name: str, value: object) -> int:
    with contextlib.suppress(TypeError):
        number = operator.index(value)  # type: ignore[arg-type]
        if 0 <= number < 2**64:
            return number
    raise ValueError(f"{name} must be a whole number from 0 to 2**64 - 1, not {value!r}")


def check_tensor(name: str, value: object) -> torch.Tensor:
    if not isinstance(value, torch.Tensor):
        raise ValueError(f"{name} must be a torch.Tensor, not {type(value).__name__}")
    if value.is_nested:
        raise ValueError(f"{name} is a nested tensor; only dense (strided) tensors are valid")
    if type(value).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__:
        raise ValueError(
            f"{name} is a {type(value).__name__}; only a tensor that holds its own values is valid"
        )
    return value
