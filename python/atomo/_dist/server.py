"""The paper's dedicated parameter server."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import nn

from atomo._core.buckets import Bucket
from atomo._core.checkpoint import Layer
from atomo._core.parameters import trained_parameters
from atomo._core.settings import Settings
from atomo._core.state import State
from atomo._core.stats import Stats
from atomo._dist.collectives import open_collectives
from atomo._dist.groups import check_group, default_seed, resolve_group
from atomo._loader import native


class _ParametersState(State):
    """A state without the model's buffers, which are declared only when first collected."""

    def __init__(
        self, session: native.Session, settings: Settings, group: dist.ProcessGroup, count: int
    ) -> None:
        super().__init__(session, settings, group.rank(), group.size())
        self._count = count

    def _layers(self, residuals: bool) -> dict[str, Layer]:
        return dict([*super()._layers(residuals).items()][-self._count :])


class ParameterServer:
    """Rank 0 of the group holds the optimizer and sees no data; the others only compute gradients.

    Every rank makes one of these from its own copy of the model, which then takes the server's
    parameters and buffers. Workers may pass None for the optimizer.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer | None,
        method: str = native.default_method,
        group: dist.ProcessGroup | None = None,
        seed: int = 0,
    ) -> None:
        settings = Settings.checked(method, seed)
        group = resolve_group(check_group(group))
        if group.size() < 2:
            raise ValueError("a dedicated server needs 2 ranks or more, and the group has 1")
        device = _check_model(model)
        self._is_server = group.rank() == 0
        if self._is_server and not isinstance(optimizer, torch.optim.Optimizer):
            raise ValueError(f"the server, rank 0, needs a torch optimizer, not {optimizer!r}")
        self._model = model
        self._optimizer = optimizer if self._is_server else None
        self._collectives = open_collectives(group, device, settings.seed, compare=True)

        trained = {name: p for name, p in reversed([*model.named_parameters()]) if p.requires_grad}
        self._parameters = list(trained.values())
        self._bucket = Bucket(self._parameters, device)
        roles = [own.role for own in reversed(trained_parameters(model))]
        self._bucket.declare(self._collectives, list(trained), settings.method, roles)
        self._state = _ParametersState(self._collectives.session, settings, group, len(trained))
        self._state._set_default_seed(default_seed(group))
        self._buffer_bucket: Bucket | None = None

        state = [*model.parameters(), *model.buffers()]
        self._broadcast(state, Bucket(state, device))

    @property
    def is_server(self) -> bool:
        """Whether this is rank 0 of the group, which runs no backward pass."""
        return self._is_server

    @property
    def compression_state(self) -> State:
        """This rank's step counts and residuals, to save and load beside the model's state."""
        return self._state

    def step(self) -> None:
        """Update the server with the workers' mean gradient, and the workers with its parameters.

        Every rank calls this, a worker after its backward pass. A missing gradient counts as
        zeros. Afterwards all gradients are None.
        """
        trained = set(self._parameters)
        if {p for p in self._model.parameters() if p.requires_grad} != trained:
            raise ValueError(
                "the parameters that require gradients have changed; make a new ParameterServer"
            )
        _require_storage(self._parameters)
        self._collect([parameter.grad for parameter in self._parameters], self._bucket)
        self._collectives.session.end_step()
        if self._optimizer is not None:
            for parameter, mean in zip(self._parameters, self._bucket.views, strict=True):
                # Fused optimizers need a gradient to be laid out as its parameter is.
                plain = parameter.is_contiguous()
                parameter.grad = mean if plain else torch.empty_like(parameter).copy_(mean)
            self._optimizer.step()
        for parameter in self._parameters:
            parameter.grad = None
        self._broadcast(self._parameters, self._bucket)

    def collect_buffers(self) -> None:
        """Set the server's floating-point buffers to the exact mean of the workers'.

        The server runs no forward pass, so it has no batch norm statistics of its own. Every rank
        calls this before the server evaluates or saves the model.
        """
        named = {name: b for name, b in self._model.named_buffers() if b.is_floating_point()}
        buffers = list(named.values())
        if self._buffer_bucket is None:
            self._buffer_bucket = Bucket(buffers, self._bucket.device)
            self._buffer_bucket.declare(self._collectives, list(named), "dense")
        self._collect(buffers, self._buffer_bucket)
        if self._is_server:
            _copy(buffers, self._buffer_bucket.views)

    def stats(self) -> Stats:
        """This rank's totals. Compute is a worker's passes, or the server's update."""
        return self._state.stats()

    @torch.no_grad()
    def _collect(self, tensors: Sequence[torch.Tensor | None], bucket: Bucket) -> None:
        _require_storage(tensors)
        if not self._is_server:
            for view, tensor in zip(bucket.views, tensors, strict=True):
                if tensor is None:
                    view.zero_()
                else:
                    view.copy_(tensor.to_dense())
        self._collectives.collect(bucket.data, bucket.layout).wait()

    def _broadcast(self, tensors: Sequence[torch.Tensor], bucket: Bucket) -> None:
        if self._is_server:
            _copy(bucket.views, tensors)
        self._collectives.broadcast(bucket.data).wait()
        if not self._is_server:
            _copy(tensors, bucket.views)


@torch.no_grad()
def _copy(targets: Sequence[torch.Tensor], sources: Sequence[torch.Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def _require_storage(tensors: Sequence[torch.Tensor | None]) -> None:
    for tensor in tensors:
        if tensor is not None:
            native.require_storage(tensor)


def _check_model(model: object) -> torch.device:
    if not isinstance(model, nn.Module) or isinstance(model, nn.parallel.DistributedDataParallel):
        raise ValueError(f"the model must be a plain nn.Module, not {type(model).__name__}")
    _require_storage([*model.parameters(), *model.buffers()])
    devices = {parameter.device for parameter in model.parameters() if parameter.requires_grad}
    if len(devices) != 1:
        raise ValueError(
            "the model must have parameters that require gradients, all on one device; "
            f"they are on {sorted(map(str, devices))}"
        )
    return devices.pop()
