"""A warning for a parameter whose rows a method cannot keep apart."""

import warnings
from collections.abc import Sequence

from atomo._core.settings import parse_method


def warn_if_rows_interleave(
    name: str,
    shape: Sequence[int],
    strides: Sequence[int] | None,
    method: str,
    reorders: bool = True,
) -> None:
    """DDP and flat FSDP lay a gradient out as its parameter is, and a method finds rows in that.

    A caller that `reorders` gives the methods that need a shape the true rows.
    """
    if strides is None or len(shape) < 2 or shape[0] == 1:
        return
    inner = [stride for size, stride in zip(shape[1:], strides[1:], strict=True) if size > 1]
    parsed = parse_method(method)
    needs_rows = parsed.mixes_entries or (parsed.needs_shape and not reorders)
    if max(inner, default=0) > strides[0] and needs_rows:
        warnings.warn(
            f"{name} is stored transposed, with strides {tuple(strides)}, so {method} cannot keep "
            "its rows apart, and a row whose gradient is zero may get noise. Make the parameter "
            f"contiguous, or pass overrides={{{name!r}: 'qsgd'}}.",
            stacklevel=2,
        )
