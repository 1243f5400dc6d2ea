"""Coding single tensors."""

import numbers

import torch

from atomo._core.checks import check_method, check_tensor, check_unsigned
from atomo._loader import native


class Codec:
    """Turns a tensor into a self-describing payload, and back into an unbiased estimate of it.

    A payload that claims a tensor of more than `max_decoded_bytes` is refused.
    """

    def __init__(
        self,
        method: str = native.default_method,
        *,
        max_decoded_bytes: int = native.default_max_decoded_bytes,
    ) -> None:
        self._max_decoded_bytes = check_unsigned("max_decoded_bytes", max_decoded_bytes)
        self._native = native.Codec(check_method(method), self._max_decoded_bytes)

    @staticmethod
    def method_of(payload: torch.Tensor) -> str:
        """The method that wrote a payload."""
        return native.method_of(check_tensor("payload", payload))

    @property
    def method(self) -> str:
        """The method, in its canonical spelling."""
        return self._native.method

    def encode(
        self, tensor: torch.Tensor, seed: int | None = None, *, out: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Return a uint8 payload. Without a seed, one is drawn from torch's default generator.

        With `out`, a uint8 tensor that is large enough, the payload is a view of its start.
        """
        if seed is None:
            seed = int(torch.randint(2**63 - 1, (), device="cpu"))
        return self._native.encode(
            check_tensor("tensor", tensor), check_unsigned("seed", seed), _checked_out(out, tensor)
        )

    def decode(self, payload: torch.Tensor, *, out: torch.Tensor | None = None) -> torch.Tensor:
        """Return the estimate, with the shape and dtype of the tensor that was encoded."""
        return self._native.decode(check_tensor("payload", payload), _checked_out(out, payload))

    def __getstate__(self) -> tuple[str, int]:
        return self.method, self._max_decoded_bytes

    def __setstate__(self, state: tuple[str, int]) -> None:
        Codec.__init__(self, state[0], max_decoded_bytes=state[1])

    def __repr__(self) -> str:
        return f"Codec({self.method!r})"


def _checked_out(out: torch.Tensor | None, source: torch.Tensor) -> torch.Tensor | None:
    """Apply torch's rules for in-place writes to `out`, since the C++ side bypasses autograd."""
    if out is None:
        return None
    if check_tensor("out", out).requires_grad and torch.is_grad_enabled():
        raise ValueError("`out` requires grad; it is valid only under torch.no_grad()")
    if _overlap(out, source):
        raise ValueError("`out` shares memory with the input; it must have its own")
    if not out.is_inference():
        torch.autograd.graph.increment_version(out)
    return out


def _overlap(a: torch.Tensor, b: torch.Tensor) -> bool:
    # An input that is not plain and contiguous is copied, and such an output is refused.
    if not all(t.layout == torch.strided and t.is_contiguous() and not t.is_meta for t in (a, b)):
        return False
    return max(a.data_ptr(), b.data_ptr()) < min(a.data_ptr() + a.nbytes, b.data_ptr() + b.nbytes)


def probabilities(coefficients: torch.Tensor, budget: float) -> torch.Tensor:
    """The paper's Algorithm 1: how likely each atom should be, to keep `budget` on average."""
    check_tensor("coefficients", coefficients)
    if coefficients.dim() != 1 or coefficients.is_complex() or coefficients.is_sparse:
        raise ValueError(
            "coefficients must be a dense 1-D tensor of real numbers, not one of shape "
            f"{list(coefficients.shape)}, {coefficients.dtype} and {coefficients.layout}"
        )
    if coefficients.is_meta:
        raise ValueError("coefficients are on device meta; a valid tensor holds values")
    if isinstance(budget, torch.Tensor) and budget.numel() == 1:
        budget = budget.item()
    if not isinstance(budget, numbers.Real):
        raise ValueError(f"the budget must be a number above 0, not {budget!r}")
    dtype = coefficients.dtype if coefficients.is_floating_point() else torch.get_default_dtype()
    return native.probabilities(coefficients, float(budget)).to(coefficients.device, dtype)
