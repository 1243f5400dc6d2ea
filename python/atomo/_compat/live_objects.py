"""Finds objects to which PyTorch offers no way."""

import gc
from typing import TypeVar

_T = TypeVar("_T")


def instances_of(kind: type[_T]) -> list[_T]:
    """The live objects of a class. This is slow, and misses those from before `gc.freeze()`."""
    # isinstance would wake lazy proxies, by asking for their __class__.
    return [own for own in gc.get_objects() if issubclass(type(own), kind)]
