"""Unbiased gradient compression for data-parallel training on slow links."""

from atomo._backend import backend_stats, exact
from atomo._backend import register_backend as _register_backend
from atomo._codec import Codec, probabilities
from atomo._collectives import all_gather, all_reduce
from atomo._hook import HookState, hook
from atomo._native import native
from atomo._register import register
from atomo._server import ParameterServer
from atomo._state import State
from atomo._stats import LayerStats, Stats

__version__: str = native.version

_register_backend()  # Older versions of torch do not look for the entry point.

__all__ = [
    "Codec",
    "HookState",
    "LayerStats",
    "ParameterServer",
    "State",
    "Stats",
    "all_gather",
    "all_reduce",
    "backend_stats",
    "exact",
    "hook",
    "probabilities",
    "register",
]
