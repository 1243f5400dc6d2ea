"""What a user asks of `register`, checked once."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import torch

from atomo._core.checks import check_method, check_unsigned
from atomo._loader import native


def parse_method(method: object) -> Any:
    return native.Method(check_method(method))


def canonical_method(method: object) -> str:
    return str(parse_method(method))


def is_auto(canonical: str) -> bool:
    return canonical.partition(":")[0] == "auto"


class Overrides(dict[str, str]):
    """Methods by name or pattern. `auto`'s choice has a name for each of thousands of layers."""

    def __init__(self, methods: Mapping[str, str]) -> None:
        super().__init__(methods)
        self.patterns = [key for key in self if any(sign in key for sign in "*?[")]


@dataclass(frozen=True)
class Settings:
    method: str
    seed: int
    overrides: Overrides
    warmup_steps: int
    scaler: torch.amp.GradScaler | None

    @classmethod
    def checked(
        cls,
        method: object,
        seed: object = 0,
        overrides: object = None,
        warmup_steps: object = 0,
        scaler: object = None,
    ) -> "Settings":
        overrides = {} if overrides is None else overrides
        if not isinstance(overrides, Mapping) or not all(isinstance(k, str) for k in overrides):
            raise ValueError(
                "overrides must map names or patterns to methods, as {'lm_head.*': 'dense'} does, "
                f"and not be {overrides!r}"
            )
        if scaler is not None and not isinstance(scaler, torch.amp.GradScaler):
            raise ValueError(f"scaler must be a torch.amp.GradScaler or None, not {scaler!r}")
        return cls(
            canonical_method(method),
            check_unsigned("seed", seed),
            Overrides({pattern: canonical_method(own) for pattern, own in overrides.items()}),
            check_unsigned("warmup_steps", warmup_steps),
            scaler,
        )

    def method_for(self, names: Sequence[str], is_vector: bool) -> str:
        """For one parameter, which has several names if its weights are tied."""
        patterns = [name for name in names if name in self.overrides]
        patterns += [pattern for pattern in self.overrides.patterns if _matches(pattern, names)]
        method = self.overrides[patterns[0]] if patterns else self.method
        return str(native.Method(method).for_vectors()) if is_vector else method

    def require_matches(self, names: Sequence[str]) -> None:
        """A mistyped pattern would leave its layers compressed, and nobody would know."""
        known = set(names)
        for pattern in self.overrides:
            if pattern not in known and not _matches(pattern, names):
                nearest = difflib.get_close_matches(pattern, names, cutoff=0)
                raise ValueError(
                    f"the override {pattern!r} matches no parameter that is trained. Patterns are "
                    f"as in the shell, and the nearest names are {nearest}"
                )

    def loss_scale(self, device: torch.device) -> torch.Tensor | None:
        """The scaler's own tensor, which it changes in place and never replaces."""
        if self.scaler is None or not self.scaler.is_enabled():
            return None
        if self.scaler._scale is None:
            self.scaler._lazy_init_scale_growth_tracker(device)
        return self.scaler._scale


def _matches(pattern: str, names: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for name in names)
