"""Unbiased gradient compression for data-parallel training on slow links."""

from atomo._core.codec import Codec, probabilities
from atomo._core.state import State
from atomo._core.stats import LayerStats, Stats
from atomo._ddp.hook import HookState, hook
from atomo._dist.backend import backend_stats, exact
from atomo._dist.backend import register_backend as _register_backend
from atomo._dist.collectives import all_gather, all_reduce
from atomo._dist.server import ParameterServer
from atomo._loader import native
from atomo._register import register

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
