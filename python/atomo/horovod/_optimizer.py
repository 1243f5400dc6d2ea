"""An optimizer that averages the gradients over the ranks before each step."""

import contextlib
import functools
import math
import numbers
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn

import torch

from atomo._compat.tensors import HANDLES_SCALING
from atomo._core.checks import check_unsigned
from atomo._core.state import State
from atomo._core.stats import Stats
from atomo.horovod._allreduce import allreduce
from atomo.horovod._gradients import Gradients, Settings
from atomo.horovod._options import (
    Average,
    Compression,
    Compressor,
    Op,
    Sum,
    check_compression,
    check_op,
)
from atomo.horovod._process_set import ProcessSet, check_process_set, global_process_set
from atomo.horovod._unsupported import refuse


class _Distributed(torch.optim.Optimizer):
    """A proxy for the script's optimizer, which still holds all state and takes the steps.

    So a scheduler or a hook works whichever of the two it was given.
    """

    def __init__(
        self, inner: torch.optim.Optimizer, names: dict[torch.Tensor, str], gradients: Gradients
    ) -> None:
        vars(self).update(_inner=inner, _names=names, _gradients=gradients, _skipping=False)
        self._adopt_new_parameters()

    _inner: torch.optim.Optimizer
    _names: dict[torch.Tensor, str]
    _gradients: Gradients
    _skipping: bool

    def __getattr__(self, name: str) -> Any:
        if name == "param_groups":
            self._gradients.record_maxima()
        return getattr(vars(self)["_inner"], name)

    def __setattr__(self, name: str, value: Any) -> None:
        own = name in vars(self) or hasattr(_Distributed, name)  # A scheduler replaces `step`.
        object.__setattr__(self, name, value) if own else setattr(self._inner, name, value)

    def __delattr__(self, name: str) -> None:
        object.__delattr__(self, name) if name in vars(self) else delattr(self._inner, name)

    def __reduce_ex__(self, protocol: object) -> NoReturn:
        raise TypeError("a DistributedOptimizer cannot be pickled or copied; save its state_dict()")

    @property
    def backward_passes_per_step(self) -> int:
        return self._gradients.passes_per_step

    @backward_passes_per_step.setter
    def backward_passes_per_step(self, passes: int) -> None:
        self._gradients.passes_per_step = _check_passes(passes)

    def set_backward_passes_per_step(self, passes: int) -> None:
        self.backward_passes_per_step = passes

    def stats(self) -> Stats:
        """This rank's totals so far, and those of each layer."""
        return self._gradients.state.stats()

    @property
    def compression_state(self) -> State:
        """This rank's step counts and residuals, to save and load beside `state_dict()`."""
        return self._gradients.state

    def synchronize(self) -> None:
        """Send what has not been sent, and wait until every gradient holds the result."""
        self._adopt_new_parameters()
        self._gradients.synchronize()

    @contextlib.contextmanager
    def skip_synchronize(self) -> Iterator[None]:
        """Within this, `step` uses the gradients as they are."""
        before, self._skipping = self._skipping, True
        try:
            yield
        finally:
            self._skipping = before

    def step(self, closure: Callable[[], Any] | None = None, **kwargs: Any) -> Any:
        if closure is not None:
            kwargs["closure"] = functools.partial(self._evaluate, closure)
        if closure is None or self._gradients.in_flight:
            self._synchronize_if_needed()
        try:
            return self._inner.step(**kwargs)
        finally:
            self._gradients.synchronized = False

    def zero_grad(self, *args: Any, **kwargs: Any) -> None:
        if self._gradients.in_flight:
            raise AssertionError(
                "zero_grad() came after a backward pass whose gradients are on their way to the "
                "other ranks; call step() or synchronize() first"
            )
        self._gradients.synchronized = False
        self._inner.zero_grad(*args, **kwargs)

    def state_dict(self) -> dict[str, Any]:
        return self._inner.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._inner.load_state_dict(state_dict)

    def _handles_scaling(self) -> bool:
        """GradScaler.step reads this before it looks for overflow, which all ranks must see."""
        if self._gradients.in_flight and not self._skipping:
            self.synchronize()
        return bool(getattr(self._inner, HANDLES_SCALING, False))

    def _synchronize_if_needed(self) -> None:
        if not self._skipping and not self._gradients.synchronized:
            self.synchronize()

    def _evaluate(self, closure: Callable[[], Any]) -> Any:
        loss = closure()
        self._synchronize_if_needed()
        # The line search of LBFGS must see one loss.
        if isinstance(self._inner, torch.optim.LBFGS) and self._gradients.is_member:
            op = Average if self._gradients.settings.mean else Sum
            own, among = torch.as_tensor(loss).detach(), self._gradients.process_set
            return allreduce(own, name="LBFGS loss", op=op, process_set=among)
        return loss

    def _adopt_new_parameters(self) -> None:
        """Start averaging the trained parameters that are new, such as those that were unfrozen."""
        new = {}
        for number, group in enumerate(self._inner.param_groups):
            for place, parameter in self._gradients.new_among(group["params"]):
                new[parameter] = self._names.get(parameter, f"{number}.{place}")
        if new:
            ordered = {parameter: new[parameter] for parameter in self._names if parameter in new}
            self._gradients.adopt([(name, p) for p, name in (ordered | new).items()])


