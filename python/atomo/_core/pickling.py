"""Keeps pickles independent of the private module in which a class or function is defined."""

import sys
from collections.abc import Mapping


def publish(package: str, moved: Mapping[str, str]) -> None:
    """Make new pickles name `package` for all that it exports, and let old pickles load.

    `moved` maps each module that pickles from Atomo 0.1.0 name to the one that has its contents
    now. Both are relative to `package`.
    """
    exported = vars(sys.modules[package])
    for name in exported["__all__"]:
        if getattr(exported[name], "__qualname__", None) == name:
            exported[name].__module__ = package
    for old, new in moved.items():
        sys.modules[f"{package}.{old}"] = sys.modules[f"{package}.{new}"]
