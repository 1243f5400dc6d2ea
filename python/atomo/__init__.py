"""Unbiased gradient compression for data-parallel training on slow links."""

from atomo._codec import Codec, probabilities
from atomo._ddp import register
from atomo._hook import HookState, hook
from atomo._native import native
from atomo._stats import LayerStats, Stats

__version__: str = native.version

__all__ = ["Codec", "HookState", "LayerStats", "Stats", "hook", "probabilities", "register"]
