"""Argument checks that the public functions share, and helpers for their messages."""

import contextlib
import itertools
import operator
import reprlib
from collections.abc import Sequence

import torch

from atomo._loader import native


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


def first_difference(ours: Sequence[object], theirs: Sequence[object]) -> Sequence[object] | None:
    """The first pair of items that differ, for a message about ranks that disagree."""
    pairs = itertools.zip_longest(ours, theirs, fillvalue="nothing more")
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def check_method(method: object) -> str:
    if not isinstance(method, str):
        raise ValueError(f"method must be a string such as 'qsgd:bits=4', not {brief(method)}")
    return method.encode(errors="backslashreplace").decode()


def check_unsigned(name: str, value: object) -> int:
    with contextlib.suppress(TypeError, RuntimeError):  # A meta tensor raises RuntimeError.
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
    native.require_storage(value)
    return value
