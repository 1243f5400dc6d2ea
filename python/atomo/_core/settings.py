"""What a user asks of `register`, checked once."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import torch

from atomo._compat.tensors import scale_tensor
from atomo._core.checks import check_method, check_unsigned
from atomo._loader import native


def parse_method(method: object) -> native.Method:
    return native.Method(check_method(method))


def canonical_method(method: object) -> str:
    return str(parse_method(method))


def is_auto(canonical: str) -> bool:
    return canonical.partition(":")[0] == "auto"


def is_dense(canonical: str) -> bool:
    return canonical.partition(":")[0] == "dense"


class Overrides(dict[str, str]):
    """Methods by name or pattern. Patterns are listed apart, since names can run to thousands."""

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

    def method_for(self, names: Sequence[str]) -> str:
        """The method for one parameter, which has several names if its weights are tied."""
        patterns = [name for name in names if name in self.overrides]
        patterns += [pattern for pattern in self.overrides.patterns if _matches(pattern, names)]
        return self.overrides[patterns[0]] if patterns else self.method

    def require_matches(self, names: Sequence[str]) -> None:
        """Refuse an override that matches no name, since a typo would otherwise go unnoticed."""
        known = set(names)
        for pattern in self.overrides:
            if pattern not in known and not _matches(pattern, names):
                nearest = difflib.get_close_matches(pattern, names, cutoff=0)
                raise ValueError(
                    f"the override {pattern!r} matches no parameter that is trained. Patterns are "
                    f"as in the shell, and the nearest names are {nearest}"
                )

    def loss_scale(self, device: torch.device) -> torch.Tensor | None:
        """The tensor that always holds the current loss scale, or None if nothing is scaled."""
        if self.scaler is None or not self.scaler.is_enabled():
            return None
        return scale_tensor(self.scaler, device)


def _matches(pattern: str, names: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for name in names)
