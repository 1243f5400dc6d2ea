"""Argument checks that the public functions share."""

import contextlib
import operator
import reprlib

import torch


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        return super().repr_int(x, level) if x.bit_length() <= 128 else "a huge integer"

    def repr_Tensor(self, x: torch.Tensor, level: int) -> str:
        return f"a {x.dtype} tensor"


def brief(value: object) -> str:
    """`repr`, cut short, for a value that may be of any size."""
    style = _Brief()
    style.maxstring = style.maxother = 120
    style.maxlevel = 2
    return style.repr(value)


def check_method(method: object) -> str:
    if not isinstance(method, str):
        raise ValueError(f"method must be a string such as 'qsgd:bits=4', not {brief(method)}")
    return method.encode(errors="backslashreplace").decode()


def check_unsigned(name: str, value: object) -> int:
    with contextlib.suppress(TypeError, RuntimeError):  # The latter from a tensor with no value.
        number = operator.index(value)  # type: ignore[arg-type]
        if 0 <= number < 2**64:
            return number
    raise ValueError(f"{name} must be a whole number from 0 to 2**64 - 1, not {brief(value)}")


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