setattr(_Distributed, HANDLES_SCALING, property(_Distributed._handles_scaling))


def DistributedOptimizer(
    optimizer: torch.optim.Optimizer,
    named_parameters: Iterable[tuple[str, torch.Tensor]] | None = None,
    compression: Compressor | str = Compression.none,
    backward_passes_per_step: int = 1,
    op: Op = Average,
    gradient_predivide_factor: float = 1.0,
    num_groups: int = 0,
    groups: object = None,
    sparse_as_dense: bool = False,
    process_set: ProcessSet = global_process_set,
    *,
    seed: int = 0,
) -> _Distributed:
    """Wrap an optimizer, on every rank, so that it steps with the mean of the ranks' gradients.

    They are fused into buckets, and sent while the backward pass goes on. `compression` may be a
    method such as "qsgd:bits=4". `groups` and `num_groups` have no effect: buckets are fixed.
    A rank outside `process_set` steps with its own gradients.
    """
    if not isinstance(optimizer, torch.optim.Optimizer) or isinstance(optimizer, _Distributed):
        raise ValueError(f"optimizer must be a plain torch optimizer, not {type(optimizer)}")
    if (op := check_op(op)) not in (Average, Sum):
        raise ValueError(f"the optimizer's op must be hvd.Average or hvd.Sum, not {op.name}")
    factor = gradient_predivide_factor
    if not isinstance(factor, numbers.Real) or not 0 < factor < math.inf:
        raise ValueError(f"gradient_predivide_factor must be a number above 0, not {factor!r}")
    if factor != 1 and op is not Average:
        raise ValueError("gradient_predivide_factor needs op=hvd.Average")
    compressor, method = check_compression(compression)
    if compressor not in (Compression.none, Compression.fp16):
        refuse("custom compressors in the optimizer", "pass a method such as 'qsgd:bits=4'")

    settings = Settings(
        compression=method or "dense",
        fp16=compressor == Compression.fp16,
        mean=op is Average,
        gradient_predivide_factor=float(factor),
        sparse_as_dense=bool(sparse_as_dense),
        seed=check_unsigned("seed", seed),
    )
    names = _check_names(named_parameters, optimizer)
    gradients = Gradients(
        settings, _check_passes(backward_passes_per_step), check_process_set(process_set)
    )
    # Scripts and libraries test an optimizer's class, and call the methods that it adds.
    base = type(optimizer)
    wrapped: _Distributed = type(base.__name__, (_Distributed, base), {})(
        optimizer, names, gradients
    )
    return wrapped


def _check_passes(passes: object) -> int:
    if not isinstance(passes, numbers.Integral) or passes < 1:
        raise ValueError(f"backward_passes_per_step must be a whole number above 0, not {passes!r}")
    return int(passes)


def _check_names(named: Any, optimizer: torch.optim.Optimizer) -> dict[torch.Tensor, str]:
    if named is None:
        return {}
    pairs = list(named) if isinstance(named, Iterable) else [named]
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs):
        raise ValueError("named_parameters must yield (name, parameter), as a model's method does")
    if repeated := [name for name, count in Counter(n for n, _ in pairs).items() if count > 1]:
        raise ValueError(f"the names in named_parameters must differ, and these repeat: {repeated}")
    names = {parameter: str(name) for name, parameter in pairs}
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if parameter not in names:
                raise ValueError(
                    f"the optimizer has a parameter of shape {list(parameter.shape)} that is not "
                    "in named_parameters; name them all, or pass None"
                )
    return names
