"""Unbiased gradient compression for data-parallel training on slow links."""

import torch.serialization as _serialization

from atomo._core.codec import Codec, probabilities
from atomo._core.pickling import publish as _publish
from atomo._core.state import State
from atomo._core.stats import LayerStats, Stats
from atomo._ddp.hook import HookState, hook
from atomo._dist.backend import backend_stats, exact
from atomo._dist.backend import register_backend as _register_backend
from atomo._dist.collectives import all_gather, all_reduce
from atomo._dist.reducer import Reducer
from atomo._dist.server import ParameterServer
from atomo._frameworks import Compression
from atomo._loader import native
from atomo._register import register

__version__: str = native.version

__all__ = [
    "Codec",
    "Compression",
    "HookState",
    "LayerStats",
    "ParameterServer",
    "Reducer",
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

_publish(
    __name__,
    {"_hook": "_ddp.hook"}
    | {f"_{name}": f"_core.{name}" for name in ("codec", "settings", "state", "stats")}
    | {f"_{name}": f"_dist.{name}" for name in ("backend", "collectives", "server")},
)
# torch.load(weights_only=True) matches by name, so allowing atomo.Codec would not cover old files.
# Loading a Codec only parses a method and a number.
_serialization.add_safe_globals([Codec, (Codec, "atomo._codec.Codec")])

_register_backend()  # Older versions of torch do not look for the entry point.
